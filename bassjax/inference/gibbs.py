"""The paper's sampler for SDE I and the ordinary spline, as a BlackJAX algorithm.

It draws the curve in one block, then τ, δ, the field, η and the robust weights
given the curve. Under the paper's Gamma priors all but the field are exact Gamma draws. The default
priors are not conjugate: the same Gamma draws are then proposals, and `log_range` takes random-walk
steps.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from bassjax.inference.chains import Chain, run_chains
from bassjax.inference.convergence import Diagnostics
from bassjax.linalg import banded
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import Field, Knots
from bassjax.model.core.mixture import Mixture, draw_stages
from bassjax.model.core.priors import draw_log_gamma
from bassjax.model.core.problem import Hyper, Problem
from bassjax.options.settings import RunLengths

_NEWTON_STEPS = 5
_WALK_SCALES = (0.5, 0.15, 0.05)


class GibbsState(NamedTuple):
    hyper: Hyper
    log_range: Scalar
    log_tau: Scalar


class GibbsInfo(NamedTuple):
    acceptance_rate: Scalar  # of the step on the field


def _accept(key: PRNGKeyArray, log_ratio: Scalar, new: Scalar, old: Scalar) -> Scalar:
    return jnp.where(jnp.log(jax.random.uniform(key, dtype=new.dtype)) < log_ratio, new, old)


def log_proposal_density(mode: Knots, precision: Array, field: Knots) -> Scalar:
    return -jnp.sum((field - mode) * banded.matvec(precision, field - mode)) / 2


def _update_field(
    problem: Problem, key: PRNGKeyArray, field: Knots, prior: Field, energy: Points, kicks: Points
) -> tuple[Knots, Scalar]:
    """Metropolis-Hastings from the GMRF approximation at the full conditional's mode.

    Each stage has `kicks` Gaussian kicks, whose squares times δ/B̃ sum to `energy`.
    """
    basis, prior_precision, schedule = problem.basis, prior.diagonals(), problem.schedule

    def log_conditional(x: Knots) -> Scalar:
        at_stages = basis.expand(x)
        return -(jnp.sum(kicks * at_stages + energy * jnp.exp(-at_stages)) + prior.energy(x)) / 2

    def newton(
        carry: tuple[Knots, Array, Array], _: None
    ) -> tuple[tuple[Knots, Array, Array], None]:
        x = carry[0]
        curvature = energy * jnp.exp(-basis.expand(x)) / 2
        precision = prior_precision + basis.gram(curvature)
        factor = banded.cholesky(precision, schedule)
        gradient = basis.reduce(curvature - kicks / 2) - banded.matvec(prior_precision, x)
        return (
            x + jnp.clip(banded.solve(factor, gradient, schedule), -2, 2),
            precision,
            factor,
        ), None

    # The proposal must not depend on the current field, so the search starts from the kicks' own
    # estimate: log(energy/kicks), less its bias, smoothed.
    estimate = jnp.log(jnp.where(kicks > 0, energy, 1) + jnp.finfo(field.dtype).tiny)
    estimate += jnp.where(kicks > 1, -0.12, 1.27)
    factor = banded.cholesky(prior_precision + basis.gram(kicks / 2), schedule)
    start = banded.solve(factor, basis.reduce(estimate * kicks / 2), schedule)
    (mode, precision, factor), _ = lax.scan(newton, (start, factor, factor), length=_NEWTON_STEPS)

    independence = blackjax.irmh(
        log_conditional,
        lambda key: mode + banded.sample(key, factor, (), schedule) * prior.used,
        lambda _, proposed: log_proposal_density(mode, precision, proposed.position),
    )
    state, info = independence.step(key, independence.init(field))
    return state.position, info.acceptance_rate


def _update_range(problem: Problem, key: PRNGKeyArray, log_range: Scalar, field: Knots) -> Scalar:
    prior = problem.prior
    if (eta := problem.spec.priors.eta) is not None:
        energy = prior.field(jnp.zeros_like(log_range)).energy(field)
        return draw_log_gamma(key, eta[0] + (problem.segments + 1) / 2, eta[1] + energy / 2)

    def log_conditional(x: Scalar) -> Scalar:
        at = prior.field(x)
        return prior.range_log_density(x) + (at.log_det() - at.energy(field)) / 2

    def walk(x: Scalar, inputs: tuple[PRNGKeyArray, Scalar]) -> tuple[Scalar, None]:
        move_key, accept_key = jax.random.split(inputs[0])
        new = x + inputs[1] * jax.random.normal(move_key, dtype=x.dtype)
        return _accept(accept_key, log_conditional(new) - log_conditional(x), new, x), None

    scales = jnp.array(_WALK_SCALES, log_range.dtype)
    return lax.scan(walk, log_range, (jax.random.split(key, len(scales)), scales))[0]


def _exchange_level(
    problem: Problem,
    key: PRNGKeyArray,
    prior: Field,
    field: Knots,
    log_tau: Scalar,
    log_delta: Scalar,
) -> Scalar:
    """A change to both the field and log δ. The curve cannot tell the two apart, so the other
    steps only creep along this direction. The proposal is the prior of the field's mean."""
    move_key, accept_key = jax.random.split(key)
    sd = (prior.scale * prior.kappa**4 * prior.segments) ** -0.5
    shift = (
        sd * jax.random.normal(move_key, dtype=field.dtype) - prior.mass @ field / prior.segments
    )
    level, (_, rate) = log_tau - log_delta, problem.prior.delta_gamma()
    log_ratio = problem.prior.level_log_density(level - shift) - problem.prior.level_log_density(
        level
    )
    log_ratio -= rate * jnp.exp(log_delta) * jnp.expm1(shift)
    return _accept(accept_key, log_ratio, shift, jnp.zeros_like(shift))


