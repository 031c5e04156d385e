"""Tests on the data and the residuals, beyond the fit's own checks.

They run in NumPy on the host, or under a trace on a card. Tests give p-values, which err towards
silence; a plain yes is 0.

Each sets a point against its neighbours and not against the fit, which such a point bends.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from bassjax.support.arrays import AnyArray, extremes, is_traced, known_true, namespace, take

Table = Float[AnyArray, "curves n"]
PerCurve = Float[AnyArray, " curves"]


class Sample(NamedTuple):
    """Some curves' observations, sorted by t, with NaN after the last."""

    t: Table
    y: Table
    residual: Table
    noise_sd: Table
    leverage: Table
    step: Table  # what one count more would add to y; 0 for other values

    @property
    def n(self) -> PerCurve:
        return (self.t == self.t).sum(axis=1)

    def mirrored(self) -> "Sample":
        return self._replace(t=-self.t).in_order()

    def in_order(self) -> "Sample":
        if known_true(self.t[:, 1:] >= self.t[:, :-1]):
            return self
        order = namespace(self).argsort(self.t, axis=1, stable=True)
        return Sample._make(take(x, order) for x in self)


def normal_tail(z: PerCurve) -> PerCurve:
    if is_traced(z):
        return jnp.where(z > 0, lax.erfc(jnp.asarray(z) / math.sqrt(2)) / 2, 1.0)
    return np.array([math.erfc(x / math.sqrt(2)) / 2 if x > 0 else 1.0 for x in z.tolist()])


def _mean(x: Table) -> PerCurve:
    xp = namespace(x)
    return xp.nansum(x, axis=1) / xp.sum(~xp.isnan(x), axis=1)


def quantiles(x: Table, *shares: float) -> list[PerCurve]:
    """`np.nanquantile` loops over the curves in Python."""
    xp = namespace(x)
    ordered = xp.sort(x, axis=1, stable=False)
    last = xp.maximum(xp.sum(~xp.isnan(x), axis=1) - 1, 0)
    return [ordered[xp.arange(len(x)), xp.rint(share * last).astype(int)] for share in shares]


def _differences(sample: Sample, order: int) -> Table:
    """Divided differences, each over the sd that the noise gives it. NaN across ties."""
    xp = namespace(sample)
    count = sample.t.shape[1] - order
    t, y, sd = (
        [x[:, k : k + count] for k in range(order + 1)]
        for x in (sample.t, sample.y, sample.noise_sd)
    )
    width = t[-1] - t[0]
    weights = [1 / math.prod((a - b) / width for b in t if b is not a) for a in t]
    total = sum(w * (value - y[0]) for w, value in zip(weights, y, strict=True))
    return total / xp.sqrt(sum((w * s) ** 2 for w, s in zip(weights, sd, strict=True)))


def _by_time_and_value(sample: Sample) -> tuple[Sample, AnyArray]:
    """The sample with equal rows side by side, and which rows repeat the one before."""
    xp = namespace(sample)
    order = xp.lexsort((sample.y, sample.t), axis=1)
    ordered = Sample._make(xp.take_along_axis(x, order, 1) for x in sample)
    same = (xp.diff(ordered.t, axis=1) == 0) & (xp.diff(ordered.y, axis=1) == 0)
    return ordered, xp.pad(same, ((0, 0), (1, 0)))


def repeated_rows(sample: Sample) -> PerCurve:
    """Equal in t and y, in numbers that matter, and more than coarse rounding would explain."""
    xp = namespace(sample)
    ordered, repeat = _by_time_and_value(sample)
    steps = xp.diff(xp.sort(sample.y, axis=1, stable=False), axis=1)
    finest = extremes(xp.where(steps > 1e-12, steps, np.nan))[0]
    change = xp.where(xp.diff(ordered.t, axis=1) > 0, xp.abs(xp.diff(ordered.y, axis=1)), np.nan)
    tied = xp.sum(xp.diff(ordered.t, axis=1) == 0, axis=1)
    by_chance = tied * xp.minimum(4 * finest / quantiles(change, 0.25)[0], 1)
    return 1.0 - (repeat.sum(axis=1) >= xp.maximum(3, sample.n / 10) + by_chance)


