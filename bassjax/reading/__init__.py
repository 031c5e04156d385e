"""Any table to curves. Nothing here imports JAX."""
