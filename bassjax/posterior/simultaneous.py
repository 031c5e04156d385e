"""What sets a simultaneous band: each draw's largest deviation from the mean, in its own sds.

Such a band fails at the curve's worst place, which is where the inferred λ is too high for a
feature that the data barely shows. So it is set by draws at one lower λ. Draws from the whole
mixture would let its heavy tails in flat stretches widen the band everywhere.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bassjax.backend.loops.schedule import Schedule
from bassjax.model.curve import Points
from bassjax.model.mixture import Mixture, average
from bassjax.model.problem import Problem
from bassjax.posterior.moments import BOTH, moments
from bassjax.posterior.paths import Deviations, Drawn, curve_by_curve, deviations, fold
from bassjax.posterior.slope_change import change, slope_change

_UNDERSMOOTHING = (1.8, 1.2, 1.2)  # in log λ, by derivative: those widen three times as fast


def _rougher(problem: Problem, mixture: Mixture, deriv: int) -> Mixture:
    if len(mixture.probability) == 1:  # λ was fixed
        return mixture
    if problem.parts.alternatives():  # which have no meaningful average
        each = problem.search.scenarios or len(problem.search.offsets)
        central = jnp.arange(len(mixture.level)) // each * each
        level, field = jax.tree.map(lambda x: x[central], (mixture.level, mixture.field))
        return mixture._replace(level=level + _UNDERSMOOTHING[deriv], field=field)

    def averaged(x: Array) -> Array:
        # A component far out in the tails may have overflowed.
        return x if len(x) == 1 else average(mixture.probability, jnp.nan_to_num(x))[None]

    level, field, latent, variance, excess = jax.tree.map(
        averaged, (mixture.level, mixture.field, mixture.latent, mixture.variance, mixture.excess)
    )
    return mixture._replace(
        probability=jnp.ones_like(level),
        level=level + _UNDERSMOOTHING[deriv],
        field=field,
        latent=latent,
        variance=variance,
        excess=excess,
    )


def _widest(
    deriv: int, count: int, schedule: Schedule, inputs: tuple[Deviations, Points, Array | None]
) -> Array:
    drawn, weight, ahead = inputs

    def largest(so_far: Drawn, w: Drawn, s: Drawn, weight: Array) -> tuple[Drawn, None]:
        return jnp.maximum(so_far, weight * jnp.abs((w, s)[deriv])), None

    if ahead is None:
        return fold(drawn, count, largest, lambda zero: zero, weight, schedule)[0].ravel()
    _, slopes = fold(drawn, count, lambda _, w, s, __: (None, s), lambda _: None, None, schedule)
    slopes = slopes.reshape(len(slopes), -1)
    return jnp.max(weight[:, None] * jnp.abs(change(slopes, ahead[:, None])), axis=0)


def widest_deviations(
    problem: Problem, mixture: Mixture, deriv: int, count: int, wanted: Array, ahead: Array | None
) -> tuple[Points, Array]:
    """The draws' scatter about the mean at each point, and each draw's largest ratio to it at the
    `wanted` points. For `deriv=2` both are of the slope's change over the next `ahead` points."""
    mean, rougher = moments(problem, mixture, BOTH).mean, _rougher(problem, mixture, deriv)
    if ahead is None:
        centre, (rougher_mean, variance, *_) = mean[deriv], moments(problem, rougher, deriv)
    else:
        centre, (rougher_mean, variance) = (
            change(mean[1], ahead),
            slope_change(problem, rougher, ahead),
        )
    scatter = jnp.sqrt(variance + (rougher_mean - centre) ** 2)
    weight = jnp.where(wanted & (scatter > 0), 1 / scatter, 0).astype(jnp.float32)
    inputs = (deviations(problem, rougher, mean[0], mean[1], count), weight, ahead)
    return scatter, curve_by_curve(
        problem, partial(_widest, deriv, count, problem.schedule), inputs
    )
