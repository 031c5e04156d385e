"""Step 4: stream the rows as points, table after table, checking each row."""
