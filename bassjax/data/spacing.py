"""What the spacing of the observations says before any y is seen: the unit of t, where the curve
was sampled densely, and where it was not sampled at all.

Positions run from 0 at the first observation to 1 at the last, sorted, and shaped (curves or 1, n).
"""

from typing import NamedTuple

import numpy as np

from bassjax.support.arrays import (
    AnyArray,
    known_true,
    namespace,
    running_max,
    shifted,
    take,
    where_needed,
    without_repeats,
    zeroed,
)

_TIED, _EVEN = 1e-9, 1e-6  # of the span, and of a gap
_STRETCHES, _BANDWIDTH = 16, 1.5  # the trend of the log gaps is a local line over these stretches
_DOUBT = 2.0  # a trend must stand this far above the gaps' own scatter, in variance, to count
_UNSEEN_FROM, _UNSEEN_TO = 3.0, 6.0  # in long gaps


class Spacing(NamedTuple):
    extent: AnyArray  # the span, in typical gaps
    log_local_gap: AnyArray  # after each point, in typical gaps
    unseen: AnyArray  # after each point: from 0 in an ordinary gap to 1 in a very long one


def previous(x: AnyArray, observed: AnyArray) -> AnyArray:
    """The last observed value before each point, of an x that rises from 0."""
    latest = x if known_true(observed) else running_max(zeroed(x, observed))
    return shifted(latest)


