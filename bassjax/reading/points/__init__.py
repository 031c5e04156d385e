"""Step 4: stream the rows as points, table after table, and account for every other line."""
