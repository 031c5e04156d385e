"""Each draw's features, as deviations from the mean curve's, in one pass along the points."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.loops.schedule import Schedule
from bassjax.model.likelihoods.interface import Link
from bassjax.posterior.paths import Deviations, Drawn, Paths, fold, stored

DRAWS = 512
# Each extreme's derivative, and the sign that makes it a maximum.
EXTREMES = {"max": (0, 1), "min": (0, -1), "max_slope": (1, 1), "min_slope": (1, -1)}


class Along(NamedTuple):
    """What the draws need of the mean curve. Each array is (points, windows)."""

    number: Array
    gap: Array  # from the point before
    slope: Array
    below_peak: dict[str, Array]  # -inf where a point does not count
    area_weight: Array
    onset_gradient: tuple[Array, Array]  # in the value and in the slope
    above: Array | None  # the level to cross; NaN outside the data
    linear: tuple[Array, Array] | None  # the value and the slope before a link's inverse


class Crossing(NamedTuple):
    level: Drawn
    above: Drawn  # at the point before
    first: Drawn
    last: Drawn


class Reduced(NamedTuple):
    """Places count points, and may lie between two."""

    peak: dict[str, Drawn]
    place: dict[str, Drawn]
    slope: Drawn  # at the point before
    area: Drawn
    onset: Drawn
    crossing: Crossing | None


def share_after(before: Array, now: Array) -> Array:
    """The share of a gap that lies after the place where a straight line passes through 0."""
    return now / jnp.where(now != before, now - before, 1)


def _through(link: Link | None, w: Drawn, s: Drawn, at: Along) -> tuple[Drawn, Drawn]:
    if link is None or at.linear is None:
        return w, s
    value, slope = at.linear
    s = link.slope(value + w) * (slope + s) - link.slope(value) * slope
    return jnp.asarray(link.inverse(value + w) - link.inverse(value)), s


def _cross(
    link: Link | None, so_far: Crossing, w: Drawn, s: Drawn, at: Along
) -> tuple[Crossing, None]:
    now = _through(link, w, s, at)[0] - so_far.level + jnp.asarray(at.above)
    crossed = jnp.sign(so_far.above) * jnp.sign(now) <= 0
    place = jnp.where(crossed, at.number - share_after(so_far.above, now), jnp.inf)
    last = jnp.where(crossed, place, so_far.last)
    return Crossing(so_far.level, now, jnp.minimum(so_far.first, place), last), None


def _step(
    link: Link | None, so_far: Reduced, w: Drawn, s: Drawn, at: Along
) -> tuple[Reduced, None]:
    (w, s), peak, place = _through(link, w, s, at), {}, {}
    # A parabola gives the top between two points. A draw is too rough for more to help.
    slope = at.slope + s
    share = jnp.where(so_far.slope * slope < 0, share_after(so_far.slope, slope), 0)
    rise = -0.5 * at.gap * share * slope
    for name, (deriv, sign) in EXTREMES.items():
        height, here = at.below_peak[name] + sign * (w, s)[deriv], at.number
        if not deriv:
            height += jnp.maximum(sign * rise, 0)
            here = jnp.where(sign * rise > 0, here - share, here)
        place[name] = jnp.where(height > so_far.peak[name], here, so_far.place[name])
        peak[name] = jnp.maximum(height, so_far.peak[name])
    area = so_far.area + at.area_weight * w
    onset = so_far.onset + at.onset_gradient[0] * w + at.onset_gradient[1] * s
    crossing = so_far.crossing and _cross(None, so_far.crossing, w, s, at)[0]
    return Reduced(peak, place, slope, area, onset, crossing), None


def _in_windows(drawn: Deviations, points: Array, schedule: Schedule) -> Paths:
    """Rearrange the draws, with the windows in the place of the components."""
    return Paths(
        *(x.reshape(len(x), -1).at[points].get(mode="clip") for x in stored(drawn, DRAWS, schedule))
    )


def reduce_draws(
    drawn: Deviations,
    along: Along,
    points: Array | None,
    share: Array | None,
    link: Link | None,
    schedule: Schedule,
) -> Reduced:
    """One curve's features, shaped (draws, windows). `points` are those of the windows, if there
    are any. A level that is a `share` of each draw's own range needs a second pass."""
    drawn = drawn if points is None else _in_windows(drawn, points, schedule)
    along = jax.tree.map(lambda x: x[..., None], along)

    def never(zero: Drawn) -> Crossing:
        return Crossing(zero, zero + jnp.nan, zero + jnp.inf, zero + jnp.inf)

    def start(zero: Drawn) -> Reduced:
        crossing = None if along.above is None or share is not None else never(zero)
        lowest, first = dict.fromkeys(EXTREMES, zero - jnp.inf), dict.fromkeys(EXTREMES, zero)
        return Reduced(lowest, first, zero, zero, zero, crossing)

    found = fold(drawn, DRAWS, partial(_step, link), start, along, schedule)[0]
    if share is not None:
        level = share * found.peak["max"] - (1 - share) * found.peak["min"]
        # A draw's range overshoots the mean's as that does the truth's, so half go the other way.
        level -= (
            2
            * level.mean(axis=-1, keepdims=True)
            * (np.arange(level.shape[-1], dtype=np.float32) % 2)
        )
        again = partial(_cross, link), lambda zero: never(zero)._replace(level=level)
        found = found._replace(crossing=fold(drawn, DRAWS, *again, along, schedule)[0])
    found = jax.tree.map(lambda x: x.reshape(along.number.shape[1], -1).T, found)
    # A draw's slope is too rough to interpolate, so its extreme is anywhere around its point.
    around = np.linspace(-0.5, 0.5, len(found.area), dtype=np.float32)[:, None]
    places = {name: x + EXTREMES[name][0] * around for name, x in found.place.items()}
    return found._replace(place=places)
