"""Hundreds of draws of a curve, reduced as they are made, and never stored.

They run in float32, as deviations from the posterior mean, so that precision goes to what varies.
Every curve reads the same pool of normal variates: that is free, and makes the answers repeatable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.kernel import Workload
from bassjax.backend.loops.scans import in_stretches, plain_scan
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.standardise import Scaling
from bassjax.linalg.sweeps import Transitions
from bassjax.model.core.curve import Points
from bassjax.model.core.mixture import Mixture, curve_transitions
from bassjax.model.core.problem import TRIALS_AT_ONCE, Problem
from bassjax.model.likelihoods.interface import Link
from bassjax.posterior.draws import stored_draws
from bassjax.posterior.moments import BOTH, free_moments
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.posterior.undersmoothing import undersmoothed
from bassjax.support.arrays import AnyArray

Drawn = Float[Array, "components draws"]
Carry = TypeVar("Carry")
Inputs = TypeVar("Inputs")
Output = TypeVar("Output")
_POOL = 1 << 16
_VARIATES_AT_ONCE = 1 << 21


@cache
def _normals() -> np.ndarray:
    half = np.random.RandomState(0).standard_normal(_POOL // 2)  # a stream that never changes
    return (np.concatenate([half, -half]) / np.sqrt(np.mean(half**2))).astype(np.float32)


def _variates(number: Array | int, shape: tuple[int, int]) -> Drawn:
    """A stretch of the pool, from a place that a hash of `number` picks."""
    x = (jnp.asarray(number, jnp.uint32) + 1) * np.uint32(0x9E3779B1)
    x = (x ^ x >> 15) * np.uint32(0x85EBCA6B)
    size = shape[0] * shape[1]
    return lax.dynamic_slice(_normals(), ((x ^ x >> 13) % (_POOL - size),), (size,)).reshape(shape)


def components_drawn(components: int) -> int:
    """Five equal shares hold the weights of `laplace`'s three components exactly."""
    return {1: 1, 3: 5}.get(components, 32)


class Chains(NamedTuple):
    """How the draws leave the mean, for some equally likely components."""

    chain: Transitions  # each (components, n, *lanes)
    log_variance: tuple[Array, Array]  # the mean and sd of each draw's own factor


class Paths(NamedTuple):
    """The draws' deviations themselves, where they are no chain."""

    value: Float[Array, "n components draws"]
    slope: Float[Array, "n components draws"]


Deviations = Chains | Paths


def deviations(
    problem: Problem, mixture: Mixture, value: Points, slope: Points, count: int
) -> Deviations:
    """The deviations of `count` draws from the curve that has this `value` and `slope`."""
    if problem.is_markov:
        return _chains(problem, mixture, value, slope)
    whole = stored_draws(problem, mixture, count, _variates, 0.5)
    pairs = ((whole.value, value), (whole.slope, slope))
    return Paths(*((x - mean[:, None]).astype(jnp.float32).swapaxes(0, 1) for x, mean in pairs))


def _chains(problem: Problem, mixture: Mixture, value: Points, slope: Points) -> Chains:
    count = components_drawn(len(mixture.probability))
    value_before, slope_before = (jnp.roll(x, 1, 0) for x in (value, slope))
    cumulative = jnp.cumsum(mixture.probability, axis=0)

    def one(share: Array) -> Transitions:
        k = jnp.minimum(jnp.sum(cumulative < share, axis=0), len(cumulative) - 1)

        def pick(x: Array) -> Array:
            return jnp.take_along_axis(x, jnp.expand_dims(k, range(x.ndim - k.ndim)), 0)[0]

        chain = curve_transitions(problem, mixture.combined(problem, pick))
        sd = jnp.sqrt(pick(mixture.variance) * mixture.variance_factor)
        chain = chain._replace(
            w=chain.w + chain.A11 * value_before + chain.A12 * slope_before - value,
            s=chain.s + chain.A21 * value_before + chain.A22 * slope_before - slope,
            L11=sd * chain.L11,
            L21=sd * chain.L21,
            L22=sd * chain.L22,
        )
        return jax.tree.map(lambda x: x.astype(jnp.float32), chain)

    zero, spread = problem.curve.zeros(), problem.noise.level.log_variance_spread()
    mean, sd = ((zero + x).astype(jnp.float32) for x in spread)
    shares = (jnp.arange(count, dtype=problem.dtype) + 0.5) / count
    return Chains(problem.for_each(one, shares, TRIALS_AT_ONCE), (mean, sd))


