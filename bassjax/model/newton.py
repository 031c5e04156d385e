"""Newton steps for log variances, given a diagonal curvature: a level plus a Matérn field, or a
few with a normal prior."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import dense
from bassjax.model import field as fields
from bassjax.model.curve import Scalar
from bassjax.model.field import Field, Knots

_sum = partial(jnp.sum, axis=0)
_VANISHED, _VAGUE_SD = -40.0, 3.0  # of a log variance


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


def variance_step(
    log_variance: Array,
    roughness: Array,
    dof: Array,
    prior_mean: np.ndarray,
    prior_covariance: np.ndarray,
    log_unit: Scalar,
) -> tuple[Array, Scalar]:
    """The new log variances, and what they add to the log evidence. The prior is of
    `log_variance` + `log_unit`."""
    dtype, dof = log_variance.dtype, jnp.maximum(dof, 0)
    precision, identity, mean = (
        jnp.asarray(x, dtype).reshape(x.shape + (1,) * log_unit.ndim)
        for x in (np.linalg.inv(prior_covariance), np.eye(len(prior_mean)), prior_mean)
    )
    off = log_variance + log_unit - mean
    factor = dense.factorise(precision + identity * (roughness + dof) / 4)
    step = capped(factor.solve((roughness - dof) / 2 - jnp.sum(precision * off, axis=1)))
    volume = -(factor.log_det + float(np.linalg.slogdet(prior_covariance)[1])) / 2
    off += step
    return log_variance + step, volume - _sum(off * jnp.sum(precision * off, axis=1)) / 2


def sparse_variance_step(
    log_variance: Array, roughness: Array, dof: Array, pull: Array | float
) -> tuple[Array, Array]:
    """The same for a variance that may well be zero. Its log prior falls with the slope `pull`, so
    it vanishes unless the log likelihood rises faster. The evidence pays for one that stays."""
    dof = jnp.maximum(dof, 0)
    curvature = (roughness + dof) / 4
    step = ((roughness - dof) / 2 - pull) / (curvature + _VAGUE_SD**-2)
    stepped = jnp.maximum(log_variance + jnp.minimum(step, 2.5), _VANISHED)
    return stepped, -jnp.log1p(curvature * _VAGUE_SD**2) / 2
