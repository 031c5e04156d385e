"""The statistical model. Its public part is the paper's matrices, as diagonals."""

from bassjax.model.matrices import (
    lumped_mass,
    matern_precision,
    sde1_precision,
    sde2_precision,
    second_difference,
    spline_precision,
)

__all__ = [
    "lumped_mass",
    "matern_precision",
    "sde1_precision",
    "sde2_precision",
    "second_difference",
    "spline_precision",
]
