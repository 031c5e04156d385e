"""Step 2: find the runs of rows that hold values, and the header of each."""
