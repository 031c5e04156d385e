"""The ordinary spline with one λ, given or chosen by generalised cross-validation."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from bassjax.linalg import sweeps
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture, mixture_of
from bassjax.model.core.problem import TRIALS_AT_ONCE, Hyper, Problem

_GRID, _ZOOMS = 24, 3
_ROUGHEST = 8.0


def _residuals(problem: Problem, hyper: Hyper) -> tuple[Scalar, Scalar]:
    """The residual sum of squares and its degrees of freedom."""
    curve, smoothed = problem.curve, problem.smooth(hyper)
    p, y = problem.as_gaussian(hyper)
    squares = jnp.sum(p * (y - smoothed.mean) ** 2)
    return squares, jnp.maximum(curve.n - 2 - jnp.sum(smoothed.dof), 1e-3)


def _gcv_level(problem: Problem) -> Scalar:
    def score(level: Scalar) -> Scalar:
        squares, dof = _residuals(problem, Hyper(level, None, {}))
        return jnp.log(squares + jnp.finfo(problem.dtype).tiny) - 2 * jnp.log(dof)

    def zoom(bounds: Array, _: None) -> tuple[Array, Scalar]:
        levels = jnp.linspace(bounds[0], bounds[1], _GRID)
        scores = problem.for_each(score, levels, TRIALS_AT_ONCE)
        best = jnp.clip(jnp.argmin(scores), 1, _GRID - 2)
        below, at, above = scores[best - 1], scores[best], scores[best + 1]
        bend, spacing = below - 2 * at + above, levels[1] - levels[0]
        # The vertex of the parabola also carries the gradient of the choice.
        offset = jnp.clip((below - above) / (2 * jnp.where(bend > 0, bend, jnp.inf)), -1, 1)
        return levels[best] + spacing * jnp.array([-1, 1]), levels[best] + spacing * offset

    straight = -4 * jnp.log(problem.curve.n) - 2
    roughest = _ROUGHEST + problem.curve.densest
    return lax.scan(zoom, jnp.stack([straight, roughest]), length=_ZOOMS)[1][-1]


def infer(problem: Problem, log_lambda: Scalar | None) -> tuple[Mixture, Scalar]:
    """`log_lambda` is in the data's units, or None for GCV. The evidence is that given λ."""
    curve = problem.curve
    level = _gcv_level(problem) if log_lambda is None else curve.log_lambda_unit - log_lambda
    one = jnp.ones(1, problem.dtype)

    def smooth(factor: Points, y: Points) -> Points:
        q = problem.mass * problem.rate(Hyper(level, None, {}))
        return sweeps.smooth(
            curve.h, q, curve.p * factor, y, problem.spec.kicks, problem.schedule
        ).mean

    hyper = Hyper(level, None, problem.likelihood.at_fixed_penalty(problem.parts.start(), smooth))
    mixture = mixture_of(problem, one, jax.tree.map(lambda x: x[None], hyper), 0 * one)
    # This λ need not suit the likelihood, whose estimate of the noise would then be biased.
    squares, dof = _residuals(problem, hyper)
    mixture = mixture._replace(variance=one * (squares / dof + curve.rounding))
    log_joint = problem.log_joint(hyper) - problem.prior.level_log_density(level)
    return mixture, log_joint + problem.log_constant()
