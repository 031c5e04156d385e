"""One Newton step for a level plus a Matérn field, given a diagonal curvature at the knots."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bassjax.linalg.schedule import Schedule
from bassjax.model import field as fields
from bassjax.model.curve import Scalar
from bassjax.model.field import Field, Knots

_sum = partial(jnp.sum, axis=0)


class NewtonStep(NamedTuple):
    """Found by eliminating the field."""

    level_step: Scalar
    total_step: Knots  # of level + field
    variance: Knots  # of level + field
    log_det_ratio: Scalar


def newton_step(
    prior: Field | None,
    field: Knots | None,
    gradient: Knots,
    curvature: Knots,
    level_gradient: Scalar | float,
    level_curvature: Scalar | float,
    schedule: Schedule,
) -> NewtonStep:
    schur = _sum(curvature) + level_curvature
    pull = _sum(gradient) + level_gradient
    if prior is None or field is None:
        return NewtonStep(pull / schur, (pull / schur)[None], (1 / schur)[None], jnp.log(schur))
    solved = fields.solve(prior, curvature, (curvature * field + gradient, curvature), schedule)
    target, absorbed = solved.solutions
    # The field takes up most of a change of level; rounding must not make the rest negative.
    schur = jnp.maximum(_sum(curvature * (1 - absorbed)), 1e-6) + level_curvature
    level_step = (pull - _sum(curvature * (target - field))) / schur
    return NewtonStep(
        level_step,
        (target - field + (1 - absorbed) * level_step) * prior.used,
        solved.variance + (1 - absorbed) ** 2 / schur,
        solved.log_det_ratio + jnp.log(schur),
    )


def capped(step: Array, largest: float = 2.5) -> Array:
    return jnp.clip(step, -largest, largest)
