"""Where each point lies in a cycle, and how many harmonics each curve's seasons get.

A fit's cost grows as the square of the harmonics. So a curve gets more than a dozen only if its
sampling resolves them and its periodogram shows them.
"""

from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from bassjax.model.spec import USUAL_HARMONICS, Spec
from bassjax.support.arrays import (
    AnyArray,
    changes,
    is_traced,
    masked,
    namespace,
    some_curves,
    take,
    without_repeats,
)

_FLOAT32_PHASES = 1 << 14
_ON_A_LATTICE = 0.9


def season_lengths(spec: Spec, repeat: AnyArray | None) -> list[AnyArray]:
    """Each is (curves or 1, 1)."""
    return [np.full((1, 1), x.length) for x in spec.seasons] if repeat is None else [repeat]


def clock_time(
    spec: Spec, t: AnyArray, length: AnyArray, in_months: bool = False
) -> tuple[AnyArray, AnyArray | None]:
    """The time in which the pattern repeats, and its speed in t if that is not 1."""
    if spec.calendar is None:
        return t, None
    return spec.calendar.in_equal_months(t) if in_months else (spec.calendar.local(t, length), None)


def turns(t: AnyArray, observed: AnyArray, length: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The first observed t, and how far round from it each point is, from 0 to 1."""
    first = masked(t, observed, np.inf).min(axis=1, keepdims=True)
    share = (t - first) / length % 1
    if share.dtype == np.float32 and is_traced(share):
        # Rounding must not split points of one phase into clusters.
        share += lax.stop_gradient((share * _FLOAT32_PHASES).round() / _FLOAT32_PHASES - share)
    return first, share - (share > 1 - 1e-9) * share


def lattice(phase: AnyArray, observed: AnyArray, most: int) -> AnyArray:
    """The number of evenly spaced phases on which the observations fall, up to `most`."""
    xp, counts = namespace(phase, observed), np.arange(1, most, dtype=np.int32)
    angles = phase[..., None] * counts.astype(phase.dtype)
    share = (observed / observed.sum(axis=-1, keepdims=True)).astype(phase.dtype)[..., None, :]
    alike = ((share @ xp.cos(angles)) ** 2 + (share @ xp.sin(angles)) ** 2)[..., 0, :]
    return xp.where(alike > _ON_A_LATTICE**2, counts, most).min(axis=-1)


Table: TypeAlias = Float[Any, "#curves n"]
Counts = Int[np.ndarray, " #curves"]
LADDER = np.array([2, 3, 6, USUAL_HARMONICS, 24, 48, 84])  # so that curves share compiled code
MOST_HARMONICS = int(LADDER[-1])
_CLEAR = 3.0  # a z score
_SAME_FREQUENCY = 0.25  # in cycles per season
_POINTS_AT_ONCE = 1 << 18


def own_orders(spec: Spec, i: int, count: int) -> Bool[np.ndarray, " count"]:
    """A frequency that two seasons have, as a week has a day's, belongs to the shorter."""
    orders, own, length = np.arange(1, count + 1), np.ones(count, bool), spec.seasons[i].length
    for other in spec.seasons:
        if length and other.length and other.length < length:
            ratio = length / other.length
            own &= np.abs(orders - ratio * np.maximum(np.rint(orders / ratio), 1)) > _SAME_FREQUENCY
    return own


def _rounded_up(count: AnyArray) -> Counts:
    return LADDER[np.searchsorted(LADDER[:-1], count)]


def _shown(cycles: Table, rises: Table, most: Counts, own: Bool[np.ndarray, " orders"]) -> Counts:
    """The highest rung whose harmonics have more power than the frequencies between them.
    Differences of y remove the trend, and dividing by the frequency undoes their gain."""
    half_step = np.exp(1j * np.pi * np.nan_to_num(cycles))
    wave, count = half_step ** (2 * USUAL_HARMONICS), np.full(len(rises), USUAL_HARMONICS)
    for low, high in pairwise(LADDER):
        if low < USUAL_HARMONICS or low >= most.max():
            continue
        power, terms = np.zeros((2, len(rises))), np.zeros(len(most))
        for order in range(low + 1, high + 1):
            counted = own[order - 1] & (order <= most)
            for between_or_on in power:
                wave = wave * half_step
                between_or_on += counted * np.abs(np.vecdot(wave, rises) / order) ** 2
            terms += counted
        z = np.log(power[1] / power[0]) * np.sqrt(terms / 2)
        count = np.where(z > _CLEAR, high, count)
    return count


def _counts(spec: Spec, t: Table, y: Table | None, repeat: Table | None) -> np.ndarray:
    observed = np.isfinite(t) if y is None else without_repeats(np.isfinite(t + y))
    if not np.all(t[:, 1:] >= t[:, :-1]):
        order = np.argsort(t, axis=1)
        t, observed, y = take(t, order), take(observed, order), y if y is None else take(y, order)
    gaps = changes(t, observed)
    ordered, positive = np.sort(gaps, axis=1), np.sum(gaps > 0, axis=1, keepdims=True)
    median_gap, counts = take(ordered, -1 - positive // 2), []
    for i, length in enumerate(season_lengths(spec, repeat)):
        time = clock_time(spec, t, length, spec.seasons[i].in_months)[0]
        phase = np.nan_to_num(2 * np.pi * turns(time, observed, length)[1])
        count = _rounded_up(lattice(np.asarray(phase), observed, 2 * USUAL_HARMONICS) // 2)
        resolved = np.nan_to_num(np.ravel(length / median_gap) / 2 + 0.01, posinf=0)
        most = np.minimum(resolved, MOST_HARMONICS).astype(int) * (count == USUAL_HARMONICS)
        finest = np.maximum(_rounded_up(most), count)
        if y is not None and most.max() > USUAL_HARMONICS:
            cycles = (time - gaps / 2) / length
            own = own_orders(spec, i, MOST_HARMONICS)
            shown = _shown(cycles, changes(y, observed), most, own)
            # In under two seasons, a periodogram cannot tell a pattern from a trend.
            repeats = gaps.sum(axis=1) >= 1.9 * length[:, 0]
            shown = np.where(repeats, shown, 2 * USUAL_HARMONICS if spec.flat_terms == 1 else 0)
            finest = np.maximum(np.minimum(finest, shown), np.minimum(count, USUAL_HARMONICS))
            finest = np.where(count < USUAL_HARMONICS, count, finest)
        counts.append(finest)
    return np.stack(np.broadcast_arrays(*counts), axis=1)


def harmonics_needed(
    spec: Spec, t: Table, y: Table | None, repeat: Table | None
) -> Int[np.ndarray, "curves seasons"]:
    """y is NaN where it was not observed. Without any, all that the sampling resolves."""
    step, counts = max(_POINTS_AT_ONCE // t.shape[1], 1), []
    for start in range(0, len(t), step):
        times, values, lengths = some_curves((t, y, repeat), slice(start, start + step))
        lengths = lengths if lengths is None else without_repeats(lengths[:, :1])
        with np.errstate(all="ignore"):
            found = _counts(spec, np.asarray(without_repeats(times), float), values, lengths)
        counts.append(np.broadcast_to(found, (len(times), len(spec.seasons))))
    return np.concatenate(counts)
