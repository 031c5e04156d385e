"""The posterior mean and variance at each point, from the sweeps of each component."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.kernel import Workload
from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.scans import in_any_curve
from bassjax.data.standardise import Scaling
from bassjax.linalg import sweeps
from bassjax.linalg.steps import State
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture, average, curve_state, mean_curvature
from bassjax.model.core.problem import COMPONENTS_AT_ONCE, Problem
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray, namespace, take

BOTH = -1  # in place of a derivative: the value and the slope, stacked
Averaged = TypeVar("Averaged")
Listed = TypeVar("Listed")


class Component(NamedTuple):
    mean: Points
    variance: Points
    noise_and_edf: tuple[Array, Scalar]  # the noise variance at each point, or one for all
    noise_variance: tuple[Scalar, Scalar]  # and its `noise_floor_ratio`


class Moments(NamedTuple):
    mean: Points
    variance: Points
    local_noise: Array
    edf: Scalar
    noise_variances: Float[Array, " k"]
    noise_floor_ratio: Float[Array, " k"]


def component_moments(
    problem: Problem, mixture: Mixture, k: Array, deriv: int, floored: bool = False
) -> Component:
    hyper = mixture.component(problem, k)
    marginals = problem.marginals(hyper)
    state = curve_state(problem, hyper, marginals.state)
    noise = problem.noise_variance(hyper, marginals.misfit, mixture.variance[k])
    ratio = jnp.ones_like(noise)
    if floored:
        stages, estimate = problem.stages(hyper), noise
        floor = corrections.noise_floor(stages.p, stages.y, marginals.left_out, problem.schedule)
        noise = problem.noise_variance(hyper, marginals.misfit, jnp.maximum(estimate, floor))
    if floored and problem.takes_noise_floor:
        noise, ratio = fuse((noise, corrections.noise_floor_ratio(noise / estimate)))

        def variance_above_floor() -> Points:
            smaller = stages._replace(q=stages.q / ratio)
            marginals = sweeps.marginals(*smaller, problem.spec.kicks, problem.schedule)
            return curve_state(problem, hyper, marginals.state).ww

        state = state._replace(
            ww=lax.cond(in_any_curve(ratio > 1), variance_above_floor, lambda: state.ww)
        )
    mean, variance = (state.s, state.ss) if deriv else (state.w, state.ww)
    if deriv == BOTH:
        mean, variance = jnp.stack([state.w, state.s]), jnp.stack([state.ww, state.ss])
    if deriv == 2:
        mean = mean_curvature(problem, hyper, marginals)
    local_noise = noise * problem.noise.pattern.shape_at(hyper.latent, state.w)
    return Component(
        mean,
        variance * noise * mixture.variance_factor,
        (local_noise, marginals.edf),
        (noise, ratio),
    )


def blend(
    probability: Float[Array, "k *#lanes"],
    component: Callable[[Array], tuple[Array, Array, Averaged, Listed]],
    zeros: Array,
    averaged: Averaged,
) -> tuple[Array, Array, Averaged, Listed]:
    """The mixture's mean and variance, by Welford's update. Each component also gives values to be
    averaged, and values to be listed. `zeros` and `averaged` start the sums."""

    def add(
        carry: tuple[Scalar, Array, Array, Averaged], k: Array
    ) -> tuple[tuple[Scalar, Array, Array, Averaged], Listed]:
        (mass, mean, spread, totals), weight = carry, probability[k]
        # A component far out in the tails may have overflowed.
        its_mean, variance, more, listed = jax.tree.map(
            lambda x: jnp.where(weight > 0, x, 0), component(k)
        )
        mass, change = mass + weight, its_mean - mean
        mean = mean + change * (weight / jnp.where(mass > 0, mass, 1))
        spread = spread + weight * (variance + change * (its_mean - mean))
        totals = jax.tree.map(lambda x, y: x + weight * y, totals, more)
        return fuse(((mass, mean, spread, totals), listed))

    start = (jnp.zeros_like(probability[0]), zeros, zeros, averaged)
    last, listed = lax.scan(
        jax.checkpoint(add, prevent_cse=False), start, jnp.arange(len(probability))
    )
    return (*last[1:], listed)


def _blend_in_groups(
    probability: Float[Array, "k *#lanes"],
    component: Callable[[Array], tuple[Array, Array, Averaged, Listed]],
    zeros: Array,
    averaged: Averaged,
) -> tuple[Array, Array, Averaged, Listed]:
    """`blend`, for an accelerator, which sweeps a group of components in one launch."""
    count = len(probability)
    groups = -(-count // COMPONENTS_AT_ONCE)
    members = np.arange(groups * -(-count // groups), dtype=np.int32).reshape(groups, -1)
    weights = probability.at[members].get(mode="fill", fill_value=0)
    masses = weights.sum(axis=1)

    def group(i: Array) -> tuple[Array, Array, Averaged, Listed]:
        def one(k: Array, weight: Array) -> tuple[Array, Array, Averaged, Listed]:
            return jax.tree.map(lambda x: jnp.where(weight > 0, x, 0), component(k))

        means, variances, more, listed = jax.vmap(one)(
            jnp.minimum(members, count - 1)[i], weights[i]
        )
        mean_of = partial(average, weights[i] / jnp.where(masses[i] > 0, masses[i], 1))
        mean = mean_of(means)
        return mean, mean_of(variances + (means - mean) ** 2), jax.tree.map(mean_of, more), listed

    mean, variance, totals, listed = blend(masses, group, zeros, averaged)
    return mean, variance, totals, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], listed)


def free_moments(
    problem: Problem, mixture: Mixture, deriv: int = 0, floored: bool = False
) -> Moments:
    """The posterior moments, before any constraint on the shape."""
    curve, zero = problem.curve, problem.curve.zeros()
    noise_shape = problem.noise.pattern.shape(problem.parts.start())
    no_noise = jnp.zeros_like(zero * noise_shape)
    zeros = curve.zeros(2, len(curve.y)) if deriv == BOTH else curve.zeros(len(curve.y))

    def one(k: Array) -> Component:
        run = partial(component_moments, problem, mixture, k, deriv, floored)
        if problem.is_markov or len(mixture.probability) <= len(problem.search.offsets):
            return run()
        # Whole alternatives are often ruled out.
        nothing = Component(zeros, zeros, (no_noise, zero), (zero, zero))
        return lax.cond(in_any_curve(mixture.probability[k] > 0), run, lambda: nothing)

    wide = problem.schedule.counts_launches and not problem.model.extended
    mean, variance, (noise, edf), (noises, ratio) = (_blend_in_groups if wide else blend)(
        mixture.probability, one, zeros, (no_noise, zero)
    )
    return Moments(mean, variance, noise, edf, noises, jnp.maximum(ratio, 1))


def moments(problem: Problem, mixture: Mixture, deriv: int = 0, floored: bool = False) -> Moments:
    """A fit asks for its noise variances `floored`, and keeps them in the mixture from then on.
    A constraint moves the mean alone."""
    if not problem.model.constrained:
        return free_moments(problem, mixture, deriv, floored)
    free = free_moments(problem, mixture, BOTH, floored)
    mean = jnp.stack(problem.projected_with_slope(mixture.mean_hyper(problem), *free.mean))
    if deriv == 2:
        bent = free_moments(problem, mixture, deriv, floored)
        return bent._replace(mean=jnp.where(mean[1] == 0, 0, bent.mean))
    wanted = slice(None) if deriv == BOTH else deriv
    return free._replace(mean=mean[wanted], variance=free.variance[wanted])


def joint_state(problem: Problem, mixture: Mixture) -> State:
    """The means and the covariance of the value and the slope."""

    def one(k: Array) -> tuple[Array, Array, Points, None]:
        state = problem.marginals(mixture.component(problem, k)).state
        noise = mixture.variance[k] * mixture.variance_factor
        variances = noise * jnp.stack([state.ww, state.ss])
        return jnp.stack([state.w, state.s]), variances, noise * state.ws + state.w * state.s, None

    zeros = problem.curve.zeros(2, len(problem.curve.y))
    (w, s), (ww, ss), product, _ = blend(mixture.probability, one, zeros, zeros[0])
    means = problem.projected_with_slope(mixture.mean_hyper(problem), w, s)
    return State(*means, ww, product - w * s, ss)


def bandwidth(problem: Problem, mixture: Mixture) -> Points:
    """The half-width of the fit's averaging, in typical gaps: from one point to a tenth of them."""
    width = jnp.exp(-problem.log_rate(mixture.mean_hyper(problem)) / 4)
    width = jnp.maximum(jnp.minimum(width, problem.curve.n / 10), 1) * jnp.exp(-problem.offset / 3)
    for term in problem.terms:
        if term.in_question and (finest := term.finest_detail()) is not None:
            width = jnp.minimum(width, finest)
    return width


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
    posterior = moments(problem, mixture, deriv, floored)
    weight = problem.noise.tails.weight(hyper.latent)
    noise = problem.likelihood.noise_at(hyper.latent, posterior.mean, posterior.local_noise)
    points = Pointwise(
        posterior.mean,
        jnp.sqrt(posterior.variance),
        curve.log_lambda_unit - problem.log_rate(hyper) - problem.offset,
        jnp.sqrt(noise).reshape(-1, *curve.y.shape[1:]),
        None if weight is None else jnp.where(curve.observed, weight, jnp.nan),
    )
    return points, posterior


