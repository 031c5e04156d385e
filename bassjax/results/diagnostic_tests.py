"""Tests on the data and the residuals, beyond the fit's own checks.

They run in NumPy on the host, or under a trace on a card. Tests give p-values, which err towards
silence; a plain yes is 0.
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
    ordered, last = (
        xp.sort(x, axis=1, stable=False),
        xp.maximum(xp.sum(~xp.isnan(x), axis=1) - 1, 0),
    )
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
    """Of the bulk of the residuals, from 0 to 1, so that a few outliers on one side count little.
    It is 1 where the data piles up at its limit, as zeros do."""
    xp = namespace(sample)
    low, middle, high = quantiles(sample.residual, 0.15, 0.5, 0.85)
    least, lower, upper, most = quantiles(sample.y, 0, 0.4, 0.6, 1)
    piled = (least == lower) | (upper == most)
    return xp.where(piled, 1, xp.abs(high + low - 2 * middle) / (high - low))