def lack_of_fit(sample: Sample) -> PerCurve:
    """The F test of the residuals' means at each t against the scatter of replicates."""
    xp = namespace(sample)
    ordered, repeat = _by_time_and_value(sample)
    z = xp.where(repeat, np.nan, ordered.residual / ordered.noise_sd)
    place = xp.cumsum(xp.diff(ordered.t, axis=1, prepend=np.nan) != 0).reshape(z.shape) - 1
    seen = ~xp.isnan(z)
    bins = {"length" if is_traced(z) else "minlength": z.size}
    counted = (xp.where(seen, x, 0).ravel() for x in (1.0, z))
    sizes, sums = (xp.bincount(place.ravel(), x, **bins)[place] for x in counted)
    means, places = sums / sizes, xp.nansum(xp.where(seen, 1 / sizes, 0), axis=1)
    spare = seen.sum(axis=1) - places
    between = xp.nansum(xp.where(seen, means**2, 0), axis=1) / places
    root = xp.cbrt(between / (xp.nansum((z - means) ** 2, axis=1) / spare) / 1.5)
    a, b = 2 / (9 * places), 2 / (9 * spare)  # Paulson's normal approximation
    return normal_tail(
        xp.where(spare > 2.5, ((1 - b) * root - 1 + a) / xp.sqrt(a + b * root**2), 0)
    )


def _lag_one(x: Table) -> PerCurve:
    xp = namespace(x)
    return xp.nansum(x[:, 1:] * x[:, :-1], axis=1) / xp.nansum(x**2, axis=1)


def runs_of_residuals(sample: Sample) -> PerCurve:
    """A fit absorbs most of a correlation in the noise. What stays this strong is misfit."""
    return 1.0 - (_lag_one(sample.residual / sample.noise_sd) > 0.5)


def unseen_noise(sample: Sample) -> PerCurve:
    """The fourth differences of noise change sign four times in five. Those of signal do not."""
    xp = namespace(sample)
    signs = xp.sign(_differences(sample, 4))
    pairs = signs[:, 1:] * signs[:, :-1]
    return normal_tail((_mean(pairs) - 0.1) * xp.sqrt(xp.sum(~xp.isnan(pairs), axis=1)))


def drifts(sample: Sample) -> PerCurve:
    """Residuals that follow each other in time, though not in phase, are alike."""
    xp = namespace(sample)
    return normal_tail((_lag_one(sample.residual / sample.noise_sd) - 0.15) * xp.sqrt(sample.n))


def wrong_yerr(sample: Sample, either_way: bool = True) -> PerCurve:
    """Signal enters differences too, so they must be large nearly everywhere, and alternate."""
    xp = namespace(sample)
    differences = _differences(sample, 3)
    tied = xp.diff(sample.t, axis=1) == 0
    if not known_true(~tied):
        pair_sd = xp.hypot(sample.noise_sd[:, 1:], sample.noise_sd[:, :-1])
        replicates = xp.where(tied, xp.diff(sample.y, axis=1) / pair_sd, np.nan)
        differences = xp.hstack([differences, replicates])
    count = xp.sum(~xp.isnan(differences), axis=1)
    log_ratio = xp.log(quantiles(xp.abs(differences), 0.5)[0] / 0.6745)
    signs = xp.sign(differences)
    is_noise = (log_ratio < 0) | (_mean(signs[:, 1:] * signs[:, :-1]) < -0.3)
    # A median's log has an sd of about 1.4/√count. Being a little off does no harm.
    z = (xp.abs(log_ratio) - 0.15) * xp.sqrt(count) / 1.4
    return normal_tail(
        xp.where(is_noise & (log_ratio > (-12 if either_way else 0)) & (count >= 12), z, 0)
    )