def as_algorithm(problem: Problem) -> SamplingAlgorithm:
    """`init` takes a `GibbsState`."""
    spec, curve, prior = problem.spec, problem.curve, problem.prior
    # Kicks outside the data are independent of it; counting them would only slow the chain.
    informative = (problem.mass > 0) & (curve.rank > 0) & (curve.rank < curve.n)
    kicks = (informative * (2 if spec.kicks.spread else 1)).astype(problem.dtype)

    def level_log_ratio(new: Scalar, old: Scalar) -> Scalar:
        if spec.priors.delta:
            return jnp.zeros_like(new)
        return prior.level_log_density(new) - prior.level_log_density(old)

    def step(key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, GibbsInfo]:
        keys = iter(jax.random.split(key, 9))
        hyper, log_range, log_tau = state
        log_delta = log_tau - hyper.level

        drawn = draw_stages(problem, hyper, jnp.exp(-log_tau), next(keys))
        squared = (curve.y - drawn.level) ** 2 + curve.rounding
        relative = drawn.roughness * informative * jnp.exp(hyper.level)  # kick²/B̃, over exp(field)

        squares = jnp.sum(problem.precision(hyper) * squared)
        new = problem.noise.level.draw_log_tau(next(keys), squares)
        log_ratio = level_log_ratio(new - log_delta, log_tau - log_delta)
        log_tau = _accept(next(keys), log_ratio, new, log_tau)

        shape, rate = prior.delta_gamma()
        # Four points on the linear mesh can leave no kick at all.
        shape_now = jnp.maximum(shape + jnp.sum(kicks) / 2, 1e-3)
        new = draw_log_gamma(next(keys), shape_now, rate + jnp.sum(relative) / 2)
        log_ratio = level_log_ratio(log_tau - new, log_tau - log_delta)
        log_delta = _accept(next(keys), log_ratio, new, log_delta)

        field, acceptance = hyper.field, jnp.ones_like(log_tau)
        if field is not None:
            energy = relative * jnp.exp(log_delta + problem.basis.expand(field))
            field_prior = prior.field(log_range)
            field, acceptance = _update_field(
                problem, next(keys), field, field_prior, energy, kicks
            )
            shift = _exchange_level(problem, next(keys), field_prior, field, log_tau, log_delta)
            field, log_delta = field + shift * field_prior.used, log_delta + shift
            log_range = _update_range(problem, next(keys), log_range, field)
        errors = jnp.exp(log_tau) * curve.p * squared
        latent = problem.noise.tails.draw_latent(next(keys), hyper.latent, errors)
        hyper = Hyper(log_tau - log_delta, field, latent)
        return GibbsState(hyper, log_range, log_tau), GibbsInfo(acceptance)

    return SamplingAlgorithm(lambda position, rng_key=None: position, step)


def infer(
    problem: Problem, settings: RunLengths, start: Hyper, log_range: Scalar, key: PRNGKeyArray
) -> tuple[Mixture, Diagnostics]:
    algorithm = as_algorithm(problem)
    log_tau = -jnp.log(problem.noise_variance(start, problem.smooth(start).misfit))

    def step(key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, Array, Array]:
        state, info = algorithm.step(key, state)
        return state, info.acceptance_rate, jnp.zeros((), bool)

    def warm_up(key: PRNGKeyArray, number: Array) -> Chain[GibbsState]:
        keys = jax.random.split(key, 1 + settings.warmup)
        level = start.level + jax.random.normal(keys[0], dtype=problem.dtype)
        state = algorithm.init(GibbsState(start._replace(level=level), log_range, log_tau))
        state, _ = lax.scan(lambda state, key: (step(key, state)[0], None), state, keys[1:])
        return Chain(state, step, lambda state: (state.hyper, state.log_range))

    return run_chains(problem, settings, warm_up, key)
