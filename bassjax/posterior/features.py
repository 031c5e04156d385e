"""Extremes, steepest slopes, area, onset and crossings: of the mean curve, and of each draw.

Arrays are shaped (points, windows, *lanes). The whole curve is one window.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.kernel import Workload
from bassjax.data.standardise import Scaling
from bassjax.model.core.curve import Curve
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.model.likelihoods.interface import Link
from bassjax.posterior.drawn_features import (
    DRAWS,
    EXTREMES,
    Along,
    Reduced,
    reduce_draws,
    share_after,
)
from bassjax.posterior.moments import BOTH, free_moments, moments
from bassjax.posterior.paths import (
    Deviations,
    components_drawn,
    curve_by_curve,
    deviations,
    values_in_paths,
)
from bassjax.posterior.query import Query, QueryInputs, Selection
from bassjax.support.arrays import AnyArray, namespace

_TIED = 1e-3  # in typical gaps


class Feature(NamedTuple):
    estimate: Array  # the mean curve's
    drawn: Array | None = None  # each draw's, in the first axis
    sd: Array | None = None  # of the curve at an extreme's place


class WindowLayout(NamedTuple):
    """The new points are the windows' even ones, and then the last one's end."""

    number: int
    even_points: int
    most_points: int  # in any window, with the data's


class _Mean(NamedTuple):
    """Each pair is of the value and the slope."""

    t: Array  # in typical gaps from the first observation
    inside: Array
    guess: Array
    readable: Array  # whether a slope counts there
    linear: tuple[Array, Array]  # before a link's inverse
    curve: tuple[Array, Array]
    spread: dict[int, tuple[Array, Array]]  # below a maximum (1), and above a minimum (-1)


def _at(values: Array, point: Array) -> Array:
    return jnp.take_along_axis(values, point[None], 0, mode="clip")[0]


def _before(values: Array) -> Array:
    return jnp.concatenate([values[:1], values[:-1]])


def _time_of(t: Array, place: Array) -> Array:
    """`place` counts points, and may lie between two. An infinite one stays so."""
    whole = jnp.floor(jnp.clip(place, 0, len(t) - 1))
    low, high = (
        jnp.take_along_axis(t, whole.astype(jnp.int32) + k, 0, mode="clip") for k in (0, 1)
    )
    return jnp.where(jnp.isfinite(place), low + jnp.clip(place - whole, 0, 1) * (high - low), place)


def _inward_spread(link: Link, mean: Array, sd: Array, sign: int) -> tuple[Array, Array]:
    """On y's scale, what stands for the sds of the value and the slope below a maximum, or above a
    minimum. The value's is half the way to two sds off on the link's scale."""
    value = sign * (link.inverse(mean[0]) - link.inverse(mean[0] - 2 * sign * sd[0])) / 2
    slope = jnp.hypot(link.slope(mean[0]) * sd[1], link.bend(mean[0])[0] * mean[1] * value)
    return jnp.asarray(value), slope


def _is_guess(observed: Array, value: Array, sd: Array) -> Array:
    """Where the band is far wider than at any observation, and spans much of the curve's height."""
    highest, depth, widest = (
        jnp.max(x, axis=0, where=observed, initial=-jnp.inf) for x in (value, -value, sd)
    )
    return sd > jnp.maximum(2 * widest, (highest + depth) / 10)


def _mean_curve(problem: Problem, mean: Array, sd: Array, link: Link | None, above: Array) -> _Mean:
    """Still without an axis of windows."""
    curve, to_y = problem.curve, problem.model.link
    extent = curve.extent if curve.period is None else curve.period
    t = curve.position * curve.extent
    inside = (t >= 0) & (curve.position <= 1 if curve.period is None else t <= extent)
    shown, spread = (mean[0], mean[1]), dict.fromkeys((1, -1), (sd[0], sd[1]))
    if link is not None:
        shown = jnp.asarray(link.inverse(mean[0])), mean[1] * link.slope(mean[0])
        spread = {sign: _inward_spread(link, mean, sd, sign) for sign in spread}
    readable = jnp.asarray(to_y.inverse(mean[0]) if to_y else mean[0]) > above
    guess = _is_guess(curve.observed, mean[0], sd[0])
    found = _Mean(
        jnp.clip(t, 0, extent), inside, guess, readable, (mean[0], mean[1]), shown, spread
    )
    return jax.tree.map(lambda x: jnp.broadcast_to(x, curve.y.shape), found)