def never_negative(sample: Sample) -> PerCurve:
    """The chance that noise about this fit takes no value below zero."""
    xp = namespace(sample)
    z = (sample.y - sample.residual) / sample.noise_sd
    # The logistic curve nearest to the normal's, whose longer tails err towards silence.
    return xp.exp(-xp.nansum(xp.logaddexp(0, -1.7 * z), axis=1))


def skew(sample: Sample) -> PerCurve:
    """The skew of the residuals' bulk, from 0 to 1, so that a few outliers on one side count
    little. It is 1 where the data piles up at its limit, as zeros do."""
    xp = namespace(sample)
    low, middle, high = quantiles(sample.residual, 0.15, 0.5, 0.85)
    least, lower, upper, most = quantiles(sample.y, 0, 0.4, 0.6, 1)
    piled = (least == lower) | (upper == most)
    return xp.where(piled, 1, xp.abs(high + low - 2 * middle) / (high - low))


_HUGE = 9.0  # times the size that a tenth of the points exceed, which is 2 sds of Gaussian noise
_SHOULDER = 0.2  # a true peak lifts its two neighbours by more than this share of its height
# In the units of `_HUGE`: a point that is worth a robust fit, and shoulders that noise could give.
_LARGE, _NOISY_SHOULDER = 2.0, 1.5
_LINE_POINTS = (4, 8)  # the longer line is surer, where the curve is straight for that far
END_POINTS = _LINE_POINTS[-1] + 1
_LEAST_SUSPECT = 3.0  # no smaller z score can end in a warning
# What an end's z score is reduced by: where the fit is smooth up to it, and where it is lively.
_DOUBT = (0.7, 4.0)
_GAUSSIAN_FAR = 2.33  # the size that 2% of normal variates exceed


def likeliest_spike(sample: Sample) -> tuple[AnyArray, PerCurve, PerCurve]:
    """The place of the point that stands furthest clear of both neighbours, and how far, over the
    size that a tenth of the points exceed; and the share of that by which it lifts them."""
    xp = namespace(sample)
    t, y, curves = sample.t, sample.y, xp.arange(len(sample.t))
    before, after = t[:, 1:-1] - t[:, :-2], t[:, 2:] - t[:, 1:-1]
    share = xp.nan_to_num(before / (before + after), nan=0.5)
    sd = xp.hypot(sample.noise_sd[:, :-2], sample.noise_sd[:, 2:])
    off = y[:, 1:-1] - (1 - share) * y[:, :-2] - share * y[:, 2:]
    steps = xp.diff(y, axis=1)
    clear = xp.fmax(
        xp.minimum(steps[:, :-1], -steps[:, 1:]), xp.minimum(-steps[:, :-1], steps[:, 1:])
    )
    clear = xp.where(clear > _HUGE * sample.step[:, 1:-1], clear, 0)
    place = xp.nan_to_num(clear / sd).argmax(axis=1)
    height, rest = clear[curves, place], xp.abs(off / sd)
    rest = xp.where(xp.abs(xp.arange(rest.shape[1]) - place[:, None]) <= 1, np.nan, rest)
    # Equal values, such as zeros, say nothing of how far the others stray.
    equal = xp.abs(off) <= xp.maximum(sample.step[:, 1:-1] / 4, 1e-12)
    usual = xp.nan_to_num(quantiles(xp.where(equal, np.nan, rest), 0.9)[0]) * sd[curves, place]

    rises = xp.nan_to_num(xp.pad(steps, ((0, 0), (1, 1))))
    shoulders = xp.sign(off[curves, place]) * (rises[curves, place] - rises[curves, place + 3])
    # A peak in a long gap has no neighbours to lift.
    near = xp.minimum(before, after)[curves, place] <= 1.5 * (xp.nanmax(t, 1) - t[:, 0]) / sample.n
    stands_out = near & (sample.n >= 12) & (height > 0)
    return place + 1, xp.where(stands_out, height / usual, 0), shoulders / height


