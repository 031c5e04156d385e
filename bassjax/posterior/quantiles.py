"""Quantiles of the mixture at each point."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from bassjax.backend.loops.scans import for_each
from bassjax.model.curve import Points, Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.priors import normal_log_density
from bassjax.model.problem import COMPONENTS_AT_ONCE, Problem
from bassjax.posterior.moments import component_moments

_QUANTILE_STEPS = 12


def mixture_quantile(
    probability: Float[Array, " k"], means: Array, sds: Array, share: Scalar
) -> Points:
    """Of a Gaussian mixture at each point, by Newton's method kept inside a bracket."""
    weight = probability[:, None]
    sds = jnp.where(weight > 0, jnp.maximum(sds, jnp.finfo(sds.dtype).tiny), 1)
    means = jnp.where(weight > 0, means, 0)
    each = means + sds * ndtri(share)

    def refine(
        bracket: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        low, x, high = bracket
        z = (x - means) / sds
        excess = jnp.sum(weight * ndtr(z), axis=0) - share
        low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
        x = x - excess / jnp.sum(weight * jnp.exp(normal_log_density(z)) / sds, axis=0)
        return (low, jnp.where((low <= x) & (x <= high), x, (low + high) / 2), high), None

    low = jnp.min(jnp.where(weight > 0, each, jnp.inf), axis=0)
    high = jnp.max(jnp.where(weight > 0, each, -jnp.inf), axis=0)
    start = (low, jnp.sum(weight * each, axis=0), high)
    return lax.scan(refine, start, length=_QUANTILE_STEPS)[0][1]


def quantiles(
    problem: Problem, mixture: Mixture, deriv: int, shares: Float[Array, " q"]
) -> Float[Array, "q n"]:
    parts = problem.for_each(
        lambda k: component_moments(problem, mixture, k, deriv),
        jnp.arange(len(mixture.probability)),
        COMPONENTS_AT_ONCE,
    )
    sds = jnp.sqrt(parts.variance)
    return for_each(
        lambda share: mixture_quantile(mixture.probability, parts.mean, sds, share),
        shares,
        problem.schedule,
        2,
    )
