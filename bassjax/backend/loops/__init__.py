"""Loops along the points, in the form that suits each machine. `linalg` is built on them."""