def spike(sample: Sample) -> PerCurve:
    """0 for a huge one, and a half for a smaller one that the fit has followed."""
    xp, (place, size, shoulders) = namespace(sample), likeliest_spike(sample)
    followed = sample.leverage[xp.arange(len(place)), place] > 0.5
    doubtful = followed & (size > _LARGE) & (shoulders * size < _NOISY_SHOULDER)
    return xp.where((size > _HUGE) & (shoulders < _SHOULDER), 0, xp.where(doubtful, 0.5, 1.0))


def _off_line(t: Table, y: Table, sd: Table) -> tuple[PerCurve, PerCurve]:
    """How far the first point is from the line through the others, and that in sds if they lie on
    it. A curve that truly turns so fast at its end shows some of that in the next points."""
    xp = namespace(y)
    w, spare = sd[:, 1:] ** -2.0, t.shape[1] - 3
    mass = w.sum(axis=1)
    t, y = (x - (xp.vecdot(w, x[:, 1:]) / mass)[:, None] for x in (t, y))
    moments = w * t[:, 1:]
    spread = xp.vecdot(moments, t[:, 1:])
    off = y - t * (xp.vecdot(moments, y[:, 1:]) / spread)[:, None]
    bend = xp.vecdot(w, off[:, 1:] ** 2) / spare
    z = xp.abs(off[:, 0]) / xp.sqrt(sd[:, 0] ** 2 + 1 / mass + t[:, 0] ** 2 / spread)
    return xp.abs(off[:, 0]), xp.where(bend < 6, z / xp.sqrt(1 + bend / 4), 0)


def stands_off(t: Table, y: Table, sd: Table) -> AnyArray:
    """A screen for `lone_end`, which needs only the `END_POINTS` nearest an end, in any units."""
    xp = namespace(y)
    t, y, sd = (t - t[:, :1]) / (t[:, 4:5] - t[:, :1]), y / sd[:, :1], sd / sd[:, :1]
    scores = [_off_line(*(x[:, : count + 1] for x in (t, y, sd)))[1] for count in _LINE_POINTS]
    return xp.fmax(*scores) > _LEAST_SUSPECT


def _lone_first(sample: Sample) -> PerCurve:
    xp = namespace(sample)
    t, largest = sample.t, xp.zeros(len(sample.t))
    for count in (x for x in _LINE_POINTS if x < t.shape[1]):
        off, z = _off_line(*(x[:, : count + 1] for x in (t, sample.y, sample.noise_sd)))
        followed = xp.abs(sample.residual[:, 0]) < off / 2
        largest = xp.fmax(largest, xp.where(followed & (off > 2 * sample.step[:, 0]), z, 0))
    near = t[:, 1] - t[:, 0] < (t[:, 4] - t[:, 1]) / 2
    return xp.where(near & (sample.leverage[:, 4] < 0.7) & (sample.n >= 12), largest, 0)


def lone_end(sample: Sample) -> PerCurve:
    xp = namespace(sample)
    # Decays and doses start quickly, and a short curve cannot tell that from an outlier.
    mirrored = sample.mirrored()
    first, last = _lone_first(sample) * (sample.n >= 24), _lone_first(mirrored)
    smooth = (quantiles(sample.leverage, 0.5)[0] < 0.2) & (mirrored.leverage[:, 4] < 0.4)
    # Skewed noise has far points everywhere.
    far = quantiles(xp.abs(sample.residual / sample.noise_sd), 0.98)[0]
    last /= xp.fmax(far / _GAUSSIAN_FAR, 1) ** 2
    return normal_tail(xp.fmax(first - _DOUBT[1], last - xp.where(smooth, *_DOUBT)))