def _typical_and_long(
    gaps: AnyArray, gap_count: AnyArray, count: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """A long gap is the 90th percentile. In the typical gap, which is a mean, a far point or a
    season without data counts for no more than a few of those."""
    xp = namespace(gaps)
    place = gaps.shape[1] - gap_count + (9 * (gap_count - 1)) // 10
    long = xp.take_along_axis(xp.sort(gaps, axis=1, stable=False), place, axis=1)
    return xp.minimum(gaps, 4 * long).sum(axis=1, keepdims=True) / (count - 1), long


def _local_lines() -> np.ndarray:
    """For each number of stretches, the matrix that smooths their values."""
    matrices = np.zeros((_STRETCHES + 1, _STRETCHES, _STRETCHES))
    matrices[1, 0, 0] = 1
    for count in range(2, _STRETCHES + 1):
        distance = np.arange(count) - np.arange(count)[:, None]
        weight = np.exp(-((distance / _BANDWIDTH) ** 2) / 2)
        first, second = (np.sum(weight * distance**k, axis=1, keepdims=True) for k in (1, 2))
        weight *= second - first * distance
        matrices[count, :count, :count] = weight / weight.sum(axis=1, keepdims=True)
    return matrices


_SMOOTHERS = _local_lines()
# What a variance of 1 in the log gaps leaves in the trend's sum of squares, and in the residuals'.
_IN_TREND = np.maximum(np.sum(_SMOOTHERS**2, axis=(1, 2)) - 1, 1e-6)
_IN_RESIDUALS = np.array(
    [max(np.sum((np.eye(k) - x[:k, :k]) ** 2), 1e-6) for k, x in enumerate(_SMOOTHERS)]
)


def _trend(places: AnyArray, gap_count: AnyArray, stretches: AnyArray) -> AnyArray:
    """The smoothed log gap in each stretch of equally many distinct places. Gaps that only
    scatter, as random, clustered or interrupted ones do, have no trend."""
    xp, edge = namespace(places), np.arange(_STRETCHES + 1)
    edges, used = xp.minimum(edge, stretches) * gap_count // stretches, edge[1:] <= stretches
    mean_gaps = xp.diff(take(places, edges), axis=1) / xp.maximum(xp.diff(edges, axis=1), 1)
    logs = xp.log(xp.where(used, mean_gaps, 1))
    logs = used * (logs - logs.sum(axis=1, keepdims=True) / stretches)
    smoother, in_trend, in_residuals = (
        xp.asarray(x.astype(logs.dtype))[without_repeats(stretches)[:, 0]]
        for x in (_SMOOTHERS, _IN_TREND, _IN_RESIDUALS)
    )
    trend = (smoother @ logs[:, :, None])[:, :, 0]
    scatter = xp.sum((logs - trend) ** 2, axis=1, keepdims=True) / in_residuals[:, None]
    signal = xp.sum(trend**2, axis=1, keepdims=True) / in_trend[:, None]
    # Three places fit any line, and rounding gives even gaps a trend of its own.
    credit = xp.maximum(1 - (_DOUBT * scatter + 1e-4) / (signal + 1e-12), 0) * (stretches > 2)
    return (credit * trend).astype(logs.dtype)


def _detrended(
    trend: AnyArray, gaps: AnyArray, gap_count: AnyArray, count: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Divides the gaps by their trend. Returns the log of the typical gap near each one, the
    divided gaps, and the length of a long one among them."""
    xp, number = namespace(trend), np.arange(gaps.shape[1], dtype=np.int32)
    number, stretches = xp.minimum(number, gap_count - 1), xp.minimum(gap_count, _STRETCHES)
    along = ((number + 0.5) * stretches / gap_count - 0.5).astype(trend.dtype)
    left = xp.clip(xp.floor(along).astype(int), 0, xp.maximum(stretches - 2, 0))
    below, above = take(trend, left), take(trend, left + 1)
    log_local = below + (along - left).astype(trend.dtype) * (above - below)
    relative = gaps * xp.exp(-log_local)
    typical, long = _typical_and_long(relative, gap_count, count)
    return log_local + xp.log(typical), relative, long


def _distinct_places(position: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The observations' distinct places, padded with 1, and which points reach a new one."""
    xp = namespace(position, observed)
    if known_true((position[:, 1:] - position[:, :-1] >= _TIED) | ~observed[:, 1:]):
        ends_gap = observed & (position > 0)
    else:
        ends_gap = observed & (position - previous(position, observed) >= _TIED)
    if known_true(ends_gap[:, 1:]):
        return position, ends_gap
    return shifted(xp.sort(xp.where(ends_gap, position, 1), axis=1, stable=False)), ends_gap


def _unseen(gap: AnyArray, long: AnyArray) -> AnyArray:
    share = (gap / long - _UNSEEN_FROM) / (_UNSEEN_TO - _UNSEEN_FROM)
    return namespace(share).clip(share, 0, 1)


def _at_points(
    ends_gap: AnyArray, log_local: AnyArray, gaps: AnyArray, long: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """`log_local` and `_unseen`, of the gap that follows each point."""
    number = ends_gap.cumsum(axis=1)
    number = namespace(number).minimum(number, number[:, -1:] - 1)
    return take(log_local, number), _unseen(take(gaps, number), long)


def measure_spacing(
    position: AnyArray, observed: AnyArray, count: AnyArray, closing: AnyArray | None = None
) -> Spacing:
    """`closing` is a cycle's gap from the last observation back to the first."""
    xp, beyond = namespace(position, observed), (position < 0) | (position >= 1)
    places, ends_gap = _distinct_places(position, observed)
    gaps = xp.diff(places, axis=1, append=places[:, -1:])
    gap_count, longest = ends_gap.sum(axis=1, keepdims=True), gaps.max(axis=1, keepdims=True)
    typical, long = _typical_and_long(gaps, gap_count, count)
    log_local = unseen = xp.zeros_like(gaps[:1])
    if closing is None and known_true(longest < (1 + _EVEN) * typical):
        return Spacing(1 / typical, log_local, beyond.astype(gaps.dtype))

    trend = _trend(places, gap_count, xp.minimum(gap_count, _STRETCHES))
    has_trend = (trend != 0).any(axis=1)
    if not known_true(~has_trend):
        plain = log_local + xp.log(typical), gaps, long
        given = trend, gaps, gap_count, count
        log_local, gaps, long = where_needed(has_trend, _detrended, given, plain)
        log_local = log_local - xp.log(typical)

    # Both are 0 in most curves, which are spared the way back from gaps to points.
    needed = has_trend | (longest > _UNSEEN_FROM * long)[:, 0]
    if not known_true(~needed):
        of_gaps, zeros = (log_local, gaps, long), (xp.zeros_like(gaps), xp.zeros_like(gaps))
        log_local, unseen = where_needed(needed, _at_points, (ends_gap, *of_gaps), zeros)
    outside = 1 if closing is None else _unseen(closing, long)
    return Spacing(1 / typical, log_local, xp.where(beyond, outside, unseen))