def restore_points(
    points: Pointwise, scaling: Scaling, deriv: int, keep: slice, dtype: str
) -> Pointwise:
    # Tied points share the λ of the gap that follows them.
    log_lambda = points.log_lambda
    scaled = Pointwise(
        scaling.to_data_units(points.mean, deriv, shift=True),
        scaling.to_data_units(points.sd, deriv, shift=False),
        log_lambda if scaling.gap_after is None else take(log_lambda, scaling.gap_after),
        namespace(points).broadcast_to(points.noise_sd * scaling.noise_unit, points.mean.shape),
        points.weight,
    )
    return jax.tree.map(lambda x: scaling.restore(x, keep, dtype), scaled)


class Local(NamedTuple):
    points: Pointwise
    bandwidth: AnyArray


@dataclass(frozen=True)
class AskMoments(Query[Local]):
    deriv: int

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> Local:
        points, _ = summarise(problem, given.mixture, self.deriv)
        return Local(points._replace(weight=None), bandwidth(problem, given.mixture))

    def restore(self, answer: Local, scaling: Scaling, selection: Selection) -> Local:
        keep = slice(selection.start, selection.stop)
        points = restore_points(answer.points, scaling, self.deriv, keep, selection.dtype)
        return Local(points, selection.of(answer.bandwidth * scaling.spacing, scaling))


@dataclass(frozen=True)
class AskState(Query[State]):
    """The value and the slope jointly, with a link."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> State:
        return joint_state(problem, given.mixture)

    def restore(self, answer: State, scaling: Scaling, selection: Selection) -> State:
        slopes = zip(answer[1:], (1, 0, 1, 2), strict=True)
        scaled = (selection.of(x / scaling.spacing**power, scaling) for x, power in slopes)
        return State._make([selection.of_curve(answer.w, scaling, 0), *scaled])
