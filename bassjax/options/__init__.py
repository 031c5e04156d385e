"""What a user can ask for, and how to speak of it. Nothing here imports JAX."""
