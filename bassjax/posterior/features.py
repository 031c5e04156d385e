"""Extremes, steepest slopes, area and crossings: of the mean curve, and of each of its draws."""

from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.model.likelihoods.interface import Link
from bassjax.posterior.moments import BOTH, moments
from bassjax.posterior.paths import (
    Deviations,
    Drawn,
    components_drawn,
    curve_by_curve,
    deviations,
    fold,
    values_in_paths,
)
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray, namespace

DRAWS = 512
# Each extreme's derivative, and the sign that makes it a maximum.
EXTREMES = {"max": (0, 1), "min": (0, -1), "max_slope": (1, 1), "min_slope": (1, -1)}


class Feature(NamedTuple):
    estimate: Array  # the mean curve's
    drawn: Array | None  # each draw's, in the first axis
    sd: Array | None = None  # of the curve at an extreme's place


class _Along(NamedTuple):
    """What the draws need of the mean curve at a point."""

    number: Array
    below_peak: dict[str, Array]  # -inf outside the data
    area_weight: Array
    above: Array | None  # the height to cross; NaN outside the data
    linear: tuple[Array, Array] | None  # the value and the slope before a link's inverse


class _SoFar(NamedTuple):
    peak: dict[str, Drawn]
    place: dict[str, Drawn]
    area: Drawn
    crossing: tuple[Drawn, Drawn, Drawn] | None  # the last height, the point, the share before it


def _inward_spread(link: Link, mean: Array, sd: Array, sign: int) -> Array:
    """On y's scale, what stands for the sds of the value and the slope below a maximum, or above a
    minimum. The value's is half the way to two sds off on the link's scale."""
    value = sign * (link.inverse(mean[0]) - link.inverse(mean[0] - 2 * sign * sd[0])) / 2
    slope = jnp.hypot(link.slope(mean[0]) * sd[1], link.bend(mean[0])[0] * mean[1] * value)
    return jnp.stack([value, slope])


def _step(link: Link | None, so_far: _SoFar, w: Drawn, s: Drawn, at: _Along) -> tuple[_SoFar, None]:
    if link is not None and at.linear is not None:
        value, slope = at.linear
        s = link.slope(value + w) * (slope + s) - link.slope(value) * slope
        w = jnp.asarray(link.inverse(value + w) - link.inverse(value))
    peak, place, crossing = {}, {}, None
    for name, (deriv, sign) in EXTREMES.items():
        height = at.below_peak[name] + sign * (w, s)[deriv]
        place[name] = jnp.where(height > so_far.peak[name], at.number, so_far.place[name])
        peak[name] = jnp.maximum(height, so_far.peak[name])
    if so_far.crossing is not None and at.above is not None:
        (before, point, share), now = so_far.crossing, at.above + w
        first = (point < 0) & (jnp.sign(before) * jnp.sign(now) <= 0)
        crossing = (
            now,
            jnp.where(first, at.number, point),
            jnp.where(first, _share(before, now), share),
        )
    return _SoFar(peak, place, so_far.area + at.area_weight * w, crossing), None


def _share(before: Array, now: Array) -> Array:
    """Of the last gap, that lies after the crossing."""
    return now / jnp.where(now != before, now - before, 1)


def _crossing_place(t: Points, point: Array, share: Array) -> Array:
    """Infinite for a path that never crosses."""
    before, after = (jnp.take_along_axis(t, point - k, 0, mode="clip") for k in (1, 0))
    return jnp.where(point > 0, after - share * (after - before), jnp.inf)


def _is_guess(observed: Array, value: Points, sd: Points) -> Array:
    """Where the band is far wider than at any observation, and spans much of the curve's height."""
    highest, depth, widest = (
        jnp.max(x, axis=0, where=observed, initial=-jnp.inf) for x in (value, -value, sd)
    )
    return sd > jnp.maximum(2 * widest, (highest + depth) / 10)


