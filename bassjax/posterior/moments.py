"""Summaries of one standardised curve's posterior mixture, from the sweeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import digamma, logsumexp, ndtr, ndtri, polygamma
from jaxtyping import Float, Int, PRNGKeyArray

from bassjax.model import conditional, errors
from bassjax.model.curve import Nodes, Scalar
from bassjax.model.mixture import Mixture
from bassjax.model.priors import normal_log_density, variance_divisor
from bassjax.model.problem import Problem

_DRAWS_AT_ONCE = 64
_POINTS_AT_ONCE = 1 << 20
_QUANTILE_STEPS = 12
HERMITE = np.polynomial.hermite_e.hermegauss(5)


class Component(NamedTuple):
    mean: Nodes
    variance: Nodes
    noise_variance: Scalar
    local_noise: Array  # the noise variance at each node, or one for all
    edf: Scalar


class Moments(NamedTuple):
    mean: Nodes
    variance: Nodes
    local_noise: Array
    edf: Scalar
    noise_variances: Float[Array, " k"]


def _component(problem: Problem, mixture: Mixture, k: Array, deriv: int) -> Component:
    hyper = mixture.component(problem, k)
    found = problem.marginals(hyper)
    state = conditional.curve_state(problem, hyper, found.state)
    noise = problem.noise_variance(hyper, found.misfit)
    noise = jnp.where(mixture.variance[k] > 0, mixture.variance[k], noise)
    mean, variance = (state.s, state.ss) if deriv else (state.w, state.ww)
    if deriv == 2:
        mean = conditional.mean_curvature(problem, hyper, found)
    local_noise = noise * problem.noise_shape(hyper)
    return Component(mean, variance * noise * mixture.inflation, noise, local_noise, found.edf)


def moments(problem: Problem, mixture: Mixture, deriv: int = 0) -> Moments:
    """The mean and the variance, by Welford's update over the components."""

    def add(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Scalar]:
        mass, mean, spread, noise, edf = carry
        weight = mixture.probability[k]
        # A component far out in the tails may have overflowed.
        one = jax.tree.map(
            lambda x: jnp.where(weight > 0, x, 0), _component(problem, mixture, k, deriv)
        )
        mass, change = mass + weight, one.mean - mean
        mean = mean + change * (weight / jnp.where(mass > 0, mass, 1))
        spread = spread + weight * (one.variance + change * (one.mean - mean))
        totals = (mass, mean, spread, noise + weight * one.local_noise, edf + weight * one.edf)
        return totals, one.noise_variance

    zeros, zero = jnp.zeros_like(problem.curve.y), problem.curve.zeros()
    start = (zero, zeros, zeros, zero if mixture.noise_field is None else zeros, zero)
    (_, mean, variance, noise, edf), noises = lax.scan(
        jax.checkpoint(add, prevent_cse=False), start, jnp.arange(len(mixture.probability))
    )
    return Moments(mean, variance, noise, edf, noises)


def bandwidth(problem: Problem, mixture: Mixture) -> Nodes:
    """The half-width of the fit's averaging, in typical gaps: from one to a tenth of the data."""
    width = jnp.exp(-problem.log_rate(mixture.mean_hyper(problem)) / 4)
    return jnp.maximum(jnp.minimum(width, problem.curve.n / 10), 1)


def mixture_quantile(
    probability: Float[Array, " k"], means: Array, sds: Array, level: Scalar
) -> Nodes:
    """Of a Gaussian mixture at each node, by Newton's method kept inside a bracket."""
    weight = probability[:, None]
    sds = jnp.where(weight > 0, jnp.maximum(sds, jnp.finfo(sds.dtype).tiny), 1)
    means = jnp.where(weight > 0, means, 0)
    own = means + sds * ndtri(level)

    def refine(
        bracket: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], None]:
        low, x, high = bracket
        z = (x - means) / sds
        excess = jnp.sum(weight * ndtr(z), axis=0) - level
        low, high = jnp.where(excess < 0, x, low), jnp.where(excess < 0, high, x)
        x = x - excess / jnp.sum(weight * jnp.exp(normal_log_density(z)) / sds, axis=0)
        return (low, jnp.where((low <= x) & (x <= high), x, (low + high) / 2), high), None

    low = jnp.min(jnp.where(weight > 0, own, jnp.inf), axis=0)
    high = jnp.max(jnp.where(weight > 0, own, -jnp.inf), axis=0)
    return lax.scan(refine, (low, jnp.sum(weight * own, axis=0), high), length=_QUANTILE_STEPS)[0][
        1
    ]


def quantiles(
    problem: Problem, mixture: Mixture, deriv: int, levels: Float[Array, " q"]
) -> Float[Array, "q n"]:
    parts = lax.map(
        lambda k: _component(problem, mixture, k, deriv), jnp.arange(len(mixture.probability))
    )
    sds = jnp.sqrt(parts.variance)
    return lax.map(
        lambda level: mixture_quantile(mixture.probability, parts.mean, sds, level), levels
    )


