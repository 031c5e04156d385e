"""Step 1: any file becomes rows of cells."""
