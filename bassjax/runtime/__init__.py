"""How code runs: interpreted or compiled, in chunks, on threads and devices."""
