"""What the spacing of the observations says before any y is seen: the unit of t, where the curve
was sampled densely, and where it was not sampled at all.

Positions run from 0 at the first observation to 1 at the last, sorted, and shaped (curves or 1, n).
"""

from typing import NamedTuple

import numpy as np

from bassjax.support.arrays import (
    AnyArray,
    known_true,
    masked,
    namespace,
    running_max,
    shifted,
    take,
    where_needed,
    without_repeats,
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
    xp = namespace(x, observed)
    latest = x if known_true(observed) else running_max(xp.where(observed, x, 0))
    return shifted(latest)


def _typical_and_long(gaps: AnyArray, ties: AnyArray, count: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A long gap is the 90th percentile. In the typical gap, which is a mean, a far point or a
    season without data counts for no more than a few of those."""
    xp = namespace(gaps)
    place = ties + (9 * (gaps.shape[1] - ties - 1)) // 10
    long = xp.take_along_axis(xp.sort(gaps, axis=1), place, axis=1)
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
    trend: AnyArray, number: AnyArray, next_gap: AnyArray, ends_gap: AnyArray, count: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The log of the local gap after each point, the gap there over that, and a long one of those.
    `number` says which of the distinct gaps follows each point."""
    xp, gap_count = namespace(trend), ends_gap.sum(axis=1, keepdims=True)
    stretches = xp.minimum(gap_count, _STRETCHES)
    along = ((number + 0.5) * stretches / gap_count - 0.5).astype(trend.dtype)
    left = xp.clip(xp.floor(along).astype(int), 0, xp.maximum(stretches - 2, 0))
    below, above = take(trend, left), take(trend, left + 1)
    log_local = below + (along - left).astype(trend.dtype) * (above - below)
    next_gap = next_gap * xp.exp(-log_local)
    relative = shifted(next_gap) * ends_gap
    typical, long = _typical_and_long(relative, relative.shape[1] - gap_count, count)
    return log_local + xp.log(typical), next_gap, long


def measure_spacing(
    position: AnyArray, observed: AnyArray, count: AnyArray, closing: AnyArray | None = None
) -> Spacing:
    """`closing` is a cycle's gap from the last observation back to the first."""
    xp, beyond = namespace(position, observed), (position < 0) | (position >= 1)
    gaps = masked(position - previous(position, observed), observed, 0)
    ends_gap, zeros = gaps >= _TIED, xp.zeros((1, gaps.shape[1]), gaps.dtype)
    ties = gaps.shape[1] - ends_gap.sum(axis=1, keepdims=True)
    typical, long = _typical_and_long(gaps, ties, count)
    even = (xp.abs(gaps - typical) < _EVEN * typical).sum(axis=1, keepdims=True) == count - 1
    if closing is None and known_true(even):
        return Spacing(1 / typical, zeros, beyond.astype(gaps.dtype))

    # The distinct places of the observations, and which of their gaps follows each point.
    gap_count, places = gaps.shape[1] - ties, position
    if not known_true(ends_gap[:, 1:]):
        places = shifted(xp.sort(xp.where(ends_gap, position, 2.0), axis=1))
    number = xp.minimum(ends_gap.cumsum(axis=1), gap_count - 1)
    trend = _trend(places, gap_count, xp.minimum(gap_count, _STRETCHES))
    log_local, next_gap = zeros, take(xp.diff(places, axis=1), number)
    if not known_true(trend == 0):
        given = trend, number, next_gap, ends_gap, count
        plain = zeros + xp.log(typical), next_gap, long
        log_local, next_gap, long = where_needed((trend != 0).any(axis=1), _detrended, given, plain)
        log_local = log_local - xp.log(typical)

    if closing is not None:
        next_gap = xp.where(beyond, closing, next_gap)
    unseen = xp.clip((next_gap / long - _UNSEEN_FROM) / (_UNSEEN_TO - _UNSEEN_FROM), 0, 1)
    return Spacing(
        1 / typical, log_local, xp.where(beyond, 1, unseen) if closing is None else unseen
    )
