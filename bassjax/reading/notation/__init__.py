"""How people write cells: numbers, times, and the names of columns."""
