"""How code runs: its loops, and whole batches on a CPU, in NumPy or on a GPU."""
