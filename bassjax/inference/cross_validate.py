"""A correction for curves with almost no noise.

The prior's curves have a white second derivative. A real signal is smoother than that, and when
it stands far above the noise, the posterior keeps several times the degrees of freedom that serve
prediction. So there, and only there, smoother and flatter versions of the fitted λ are scored by
cross-validation, and one replaces it if it is clearly better.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Hyper, Problem

QUIET = (0.05, 0.08)  # noise sd over the curve's sd, between which the correction fades out
_SHIFTS = (0.0, -1.25, -2.5, -4.0, -6.0, -9.0)
_CLEARLY = 3.0  # log-likelihood units by which the posterior's own λ is favoured


def _flattened(hyper: Hyper, top: Scalar, share: Scalar) -> Array | None:
    return None if hyper.field is None else hyper.field + share * (top - hyper.field)


def _corrected(problem: Problem, mixture: Mixture, strength: Scalar, noise: Scalar) -> Mixture:
    curve, hyper = problem.curve, mixture.mean_hyper(problem)
    p = problem.precision(hyper)
    # The constant with the field's mean rate.
    top = (
        jax.nn.logsumexp(problem.log_rate(hyper), axis=0, b=curve.observed / curve.n) - hyper.level
    )
    inner = (curve.rank > 1) & (curve.rank < curve.n)

    @jax.checkpoint
    def score(candidate: Array) -> tuple[Scalar, Scalar]:
        level, field = hyper.level + candidate[0], _flattened(hyper, top, candidate[1])
        left_out = problem.marginals(hyper._replace(level=level, field=field)).left_out
        squares = p * (curve.y - left_out.w) ** 2
        kept = curve.observed / (1 + p * left_out.ww)  # 1 - leverage
        variance = jnp.sum(squares * kept**2, axis=0) / jnp.sum(kept, axis=0) + curve.rounding
        return jnp.log(jnp.sum(squares * inner, axis=0) + curve.n * curve.rounding), variance

    shares = (0.0,) if hyper.field is None else (0.0, 1.0)
    candidates = curve.per_lane(np.array([(shift, share) for share in shares for shift in _SHIFTS]))
    scores, variances = lax.map(score, candidates)
    gain = (curve.n / 2 * (scores[0] - scores)).at[0].add(_CLEARLY + np.log(len(candidates)))
    weights = (strength * jax.nn.softmax(gain, axis=0)).at[0].add(1 - strength)
    shift, share = jnp.sum(weights[:, None] * candidates, axis=0)

    field = mixture.field
    if field is not None and hyper.field is not None:
        field = field + share * (top - hyper.field)
    mixture = mixture._replace(level=mixture.level + shift, field=field)
    # The likelihood would take the roughness that the new λ frowns on for noise.
    variance = jnp.exp(
        jnp.sum(weights * jnp.log(jnp.maximum(variances.at[0].set(0), noise)), axis=0)
    )
    variance = jnp.where(weights[0] < 0.99, variance, 0)
    return mixture._replace(variance=jnp.broadcast_to(variance, mixture.level.shape))


def correct(problem: Problem, mixture: Mixture, noise_variance: Scalar) -> Mixture:
    strength = jnp.clip((QUIET[1] - jnp.sqrt(noise_variance)) / (QUIET[1] - QUIET[0]), 0, 1)
    return lax.cond(
        jnp.any(strength > 0),
        lambda: _corrected(problem, mixture, strength, noise_variance),
        lambda: mixture,
    )
