"""Tests for single points that stand apart: a huge spike, or an end that decides the slope.

Each sets a point against its neighbours and not against the fit, which such a point bends.
"""

import numpy as np

from bassjax.results.diagnostic_tests import PerCurve, Sample, Table, normal_tail, quantiles
from bassjax.support.arrays import AnyArray, namespace

_HUGE = 9.0  # times the size that a tenth of the points exceed, which is 2 sds of Gaussian noise
_SHOULDER = 0.2  # a true peak lifts its two neighbours by more than this share of its height
_LINE_POINTS = (4, 8)  # the longer line is surer, where the curve is straight for that far
END_POINTS = _LINE_POINTS[-1] + 1
_LEAST_SUSPECT = 3.0  # no smaller z score can end in a warning
# What an end's z score is reduced by: where the fit is smooth up to it, and where it is lively.
_DOUBT = (0.7, 4.0)
_GAUSSIAN_FAR = 2.33  # the size that 2% of normal variates exceed


def spike(sample: Sample) -> PerCurve:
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
    huge = (height > _HUGE * usual) & (shoulders < _SHOULDER * height)
    return 1.0 - (huge & near & (sample.n >= 12))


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