class Draws(NamedTuple):
    level: Float[Array, "count n"]
    slope: Float[Array, "count n"]
    component: Int[Array, " count"]
    noise_sd: Float[Array, " count"]  # in y's units, at a weight of 1


def draws(
    problem: Problem, mixture: Mixture, key: PRNGKeyArray, count: int, in_order: bool = False
) -> Draws:
    """Each draw has its own noise variance and its own component: at random, or the next one."""
    lanes = min(_DRAWS_AT_ONCE, max(1, _POINTS_AT_ONCE // len(problem.curve.y)))
    curve, in_lanes = jax.tree.map(lambda x: x[..., None], (problem.curve, mixture))
    wide = Problem(problem.spec, curve, problem.schedule, problem.size, in_lanes.segments)

    def block(i: Array) -> Draws:
        pick_key, noise_key, curve_key = jax.random.split(jax.random.fold_in(key, i), 3)
        k = jax.random.choice(pick_key, len(mixture.level), (lanes,), p=mixture.probability)
        if in_order:
            k = jnp.minimum(i * lanes + jnp.arange(lanes, dtype=k.dtype), count - 1)
        variance = conditional.draw_noise_variance(problem, mixture.variance[k], noise_key)
        hyper = in_lanes.combined(wide, lambda x: jnp.moveaxis(x[k, ..., 0], 0, -1))
        level, slope = conditional.draw_curve(wide, hyper, variance * mixture.inflation, curve_key)
        return Draws(level.T, slope.T, k, jnp.exp((jnp.log(variance) + curve.log_noise_unit) / 2))

    blocks = lax.map(block, jnp.arange(-(-count // lanes), dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], blocks)


def hyperparameters(problem: Problem, mixture: Mixture) -> dict[str, Array]:
    """Each component's hyperparameters in the data's units, and `noise_sd` at five Gauss-Hermite
    points of each component's log τ."""
    curve, variances = problem.curve, mixture.variance
    log_variance = jnp.log(variances)[:, None] + curve.log_noise_unit + jnp.zeros(5, problem.dtype)
    if not problem.spec.known_noise:
        shape = problem.prior.tau_shape
        log_variance += jnp.log(variance_divisor(shape)) - digamma(shape)
        log_variance += jnp.sqrt(polygamma(1, shape)) * jnp.asarray(HERMITE[0], problem.dtype)
    log_lambda = curve.log_lambda_unit - mixture.level[:, None]
    found = {"noise_sd": jnp.exp(log_variance / 2), "log_lambda": log_lambda}
    if mixture.df is not None:
        found["df"] = jnp.broadcast_to(mixture.df, mixture.level.shape)
    if mixture.field is not None:
        used = jnp.arange(problem.size) <= mixture.segments
        found["log_lambda"] = jnp.where(used, log_lambda - mixture.field, jnp.nan)
        found["range"], found["spread"] = jax.vmap(problem.prior.range_and_sd)(mixture.outer)
    return found


def leave_one_out(problem: Problem, mixture: Mixture) -> tuple[Nodes, Nodes, Nodes]:
    """Each observation's residual from the fit without it, that residual's sd (its scale, for
    Student errors) and its log predictive density.

    Leaving a point out also reweights the components, by 1/(its density under each).
    """
    curve, variances = problem.curve, mixture.variance
    scales, log_masses = jnp.ones((1, 1), problem.dtype), jnp.zeros((1, 1), problem.dtype)
    if mixture.df is not None:
        scales, log_masses = (x[:, None] for x in errors.scale_quadrature(mixture.df[0]))

    def one(k: Array) -> tuple[Nodes, Nodes, Nodes]:
        hyper = mixture.component(problem, k)
        state = conditional.curve_state(problem, hyper, problem.marginals(hyper).left_out)
        noise = variances[k] * problem.noise_shape(hyper) / jnp.where(curve.observed, curve.p, 1)
        spread, residual = state.ww * variances[k] * mixture.inflation, curve.y - state.w
        terms = normal_log_density(residual, 0.0, jnp.sqrt(spread + noise * scales))
        return residual, spread + noise, logsumexp(terms + log_masses, axis=0)

    residuals, spreads, log_densities = lax.map(one, jnp.arange(len(variances)))
    alive = mixture.probability[:, None] > 0
    log_weights = jnp.where(alive, jnp.log(mixture.probability)[:, None] - log_densities, -jnp.inf)
    weights = jax.nn.softmax(log_weights, axis=0)
    residual = jnp.sum(weights * residuals, axis=0, where=alive)
    variance = jnp.sum(weights * (spreads + (residuals - residual) ** 2), axis=0, where=alive)
    results = (residual, jnp.sqrt(variance), -logsumexp(log_weights, axis=0))
    return jax.tree.map(lambda x: jnp.where(curve.observed, x, jnp.nan), results)
