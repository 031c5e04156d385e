"""Simultaneous bands, and the change of slope in a window, which stands for a second derivative.

A simultaneous band is set by each draw's largest deviation from the mean, in its own sds.
The draws are at one λ, since the mixture's heavy tails in flat stretches would widen it everywhere.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bassjax.backend.kernel import Workload
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.standardise import Scaling
from bassjax.linalg.sweeps import slope_covariance
from bassjax.model.core.curve import Points
from bassjax.model.core.mixture import Mixture, curve_state, curve_transitions
from bassjax.model.core.problem import Problem
from bassjax.posterior.moments import BOTH, blend, moments
from bassjax.posterior.paths import (
    Deviations,
    Drawn,
    Paths,
    curve_by_curve,
    deviations,
    fold,
    values_in_paths,
)
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.posterior.undersmoothing import undersmoothed
from bassjax.support.arrays import AnyArray, namespace

SLOPE_DRAWS = 1000


def _later(values: Array, ahead: Array) -> Array:
    here = lax.broadcasted_iota(ahead.dtype, ahead.shape, 0)
    return jnp.take_along_axis(values, here + ahead, 0, mode="clip")


def change(values: Array, ahead: Array) -> Array:
    return _later(values, ahead) - values


def slope_change(problem: Problem, mixture: Mixture, ahead: Array) -> tuple[Points, Points]:
    """The posterior mean and variance of the slope's change over the next `ahead` points."""
    if not problem.is_markov:
        value, slope = moments(problem, mixture, BOTH).mean
        drawn = deviations(problem, mixture, value, slope, SLOPE_DRAWS)
        assert isinstance(drawn, Paths)
        squares = change(drawn.slope, ahead[:, None, None]) ** 2
        return change(slope, ahead), jnp.mean(squares, axis=(1, 2)).astype(problem.dtype)

    def one(k: Array) -> tuple[Points, Points, None, None]:
        hyper = mixture.component(problem, k)
        state = curve_state(problem, hyper, problem.marginals(hyper).state)
        shared = slope_covariance(curve_transitions(problem, hyper), state, ahead)
        variance = jnp.maximum(state.ss + _later(state.ss, ahead) - 2 * shared, 0)
        return (
            change(state.s, ahead),
            variance * mixture.variance[k] * mixture.variance_factor,
            None,
            None,
        )

    return blend(mixture.probability, one, jnp.zeros_like(problem.curve.y), None)[:2]


def _widest(
    deriv: int, count: int, schedule: Schedule, inputs: tuple[Deviations, Points, Array | None]
) -> Array:
    drawn, weight, ahead = inputs

    def largest(so_far: Drawn, w: Drawn, s: Drawn, weight: Array) -> tuple[Drawn, None]:
        return jnp.maximum(so_far, weight * jnp.abs((w, s)[deriv])), None

    if ahead is None:
        return fold(drawn, count, largest, lambda zero: zero, weight, schedule)[0].ravel()
    _, slopes = fold(drawn, count, lambda _, w, s, __: (None, s), lambda _: None, None, schedule)
    slopes = slopes.reshape(len(slopes), -1)
    return jnp.max(weight[:, None] * jnp.abs(change(slopes, ahead[:, None])), axis=0)


def widest_deviations(
    problem: Problem, mixture: Mixture, deriv: int, count: int, wanted: Array, ahead: Array | None
) -> tuple[Points, Array]:
    """The draws' scatter about the mean at each point, and each draw's largest ratio to it at the
    `wanted` points. For `deriv=2` both are of the slope's change over the next `ahead` points."""
    mean, rougher = moments(problem, mixture, BOTH).mean, undersmoothed(problem, mixture, deriv)
    if ahead is None:
        centre, (rougher_mean, variance, *_) = mean[deriv], moments(problem, rougher, deriv)
    else:
        centre = change(mean[1], ahead)
        rougher_mean, variance = slope_change(problem, rougher, ahead)
    scatter = jnp.sqrt(variance + (rougher_mean - centre) ** 2)
    weight = jnp.where(wanted & (scatter > 0), 1 / scatter, 0).astype(jnp.float32)
    inputs = (deviations(problem, rougher, mean[0], mean[1], count), weight, ahead)
    return scatter, curve_by_curve(
        problem, partial(_widest, deriv, count, problem.schedule), inputs
    )


def _is_wanted(problem: Problem, given: QueryInputs) -> Array:
    origin, (start, stop) = problem.curve.origin, given.argument
    return (origin >= start) & (origin < stop)


def _windows(problem: Problem, given: QueryInputs) -> tuple[Array, Array]:
    """The new points are the windows' starts, and then their ends. Returns which points start a
    window, and how many points later it ends."""
    (start, stop), origin = given.argument, problem.curve.origin
    half, here = (stop - start) // 2, lax.broadcasted_iota(jnp.int32, origin.shape, 0)
    starts = (origin >= start) & (origin < start + half)
    ends = jnp.take_along_axis(problem.curve.sorted_places(), origin + half, 0, mode="clip")
    wraps = problem.curve.period is not None
    return starts, jnp.where(starts & (wraps | (ends > here)), ends - here, 0)


@dataclass(frozen=True)
class AskSlopeChange(Query[AnyArray]):
    """Asks for the sd of the slope's change in each window, within the range that is given."""

    stored = SLOPE_DRAWS

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 3)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return jnp.sqrt(slope_change(problem, given.mixture, _windows(problem, given)[1])[1])

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return selection.of(scaling.to_data_units(answer, 1, shift=False), scaling)


class Scatter(NamedTuple):
    sd: AnyArray  # of the draws about the mean
    widest: AnyArray  # each draw's largest deviation, in those sds; restored, its quantile


@dataclass(frozen=True)
class AskScatter(Query[Scatter]):
    """Asks for what a simultaneous band needs. The argument holds the range of its points."""

    deriv: int
    count: int

    @property
    def stored(self) -> int:  # type: ignore[override]
        return max(self.count, SLOPE_DRAWS * (self.deriv == 2))

    def workload(self, components: int) -> Workload:
        copies = self.count // 64 if self.deriv == 2 else 1
        return Workload(copies, broadcasts=True, work=components / 12 + self.count / 200)

    def values_held(self, components: int, width: int) -> int:
        slopes = 4 * self.count * width if self.deriv == 2 else 0
        return values_in_paths(1, width, self.count) + slopes

    def answer(self, problem: Problem, given: QueryInputs) -> Scatter:
        where = _windows(problem, given) if self.deriv == 2 else (_is_wanted(problem, given), None)
        return Scatter(*widest_deviations(problem, given.mixture, self.deriv, self.count, *where))

    def restore(self, answer: Scatter, scaling: Scaling, selection: Selection) -> Scatter:
        sd = scaling.to_data_units(answer.sd, min(self.deriv, 1), shift=False)
        place = round((1 - 2 * selection.tail) * (answer.widest.shape[1] - 1))
        widest = namespace(answer).sort(answer.widest, axis=1)[:, place]
        return Scatter(selection.of(sd, scaling), widest.astype(selection.dtype))
