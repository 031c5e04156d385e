"""Step 3: decide what each column holds, or say which readings are possible."""
