"""A correction for curves with almost no noise.

The prior's curves have a white second derivative. A real signal is smoother than that, and when
it stands far above the noise, the posterior keeps several times the degrees of freedom that serve
prediction. So there, and only there, smoother and flatter versions of the fitted λ are scored by
cross-validation, and one replaces it if it is clearly better.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.scans import in_any_curve
from bassjax.linalg.sums import total, totals
from bassjax.model.core.curve import Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import LOG_RATE_LIMITS, TRIALS_AT_ONCE, Hyper, Problem


def _flattened(hyper: Hyper, top: Scalar, share: Scalar) -> Array | None:
    return None if hyper.field is None else hyper.field + share * (top - hyper.field)


def _corrected(problem: Problem, mixture: Mixture, strength: Scalar, noise: Scalar) -> Mixture:
    curve, hyper = problem.curve, mixture.mean_hyper(problem)
    p, y = problem.as_gaussian(hyper)
    # The constant with the field's mean rate.
    log_rate = problem.log_rate(hyper)
    mean_rate = total(jnp.exp(jnp.clip(log_rate, *LOG_RATE_LIMITS)) * curve.observed) / curve.n
    top = jnp.log(mean_rate) - hyper.level
    inner = (curve.rank > 1) & (curve.rank < curve.n)

    @jax.checkpoint
    def score(candidate: Array) -> Array:
        level, field = hyper.level + candidate[0], _flattened(hyper, top, candidate[1])
        left_out = problem.marginals(hyper._replace(level=level, field=field)).left_out
        squares = p * (y - left_out.w) ** 2
        kept = curve.observed / (1 + p * left_out.ww)  # 1 - leverage
        residuals, freedom, errors = totals(squares * kept**2, kept, squares * inner)
        variance = residuals / freedom + curve.rounding
        return jnp.stack([jnp.log(errors + curve.n * curve.rounding), variance])

    shares, shifts = (0.0,) if hyper.field is None else (0.0, 1.0), problem.search.smoother_shifts
    candidates = curve.per_lane(np.array([(shift, share) for share in shares for shift in shifts]))
    scores, variances = jnp.unstack(problem.for_each(score, candidates, TRIALS_AT_ONCE), axis=1)
    unchanged = curve.per_lane(np.arange(len(candidates)) == 0)
    gain = curve.n / 2 * (scores[0] - scores) + unchanged * (
        problem.search.clear_gain + math.log(len(candidates))
    )
    if problem.noise.level.known:
        # A smoother fit cannot leave larger residuals than the stated errors allow.
        ratio = jnp.maximum(variances / jnp.maximum(noise, variances[0]), 1)
        gain -= curve.n / 2 * (ratio - 1 - jnp.log(ratio))
    weights = strength * jax.nn.softmax(gain, axis=0) + unchanged * (1 - strength)
    # The likelihood would take the roughness that the new λ penalises for noise.
    log_variances = jnp.log(jnp.maximum(jnp.where(unchanged > 0, 0, variances), noise))
    shift, share, log_variance = totals(
        *(weights * x for x in (candidates[:, 0], candidates[:, 1], log_variances))
    )

    field = mixture.field
    if field is not None and hyper.field is not None:
        field = field + share * (top - hyper.field)
    variance = jnp.where(weights[0] < 0.99, jnp.exp(log_variance), 0)
    level, variance = fuse(jnp.broadcast_arrays(mixture.level + shift, variance))
    return mixture._replace(level=level, field=field, variance=variance)


def _signal(problem: Problem, mixture: Mixture) -> Scalar | float:
    """The variance of what the sweeps observe, weighted by its precision."""
    hyper = mixture.mean_hyper(problem)
    if problem.likelihood.working(hyper.latent) is None:
        return 1.0  # y is standardised
    p, y = problem.as_gaussian(hyper)
    return total(p * (y - total(p * y) / total(p)) ** 2) / problem.curve.n


def correct(problem: Problem, mixture: Mixture, noise_variance: Scalar) -> Mixture:
    noise_sd = jnp.sqrt(noise_variance / _signal(problem, mixture))
    quiet, noisy = problem.search.quiet
    strength = jnp.clip((noisy - noise_sd) / (noisy - quiet), 0, 1)
    return lax.cond(
        in_any_curve(strength > 0),
        lambda: _corrected(problem, mixture, strength, noise_variance),
        lambda: mixture,
    )