def _window_points(curve: Curve, layout: WindowLayout, first_new: Array) -> tuple[Array, Array]:
    """The windows' places among the sorted points, and which of those are not padding."""
    place, lanes = jnp.broadcast_to(curve.sorted_places(), curve.y.shape), range(1, curve.y.ndim)
    starts = layout.even_points * np.arange(layout.number + 1, dtype=np.int32)
    edges = jnp.take_along_axis(place, np.expand_dims(starts, tuple(lanes)) + first_new, 0)
    step = jax.lax.broadcasted_iota(jnp.int32, (layout.most_points, *edges[1:].shape), 0)
    return jnp.minimum(edges[:-1] + step, edges[1:]), edges[:-1] + step <= edges[1:]


def _area_weights(problem: Problem, mean: _Mean) -> Array:
    t, period = mean.t, problem.curve.period
    gaps = jnp.diff(t, axis=0, append=t[-1:] if period is None else period + 0 * t[:1])
    weight = (gaps + jnp.roll(gaps, 1, 0)) / 2
    if period is None or problem.model.closed:
        return weight
    start = mean.inside & (jnp.cumsum(mean.inside, axis=0) == 1)  # later periods lie unfolded
    return mean.inside * weight + start * (period - jnp.sum(mean.inside * weight, axis=0))


def _vertex(t: Array, height: Array, point: Array) -> Array:
    """The t of the top of a parabola through the highest point and its neighbours."""
    middle, slopes, halves = _at(t, point), [], []
    for other in (jnp.sum(t < middle - _TIED, 0) - 1, jnp.sum(t <= middle + _TIED, 0)):
        halves.append((_at(t, other) - middle) / 2)
        slopes.append((_at(height, other) - _at(height, point)) / halves[-1])
    turns = jnp.isfinite(slopes[0] - slopes[1]) & (slopes[0] > 0) & (slopes[1] < 0)
    return middle + jnp.where(turns, halves[1] - (halves[1] - halves[0]) * share_after(*slopes), 0)


def _top_in_gap(value: Array, slope: Array, gap: Array) -> tuple[Array, Array]:
    """How far back a maximum lies in the gap before each point, and how much higher it is, or 0.
    The curve is a cubic there. Beside a cliff, a parabola would be far off."""
    # Going back by the share u of the gap, the curve rises by a u + b u² + c u³.
    a, end, chord = -gap * slope, -gap * _before(slope), _before(value) - value
    b, c = 3 * chord - 2 * a - end, a + end - 2 * chord
    turns = (b**2 > 3 * a * c) & (a * end != 0)  # A monotone curve has a corner where it is level.
    divisor = jnp.sqrt(jnp.where(turns, b**2 - 3 * a * c, 1)) - b
    turns &= (a * divisor > 0) & (abs(a) < abs(divisor))
    u = turns * a / jnp.where(turns, divisor, 1)
    rise = u * (a + u * (b + u * c))
    return jnp.where(rise > 0, u * gap, 0), jnp.fmax(rise, 0)


def _extremes(mean: _Mean) -> tuple[dict[str, Feature], dict[str, Array], Array]:
    """The extremes, how far below each the points lie, and the point of the steepest rise."""
    gap, table, below, points = mean.t - _before(mean.t), {}, {}, {}
    for name, (deriv, sign) in EXTREMES.items():
        counts = mean.inside & mean.readable if deriv else mean.inside
        height = jnp.where(counts, sign * mean.curve[deriv], -jnp.inf)
        value, slope = (sign * x for x in mean.curve)
        back, rise = (0, 0) if deriv else _top_in_gap(value, slope, gap)
        sure = jnp.where(mean.guess, -jnp.inf, height + rise)
        point = points[name] = jnp.argmax(sure, axis=0)
        peak = jnp.where(jnp.any(counts & ~mean.guess, axis=0), _at(sure, point), jnp.nan)
        place = _vertex(mean.t, sure, point) if deriv else _at(mean.t - back, point)
        table[name] = Feature(sign * peak, None, _at(mean.spread[sign][deriv], point))
        table[f"{name}_t"], below[name] = Feature(place + 0 * peak), height - peak
    return table, below, points["max_slope"]


