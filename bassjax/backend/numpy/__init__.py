"""The interpreter, which runs a small job in NumPy so that nobody waits for a compiler."""
