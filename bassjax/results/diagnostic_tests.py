"""Tests on the data and the residuals, beyond the fit's own checks.

This is NumPy on the host. Tests give p-values, which err towards silence; a plain yes is 0.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Table = Float[np.ndarray, "curves n"]
PerCurve = Float[np.ndarray, " curves"]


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
        return np.sum(~np.isnan(self.t), axis=1)

    def mirrored(self) -> "Sample":
        order = np.argsort(-self.t, axis=1, kind="stable")
        return Sample._make(np.take_along_axis(x, order, 1) for x in self._replace(t=-self.t))


def normal_tail(z: PerCurve) -> PerCurve:
    return np.array([math.erfc(x / math.sqrt(2)) / 2 if x > 0 else 1.0 for x in z.tolist()])


def _mean(x: Table) -> PerCurve:
    return np.nansum(x, axis=1) / np.sum(~np.isnan(x), axis=1)


def quantiles(x: Table, *shares: float) -> list[PerCurve]:
    """`np.nanquantile` loops over the curves in Python."""
    ordered, last = np.sort(x, axis=1), np.maximum(np.sum(~np.isnan(x), axis=1) - 1, 0)
    return [ordered[np.arange(len(x)), np.rint(share * last).astype(int)] for share in shares]


def _differences(sample: Sample, order: int) -> Table:
    """Divided differences, each over the sd that the noise gives it. NaN across ties."""
    count = sample.t.shape[1] - order
    t, y, sd = (
        [x[:, k : k + count] for k in range(order + 1)]
        for x in (sample.t, sample.y, sample.noise_sd)
    )
    width = t[-1] - t[0]
    weights = [1 / math.prod((a - b) / width for b in t if b is not a) for a in t]
    total = sum(w * (value - y[0]) for w, value in zip(weights, y, strict=True))
    return total / np.sqrt(sum((w * s) ** 2 for w, s in zip(weights, sd, strict=True)))


def _by_time_and_value(sample: Sample) -> tuple[Sample, np.ndarray]:
    """The sample with equal rows side by side, and which rows repeat the one before."""
    order = np.lexsort((sample.y, sample.t), axis=1)
    ordered = Sample._make(np.take_along_axis(x, order, 1) for x in sample)
    same = (np.diff(ordered.t, axis=1) == 0) & (np.diff(ordered.y, axis=1) == 0)
    return ordered, np.pad(same, ((0, 0), (1, 0)))


def repeated_rows(sample: Sample) -> PerCurve:
    """Equal in t and y, in numbers that matter, and more than coarse rounding would explain."""
    ordered, repeat = _by_time_and_value(sample)
    steps = np.diff(np.sort(sample.y, axis=1), axis=1)
    finest = np.fmin.reduce(np.where(steps > 1e-12, steps, np.nan), axis=1)
    change = np.where(np.diff(ordered.t, axis=1) > 0, np.abs(np.diff(ordered.y, axis=1)), np.nan)
    tied = np.sum(np.diff(ordered.t, axis=1) == 0, axis=1)
    by_chance = tied * np.minimum(4 * finest / quantiles(change, 0.25)[0], 1)
    return 1.0 - (repeat.sum(axis=1) >= np.maximum(3, sample.n / 10) + by_chance)


def lack_of_fit(sample: Sample) -> PerCurve:
    """The F test of the residuals' means at each t against the scatter of replicates."""
    ordered, repeat = _by_time_and_value(sample)
    z = np.where(repeat, np.nan, ordered.residual / ordered.noise_sd)
    place = np.cumsum(np.diff(ordered.t, axis=1, prepend=np.nan) != 0).reshape(z.shape) - 1
    seen = ~np.isnan(z)
    sizes, sums = (np.bincount(place[seen], x, z.size)[place] for x in (None, z[seen]))
    means, places = sums / sizes, np.nansum(np.where(seen, 1 / sizes, 0), axis=1)
    spare = seen.sum(axis=1) - places
    between = np.nansum(np.where(seen, means**2, 0), axis=1) / places
    root = np.cbrt(between / (np.nansum((z - means) ** 2, axis=1) / spare) / 1.5)
    a, b = 2 / (9 * places), 2 / (9 * spare)  # Paulson's normal approximation
    return normal_tail(
        np.where(spare > 2.5, ((1 - b) * root - 1 + a) / np.sqrt(a + b * root**2), 0)
    )


def _lag_one(x: Table) -> PerCurve:
    return np.nansum(x[:, 1:] * x[:, :-1], axis=1) / np.nansum(x**2, axis=1)


def runs_of_residuals(sample: Sample) -> PerCurve:
    """A fit absorbs most of a correlation in the noise. What stays this strong is misfit."""
    return 1.0 - (_lag_one(sample.residual / sample.noise_sd) > 0.5)


def unseen_noise(sample: Sample) -> PerCurve:
    """The fourth differences of noise change sign four times in five. Those of signal do not."""
    signs = np.sign(_differences(sample, 4))
    pairs = signs[:, 1:] * signs[:, :-1]
    return normal_tail((_mean(pairs) - 0.1) * np.sqrt(np.sum(~np.isnan(pairs), axis=1)))


def drifts(sample: Sample) -> PerCurve:
    """Residuals that follow each other in time, though not in phase, are alike."""
    return normal_tail((_lag_one(sample.residual / sample.noise_sd) - 0.15) * np.sqrt(sample.n))


def wrong_yerr(sample: Sample, either_way: bool = True) -> PerCurve:
    """Signal enters differences too, so they must be large nearly everywhere, and alternate."""
    differences = _differences(sample, 3)
    tied = np.diff(sample.t, axis=1) == 0
    if tied.any():
        pair_sd = np.hypot(sample.noise_sd[:, 1:], sample.noise_sd[:, :-1])
        replicates = np.where(tied, np.diff(sample.y, axis=1) / pair_sd, np.nan)
        differences = np.hstack([differences, replicates])
    count = np.sum(~np.isnan(differences), axis=1)
    log_ratio = np.log(quantiles(np.abs(differences), 0.5)[0] / 0.6745)
    signs = np.sign(differences)
    is_noise = (log_ratio < 0) | (_mean(signs[:, 1:] * signs[:, :-1]) < -0.3)
    # A median's log has an sd of about 1.4/√count. Being a little off does no harm.
    z = (np.abs(log_ratio) - 0.15) * np.sqrt(count) / 1.4
    return normal_tail(
        np.where(is_noise & (log_ratio > (-12 if either_way else 0)) & (count >= 12), z, 0)
    )


def never_negative(sample: Sample) -> PerCurve:
    """The chance that noise about this fit takes no value below zero."""
    z = (sample.y - sample.residual) / sample.noise_sd
    # The logistic curve nearest to the normal's, whose longer tails err towards silence.
    return np.exp(-np.nansum(np.logaddexp(0, -1.7 * z), axis=1))


def skew(sample: Sample) -> PerCurve:
    """Of the bulk of the residuals, from 0 to 1, so that a few outliers on one side count little.
    It is 1 where the data piles up at its limit, as zeros do."""
    low, middle, high = quantiles(sample.residual, 0.15, 0.5, 0.85)
    least, lower, upper, most = quantiles(sample.y, 0, 0.4, 0.6, 1)
    piled = (least == lower) | (upper == most)
    return np.where(piled, 1, np.abs(high + low - 2 * middle) / (high - low))
