"""Bands that are not the mean plus and minus so many sds: quantiles, and envelopes."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float

from bassjax.backend.kernel import Workload
from bassjax.backend.loops.scans import for_each, in_any_curve
from bassjax.data.standardise import Scaling
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.priors import normal_log_density
from bassjax.model.core.problem import COMPONENTS_AT_ONCE, Problem
from bassjax.posterior.moments import component_moments, free_moments
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray

_QUANTILE_STEPS = 12


def mixture_quantile(
    probability: Float[Array, " k"], means: Array, sds: Array, share: Scalar
) -> Points:
    """A Gaussian mixture's quantile at each point, by Newton's method kept inside a bracket."""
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


_NEGLIGIBLE = 0.002


def projected_band(problem: Problem, mixture: Mixture, sds: Scalar) -> Float[Array, "2 n"]:
    """Projection keeps the order of curves. So this band holds the projected mean, and any allowed
    truth that the free band held."""
    free = free_moments(problem, mixture)
    half = sds * jnp.sqrt(free.variance)
    limits = jnp.stack([free.mean - half, free.mean + half], axis=-1)
    limits = jnp.moveaxis(problem.projected(mixture.mean_hyper(problem), limits), -1, 0)
    ties = problem.likelihood.ties if problem.spec.part == "whole" else None
    return limits if ties is None else jnp.stack(ties.widened(*limits))


def envelope(problem: Problem, mixture: Mixture, sds: Scalar) -> Float[Array, "2 n"]:
    """How far down and up any one component's band reaches. Between two levels, one of which is
    right, a Gaussian band would reach beyond both."""
    count = problem.search.scenarios

    def limits(k: Array) -> Array:
        hyper, share = mixture.component(problem, k), ((3 * k % count + 0.5) / count)
        latent = problem.parts.for_draws(hyper.latent, share.astype(problem.dtype))
        state = problem.marginals(hyper._replace(latent=latent)).state
        half = sds * jnp.sqrt(state.ww * mixture.variance[k] * mixture.variance_factor)
        return jnp.stack([half - state.w, half + state.w])

    def widen(so_far: Array, k: Array) -> tuple[Array, None]:
        matters = mixture.probability[k] > _NEGLIGIBLE
        reach = lax.cond(in_any_curve(matters), lambda: limits(k), lambda: so_far)
        return jnp.where(matters, jnp.maximum(so_far, reach), so_far), None

    nothing = problem.curve.zeros(2, len(problem.curve.y)) - jnp.inf
    below, above = lax.scan(widen, nothing, jnp.arange(len(mixture.probability)))[0]
    return jnp.stack([-below, above])


@dataclass(frozen=True)
class AskQuantiles(Query[AnyArray]):
    """The argument holds the probabilities."""

    deriv: int

    def values_held(self, components: int, width: int) -> int:
        return 4 * components * width

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return quantiles(problem, given.mixture, self.deriv, given.argument)

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return selection.of_curve(answer, scaling, self.deriv)


@dataclass(frozen=True)
class AskEnvelope(AskQuantiles):
    """The argument holds each component's half-width, in sds."""

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return envelope(problem, given.mixture, given.argument[0])


@dataclass(frozen=True)
class AskProjectedBand(AskQuantiles):
    """The argument holds the free band's half-width, in sds."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return projected_band(problem, given.mixture, given.argument[0])