def _onset(mean: _Mean, steepest: Array, number: Array) -> tuple[Array, tuple[Array, Array]]:
    """The onset, and its gradient in the values and the slopes. To first order the tangent's place
    does not matter, since the slope is level there."""
    (value, slope), first = mean.curve, jnp.argmax(mean.inside, axis=0)
    rate, rise = _at(slope, steepest), _at(value, steepest) - _at(value, first)
    rate, there = jnp.where(rate > 0, rate, jnp.nan), number == steepest
    gradient = ((number == first) * 1.0 - there) / rate, there * rise / rate**2
    return _at(mean.t, steepest) - rise / rate, gradient


def _crossings(
    mean: _Mean, above: Array, drawn: Reduced, stays_above: Array, monotone: bool
) -> dict[str, Feature]:
    """`above` is the mean's height over the level. `stays_above` is for draws that never cross."""
    assert drawn.crossing is not None
    before = _before(above).at[0].set(jnp.nan)
    crossed = jnp.sign(before) * jnp.sign(above) <= 0
    ever, table = crossed.any(axis=0), {}
    trend = jnp.sum(jnp.nan_to_num(above - before), axis=0)
    places = drawn.crossing.first, drawn.crossing.last
    places = ((places[0] + places[1]) / 2,) * 2 if monotone else places
    points = jnp.argmax(crossed, axis=0), len(above) - 1 - jnp.argmax(crossed[::-1], axis=0)
    for name, point, place in zip(("crossing_t", "last_crossing_t"), points, places, strict=True):
        own = jnp.where(ever, point - _at(share_after(before, above), point), jnp.nan)
        # A draw that is always on the side that the curve crosses to has crossed before the start.
        early = stays_above == (jnp.where(ever, _at(above - before, point), trend) > 0)
        place = jnp.where(jnp.isfinite(place), place, jnp.where(early, -jnp.inf, jnp.inf))
        table[name] = Feature(_time_of(mean.t, own[None])[0], _time_of(mean.t, place))
    side = jnp.sign(_at(above, jnp.argmax(mean.inside, axis=0)))
    return table | {
        "crossing_guessed": Feature((_at(mean.guess, points[0]) & ever).astype(side.dtype)),
        "crossing_side": Feature(jnp.where(ever, 0, side)),
    }


def _deviations(problem: Problem, mixture: Mixture, mean: Array) -> Deviations:
    """They are the free curve's, since projecting each draw on a shape costs 70 times more."""
    if problem.model.constrained:
        free = replace(problem.spec, shape=None)
        problem = mixture.problem_on(free, problem.curve, problem.schedule)
        mean = free_moments(problem, mixture, BOTH).mean
    return deviations(problem, mixture, mean[0], mean[1], DRAWS)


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
    if "crossing" in name:  # It may cross though its mean does not.
        return xp.fmin(lower, estimate), xp.fmax(upper, estimate)
    return xp.minimum(lower, estimate), xp.maximum(upper, estimate)


