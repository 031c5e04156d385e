"""The posterior mean and variance at each point, from the sweeps of each component."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.model import conditional
from bassjax.model.curve import Points, Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.posterior.noise_floor import noise_floor
from bassjax.support.arrays import AnyArray


class Component(NamedTuple):
    mean: Points
    variance: Points
    noise_variance: Scalar
    local_noise: Array  # the noise variance at each point, or one for all
    edf: Scalar


class Moments(NamedTuple):
    mean: Points
    variance: Points
    local_noise: Array
    edf: Scalar
    noise_variances: Float[Array, " k"]


def component_moments(
    problem: Problem, mixture: Mixture, k: Array, deriv: int, floored: bool = False
) -> Component:
    hyper = mixture.component(problem, k)
    found = problem.marginals(hyper)
    state = conditional.curve_state(problem, hyper, found.state)
    noise = problem.noise_variance(hyper, found.misfit, mixture.variance[k])
    if floored:
        floor = noise_floor(*problem.stages(hyper)[2:], found.left_out)
        noise = problem.noise_variance(hyper, found.misfit, jnp.maximum(noise, floor))
    mean, variance = (state.s, state.ss) if deriv else (state.w, state.ww)
    if deriv == 2:
        mean = conditional.mean_curvature(problem, hyper, found)
    local_noise = noise * problem.observations.noise_shape(hyper.latent)
    return Component(mean, variance * noise * mixture.inflation, noise, local_noise, found.edf)


def moments(problem: Problem, mixture: Mixture, deriv: int = 0, floored: bool = False) -> Moments:
    """The mean and the variance, by Welford's update over the components.

    A fit asks for its noise variances `floored`, and keeps them in the mixture for later questions.
    """

    def add(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Scalar]:
        mass, mean, spread, noise, edf = carry
        weight = mixture.probability[k]
        # A component far out in the tails may have overflowed.
        one = jax.tree.map(
            lambda x: jnp.where(weight > 0, x, 0),
            component_moments(problem, mixture, k, deriv, floored),
        )
        mass, change = mass + weight, one.mean - mean
        mean = mean + change * (weight / jnp.where(mass > 0, mass, 1))
        spread = spread + weight * (one.variance + change * (one.mean - mean))
        totals = (mass, mean, spread, noise + weight * one.local_noise, edf + weight * one.edf)
        return totals, one.noise_variance

    zeros, zero = jnp.zeros_like(problem.curve.y), problem.curve.zeros()
    noise_shape = problem.observations.noise_shape(problem.observations.start())
    start = (zero, zeros, zeros, jnp.zeros_like(zero * noise_shape), zero)
    (_, mean, variance, noise, edf), noises = lax.scan(
        jax.checkpoint(add, prevent_cse=False), start, jnp.arange(len(mixture.probability))
    )
    return Moments(mean, variance, noise, edf, noises)


def bandwidth(problem: Problem, mixture: Mixture) -> Points:
    """The half-width of the fit's averaging, in typical gaps: from one point to a tenth of them."""
    width = jnp.exp(-problem.log_rate(mixture.mean_hyper(problem)) / 4)
    return jnp.maximum(jnp.minimum(width, problem.curve.n / 10), 1) * jnp.exp(-problem.offset / 3)


class Pointwise(NamedTuple):
    mean: AnyArray
    sd: AnyArray
    log_lambda: AnyArray
    noise_sd: AnyArray
    weight: AnyArray | None = None


def summarise(
    problem: Problem, mixture: Mixture, deriv: int = 0, floored: bool = False
) -> tuple[Pointwise, Moments]:
    """A curve's pointwise results, standardised, and the `Moments` behind them."""
    curve, hyper = problem.curve, mixture.mean_hyper(problem)
    found, weight = (
        moments(problem, mixture, deriv, floored),
        problem.observations.weight(hyper.latent),
    )
    points = Pointwise(
        found.mean,
        jnp.sqrt(found.variance),
        curve.log_lambda_unit - problem.log_rate(hyper) - problem.offset,
        jnp.sqrt(found.local_noise).reshape(-1, *curve.y.shape[1:]),
        None if weight is None else jnp.where(curve.observed, weight, jnp.nan),
    )
    return points, found
