"""Banded linear algebra in JAX: diagonals, their Cholesky factor, and the spline sweeps."""

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg.banded import (
    cholesky,
    inverse_band,
    log_det,
    matvec,
    sample,
    solve,
    to_dense,
)
from bassjax.linalg.stages import CUBIC, LINEAR
from bassjax.linalg.sweeps import draw, marginals, smooth

__all__ = [
    "CUBIC",
    "LINEAR",
    "Schedule",
    "cholesky",
    "draw",
    "inverse_band",
    "log_det",
    "marginals",
    "matvec",
    "sample",
    "smooth",
    "solve",
    "to_dense",
]