@dataclass(frozen=True)
class AskFeatures(Query[dict[str, Feature]]):
    """The argument holds the height or the share to cross, the value of y above which slopes count,
    and the number of the first new point. Restored, `drawn` holds the two limits."""

    crosses: Literal["height", "share"] | None = None
    link: Link | None = None  # to go through
    linked: bool = False  # whether the fit has one
    windows: WindowLayout | None = None
    stored: int = DRAWS

    def workload(self, components: int) -> Workload:
        copies = components_drawn(components)
        return Workload(copies, broadcasts=True, work=components / 12 + 4)

    def values_held(self, components: int, width: int) -> int:
        count, _, most = self.windows or (0, 0, 0)
        in_windows = bool(count) * 2 * DRAWS * (width + (most + 32) * count)
        return values_in_paths(components, width, DRAWS) + in_windows

    def prepare(self, argument: AnyArray, scaling: Scaling, dtype: str) -> AnyArray:
        def standardised(x: AnyArray, on_y_scale: bool) -> AnyArray:
            unit = scaling.through_link() if on_y_scale else scaling
            return (x - unit.centre) / unit.scale

        height, above, first_new = (argument[:, k : k + 1] for k in range(3))
        height = height if self.crosses == "share" else standardised(height, bool(self.link))
        parts = [height, standardised(above, self.linked), first_new]
        return namespace(parts).concatenate(parts, axis=1).astype(dtype)

    def answer(self, problem: Problem, given: QueryInputs) -> dict[str, Feature]:
        """Estimates keep out of where the curve is only a guess. The draws allow for it."""
        (level, above, first_new), curve = given.argument, problem.curve
        posterior, points = moments(problem, given.mixture, BOTH), None
        mean = _mean_curve(problem, posterior.mean, jnp.sqrt(posterior.variance), self.link, above)
        mean = jax.tree.map(lambda x: x[:, None], mean)
        if self.windows is not None:
            points, own = _window_points(curve, self.windows, first_new.astype(jnp.int32))
            mean = jax.tree.map(lambda x: jnp.take_along_axis(x, points, 0, mode="clip"), mean)
            mean = mean._replace(inside=own & (mean.t[-1] > mean.t[0]))
        number = jax.lax.broadcasted_iota(jnp.int32, mean.t.shape, 0)
        weight = _area_weights(problem, mean)
        table, below, steepest = _extremes(mean)
        onset, gradient = _onset(mean, steepest, number)
        lowest, highest = table["min"].estimate, table["max"].estimate
        height = lowest + level * (highest - lowest) if self.crosses == "share" else level
        over = jnp.where(mean.inside, mean.curve[0] - height, jnp.nan)

        along = Along(
            number,
            mean.t - _before(mean.t),
            mean.curve[1],
            below,
            weight,
            gradient,
            over if self.crosses else None,
            mean.linear if self.link else None,
        )
        drawn = curve_by_curve(
            problem,
            lambda x: reduce_draws(*x, self.link, problem.schedule),
            (
                _deviations(problem, given.mixture, posterior.mean),
                jax.tree.map(lambda x: x.astype(jnp.float32), along),
                points,
                level.astype(jnp.float32) if self.crosses == "share" else None,
            ),
        )

        for name, (_, sign) in EXTREMES.items():
            table[name] = table[name]._replace(drawn=table[name].estimate + sign * drawn.peak[name])
            places = _time_of(mean.t, drawn.place[name])
            table[f"{name}_t"] = table[f"{name}_t"]._replace(drawn=places)
        area = jnp.sum(weight * jnp.where(mean.inside, mean.curve[0], 0), axis=0)
        start, span = mean.t.min(axis=0), weight.sum(axis=0)
        onset += 0 * table["max_slope"].estimate
        table |= {
            "area": Feature(area, area + drawn.area),
            "guessed": Feature(jnp.sum(weight * mean.guess, axis=0) / span),
            "onset_t": Feature(jnp.maximum(onset, start), jnp.maximum(onset + drawn.onset, start)),
            "start_t": Feature(start),
            "end_t": Feature(start + span),
        }
        if self.crosses:
            stays_above = highest + drawn.peak["max"] > height
            table |= _crossings(mean, over, drawn, stays_above, problem.spec.shape is not None)
        return jax.tree.map(lambda x: jnp.where(span > 0, x, jnp.nan), table)

    def restore(
        self, answer: dict[str, Feature], scaling: Scaling, selection: Selection
    ) -> dict[str, Feature]:
        xp, table = namespace(answer), {}
        scaling = scaling.through_link() if self.link else scaling
        first, spacing, centre, scale, status = (
            x[..., None]
            for x in (scaling.first, scaling.spacing, scaling.centre, scaling.scale, scaling.status)
        )
        span = (answer["end_t"].estimate - answer["start_t"].estimate)[:, None]
        for name, feature in answer.items():
            limits = () if feature.drawn is None else _limits(name, feature, selection.tail)
            values = xp.stack([feature.estimate, *limits], axis=1)
            if name.endswith("_t"):
                values = first + values * spacing
            elif name == "area":
                values = (values * scale + centre * span) * spacing
            elif name in EXTREMES:
                values = scaling.to_data_units(values, EXTREMES[name][0], shift=True)
            values = xp.where((status == 0) & xp.isfinite(values), values, np.nan)
            table[name] = Feature(values[:, 0], values[:, 1:] if limits else None)
        return table