def fold(
    drawn: Deviations,
    count: int,
    step: Callable[[Carry, Drawn, Drawn, Inputs], tuple[Carry, Output]],
    start: Callable[[Drawn], Carry],
    inputs: Inputs,
    schedule: Schedule,
) -> tuple[Carry, Output]:
    """A scan along one curve over at least `count` draws' deviations in value and slope.

    `start` makes the first carry from zeros in the draws' shape.
    """
    if isinstance(drawn, Paths):
        zero = jnp.zeros_like(drawn.value[0])
        return plain_scan(
            lambda reduced, x: step(reduced, *x), start(zero), (*drawn, inputs), schedule
        )
    components, n = drawn.chain.w.shape
    shape = (components, 8 * -(-count // (8 * components)))
    scale = jnp.exp((drawn.log_variance[0] + drawn.log_variance[1] * _variates(0, shape)) / 2)

    def variates(point: Array) -> tuple[Drawn, Drawn]:
        return _variates(2 * point + 1, shape), _variates(2 * point + 2, shape)

    def advance(
        carry: tuple[Drawn, Drawn, Drawn, Carry], x: tuple[tuple[Drawn, Drawn], Transitions, Inputs]
    ) -> tuple[tuple[Drawn, Drawn, Drawn, Carry], Output]:
        (w, s, scale, reduced), (normals, into, given) = carry, x
        first, second = (scale * normal for normal in normals)
        w, s = (
            into.A11 * w + into.A12 * s + into.w + into.L11 * first,
            into.A21 * w + into.A22 * s + into.s + into.L21 * first + into.L22 * second,
        )
        reduced, output = step(reduced, w, s, given)
        return (w, s, scale, reduced), output

    zero, chain = jnp.zeros(shape, jnp.float32), jax.tree.map(lambda x: x.T[..., None], drawn.chain)
    first, rows = (zero, zero, scale, start(zero)), (jnp.arange(n, dtype=jnp.uint32), chain, inputs)
    if not schedule.kernel:
        last, outputs = lax.scan(
            lambda carry, x: advance(carry, (variates(x[0]), *x[1:])), first, rows
        )
    else:
        last, outputs = in_stretches(
            lambda carry, x: plain_scan(
                advance, carry, (jax.vmap(variates)(x[0]), *x[1:]), schedule
            ),
            first,
            rows,
            max(_VARIATES_AT_ONCE // zero.size, 1),  # a kernel reads them from memory
        )
    return last[3], outputs


def stored(drawn: Deviations, count: int, schedule: Schedule) -> Paths:
    if isinstance(drawn, Paths):
        return drawn
    kept = fold(drawn, count, lambda _, w, s, __: (None, (w, s)), lambda _: None, (), schedule)
    return Paths(*kept[1])


def curve_by_curve(
    problem: Problem, function: Callable[[Inputs], Output], inputs: Inputs
) -> Output:
    """Map over the lanes, if any. One curve's draws fill a CPU's vectors and its cache."""
    lanes, schedule = problem.curve.y.shape[1:], problem.schedule
    if not lanes:
        return function(inputs)
    first = jax.tree.map(
        lambda x: jnp.moveaxis(jnp.broadcast_to(x, x.shape[:-1] + lanes), -1, 0), inputs
    )
    outputs = lax.map(function, first) if schedule.whole_loops else jax.vmap(function)(first)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), outputs)


def values_in_paths(components: int, width: int, count: int) -> int:
    """The nine arrays of each chain in two layouts, and what each draw carries."""
    return 24 * components_drawn(components) * width + 64 * count


@dataclass(frozen=True)
class AskDeviations(Query[AnyArray]):
    """Asks how far some draws lie from the mean at the new points, shaped (draws, points). They are
    undersmoothed, so that they show the mean's bias too."""

    link: Link | None  # to go through
    points: int
    stored = 120

    def workload(self, components: int) -> Workload:
        return Workload(components_drawn(components), broadcasts=True, work=components / 12 + 2)

    def values_held(self, components: int, width: int) -> int:
        return values_in_paths(components, width, self.stored) + 4 * self.stored * width

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        value, slope = free_moments(problem, given.mixture, BOTH).mean
        rougher = undersmoothed(problem, given.mixture, 1)
        new = given.argument[0] + problem.curve.per_lane(np.arange(self.points)).astype(jnp.int32)
        new = jnp.take_along_axis(problem.curve.sorted_places(), new, 0, mode="clip")

        def at_new(inputs: tuple[Deviations, Array]) -> Array:
            values = stored(inputs[0], self.stored, problem.schedule).value
            return values.reshape(len(value), -1).at[inputs[1]].get(mode="clip").T

        every = deviations(problem, rougher, value, slope, self.stored)
        drawn = curve_by_curve(problem, at_new, (every, new))
        mean = jnp.take_along_axis(value, new, 0, mode="clip")
        return self.link.inverse(mean + drawn) - self.link.inverse(mean) if self.link else drawn

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return answer * (scaling.through_link() if self.link else scaling).scale[..., None]