def features(
    problem: Problem, mixture: Mixture, crossing: Scalar | None, link: Link | None = None
) -> dict[str, Feature]:
    """Over the points within the observations' range, with places in typical gaps from the first.

    Estimates keep out of where the curve is only a guess. The draws allow for it.
    """
    curve, posterior = problem.curve, moments(problem, mixture, BOTH)
    mean, sd, shape = posterior.mean, jnp.sqrt(posterior.variance), curve.y.shape
    closed, extent = (
        curve.period is not None,
        curve.extent if curve.period is None else curve.period,
    )
    inside = (curve.position >= 0) & (
        curve.position * curve.extent <= extent if closed else curve.position <= 1
    )
    t = jnp.broadcast_to(jnp.clip(curve.position * curve.extent, 0, extent), shape)
    gaps = jnp.diff(t, axis=0, append=extent[None] if closed else t[-1:])
    weight, guess = (gaps + jnp.roll(gaps, 1, 0)) / 2, _is_guess(curve.observed, mean[0], sd[0])
    if closed and not problem.model.closed:  # later periods lie unfolded beyond the first
        start = inside & (jnp.cumsum(inside, axis=0) == 1)
        weight = inside * weight + start * (extent - jnp.sum(inside * weight, axis=0))

    linear, spreads = mean, dict.fromkeys((1, -1), sd)
    if link is not None:
        mean = jnp.stack([link.inverse(linear[0]), link.slope(linear[0]) * linear[1]])
        spreads = {sign: _inward_spread(link, linear, sd, sign) for sign in spreads}

    def at(values: Array, point: Array) -> Array:
        return jnp.take_along_axis(values, point[None], 0)[0]

    peaks, below_peak = {}, {}
    for name, (deriv, sign) in EXTREMES.items():
        peaks[name] = jnp.argmax(jnp.where(inside & ~guess, sign * mean[deriv], -jnp.inf), axis=0)
        below = sign * (mean[deriv] - at(mean[deriv], peaks[name]))
        below_peak[name] = jnp.where(inside, below, -jnp.inf)
    above = None if crossing is None else jnp.where(inside, mean[0] - crossing, jnp.nan)

    def reduce(inputs: tuple[Deviations, _Along]) -> _SoFar:
        def start(zero: Drawn) -> _SoFar:
            nowhere = zero.astype(jnp.int32) - 1
            never = None if crossing is None else (zero + jnp.nan, nowhere, zero)
            lowest = dict.fromkeys(EXTREMES, zero - jnp.inf)
            return _SoFar(lowest, dict.fromkeys(EXTREMES, nowhere), zero, never)

        return jax.tree.map(
            jnp.ravel,
            fold(inputs[0], DRAWS, partial(_step, link), start, inputs[1], problem.schedule)[0],
        )

    narrow = jax.tree.map(
        lambda x: x.astype(jnp.float32),
        (below_peak, weight, above, None if link is None else (linear[0], linear[1])),
    )
    along = _Along(jax.lax.broadcasted_iota(jnp.int32, shape, 0), *narrow)
    drawn = curve_by_curve(
        problem, reduce, (deviations(problem, mixture, linear[0], linear[1], DRAWS), along)
    )

    table = {}
    for name, (deriv, sign) in EXTREMES.items():
        peak, peak_sd = (at(x[deriv], peaks[name]) for x in (mean, spreads[sign]))
        table[name] = Feature(peak, peak + sign * drawn.peak[name], peak_sd)
        places = jnp.take_along_axis(t, drawn.place[name], 0, mode="clip")
        table[f"{name}_t"] = Feature(at(t, peaks[name]), places)
    area = jnp.sum(weight * jnp.where(inside, mean[0], 0), axis=0)
    table["area"] = Feature(area, area + drawn.area)
    table["guessed"] = Feature(jnp.sum(weight * guess, axis=0) / extent, None)
    if above is not None and drawn.crossing is not None:
        before = jnp.concatenate([above[:1] * jnp.nan, above[:-1]])
        point = jnp.argmax(jnp.sign(before) * jnp.sign(above) <= 0, axis=0)
        place = _crossing_place(t, point[None], at(_share(before, above), point))[0]
        table["crossing_t"] = Feature(place, _crossing_place(t, *drawn.crossing[1:]))
        table["crossing_guessed"] = Feature((at(guess, point) & (point > 0)).astype(t.dtype), None)
    return table


def _limits(name: str, feature: Feature, tail: float) -> tuple[AnyArray, AnyArray]:
    """An interval that holds the estimate."""
    xp, (estimate, drawn, sd) = namespace(feature), feature
    ordered = xp.sort(drawn, axis=1, stable=False)
    skipped = int(tail * (ordered.shape[1] - 1))
    lower, upper = ordered[:, skipped], ordered[:, -1 - skipped]
    if sd is not None:
        # Rough draws overshoot the maximum of a smooth truth, so the lower limit is that of the
        # value at the mean curve's peak: the maximum is at least that.
        reach = -NormalDist().inv_cdf(tail) * sd
        lower, upper = (
            (estimate - reach, upper) if EXTREMES[name][1] > 0 else (lower, estimate + reach)
        )
    return xp.minimum(lower, estimate), xp.maximum(upper, estimate)


@dataclass(frozen=True)
class AskFeatures(Query[dict[str, Feature]]):
    """The argument holds the height to cross. Restored, `drawn` holds the two limits."""

    crosses: bool
    link: Link | None = None  # to go through
    stored = DRAWS

    def workload(self, components: int) -> Workload:
        copies = components_drawn(components)
        return Workload(copies, broadcasts=True, work=components / 12 + 4)

    def values_held(self, components: int, width: int) -> int:
        return values_in_paths(components, width, DRAWS)

    def prepare(self, argument: AnyArray, scaling: Scaling, dtype: str) -> AnyArray:
        scaling = scaling.through_link() if self.link else scaling
        return ((argument - scaling.centre) / scaling.scale).astype(dtype)

    def answer(self, problem: Problem, given: QueryInputs) -> dict[str, Feature]:
        return features(
            problem, given.mixture, given.argument[0] if self.crosses else None, self.link
        )

    def restore(
        self, answer: dict[str, Feature], scaling: Scaling, selection: Selection
    ) -> dict[str, Feature]:
        xp, table = namespace(answer), {}
        scaling = scaling.through_link() if self.link else scaling
        for name, feature in answer.items():
            limits = () if feature.drawn is None else _limits(name, feature, selection.tail)
            values = xp.stack([feature.estimate, *limits], axis=1)
            if name.endswith("_t"):
                values = scaling.first + values * scaling.spacing
            elif name == "area":
                values = values * scaling.scale * scaling.spacing + scaling.centre * scaling.span
            elif name in EXTREMES:
                values = scaling.to_data_units(values, EXTREMES[name][0], shift=True)
            values = xp.where((scaling.status == 0) & xp.isfinite(values), values, np.nan)
            table[name] = Feature(values[:, 0], values[:, 1:] if limits else None)
        return table
