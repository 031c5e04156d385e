"""Bands that are not the mean plus and minus so many sds."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.scans import in_any_curve
from bassjax.model.curve import Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.posterior.moments import free_moments

_NEGLIGIBLE = 0.002


def projected_band(problem: Problem, mixture: Mixture, sds: Scalar) -> Float[Array, "2 n"]:
    """Projection keeps the order of curves. So this band holds the projected mean, and any allowed
    truth that the free band held."""
    free = free_moments(problem, mixture)
    half = sds * jnp.sqrt(free.variance)
    limits = jnp.stack([free.mean - half, free.mean + half], axis=-1)
    return jnp.moveaxis(problem.projected(mixture.mean_hyper(problem), limits), -1, 0)


def envelope(problem: Problem, mixture: Mixture, sds: Scalar) -> Float[Array, "2 n"]:
    """How far down and up any one component's band reaches. Between two levels, one of which is
    right, a Gaussian band would reach beyond both."""
    count = problem.search.scenarios

    def limits(k: Array) -> Array:
        hyper, share = mixture.component(problem, k), ((3 * k % count + 0.5) / count)
        latent = problem.parts.for_draws(hyper.latent, share.astype(problem.dtype))
        state = problem.marginals(hyper._replace(latent=latent)).state
        half = sds * jnp.sqrt(state.ww * mixture.variance[k] * mixture.inflation)
        return jnp.stack([half - state.w, half + state.w])

    def widen(so_far: Array, k: Array) -> tuple[Array, None]:
        matters = mixture.probability[k] > _NEGLIGIBLE
        reach = lax.cond(in_any_curve(matters), lambda: limits(k), lambda: so_far)
        return jnp.where(matters, jnp.maximum(so_far, reach), so_far), None

    nothing = problem.curve.zeros(2, len(problem.curve.y)) - jnp.inf
    below, above = lax.scan(widen, nothing, jnp.arange(len(mixture.probability)))[0]
    return jnp.stack([-below, above])
