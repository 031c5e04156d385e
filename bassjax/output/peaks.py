"""Every real peak: a maximum whose prominence is clear of the posterior's sd.

The fit flattens low, narrow peaks, so they are found and measured on a sharpened one. That fixes a
few places on each peak. To first order every measure of it is then linear in the curve at those
places, so a few draws there give its sd.
"""

from itertools import pairwise
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bassjax.data.standardise import fitted_extent, folded
from bassjax.data.time_axis import TimeAxis
from bassjax.model.assembly import model_of
from bassjax.options.settings import tail_of
from bassjax.posterior.paths import AskDeviations
from bassjax.posterior.undersmoothing import AskSharpened
from bassjax.results.asking import ask
from bassjax.results.fits import Fits
from bassjax.results.prediction import predict
from bassjax.results.scales import ScaleName, link_for
from bassjax.support.arrays import is_traced, on_host
from bassjax.support.combining import false_discovery_rates

MEASURES = ("t", "height", "prominence", "width", "area")
# The chance of a false peak in the fit itself, and the false discovery rate in the sharpened one.
# That is lower, since sharpening has picked the noise's own highest bumps.
_FALSE_IN_FIT, _FALSE_IF_SHARPENED = 0.05, 0.002
_REACH = 6  # in half-widths, beyond which a foot is not looked for
_AROUND_TOP = 0.1  # of the width, over which the top's slope and curvature are taken
_LEAST_BEND = 1e-6
_EVEN_POINTS, _AREA_POINTS = 256, 9
_VALUES_AT_ONCE = 1 << 19
Line = Float[np.ndarray, " points"]


class _Outline(NamedTuple):
    """Each but the last is a time."""

    top: float
    base: float  # the higher of the lowest points on the way to a higher peak, or to an end
    rise: float  # where the curve passes half the prominence
    fall: float
    left: float  # the feet
    right: float
    area: float


def _feet(t: Line, mean: Line, sd: Line, top: int) -> tuple[int, int]:
    """Where the curve comes within its sd of the straight line that touches it on both sides."""
    above = mean
    for _ in range(3):
        left, right = np.argmin(above[:top]), top + 1 + np.argmin(above[top + 1 :])
        above = (
            mean - mean[left] - (t - t[left]) * (mean[right] - mean[left]) / (t[right] - t[left])
        )
    near = np.flatnonzero(above <= sd)
    return near[near < top].max(initial=left), near[near > top].min(initial=right)


def _outlines(lines: Float[np.ndarray, "5 points"], edf: float) -> list[_Outline]:
    """The lines are t, the sharpened mean and sd, and the fit's own."""
    from scipy import signal, special  # which are slow to import

    t, mean, sd, *plain = lines
    tops, found = signal.find_peaks(mean, prominence=4 * np.spacing(abs(mean).max()))
    sides = found["left_bases"], found["right_bases"]
    widths = signal.peak_widths(mean, tops, 0.5, (found["prominences"], *sides))
    rises, falls = np.interp(widths[2:], np.arange(len(t)), t)

    def higher_base(mean: Line) -> np.ndarray:
        return np.where(mean[sides[0]] > mean[sides[1]], *sides)

    def p_value(mean: Line, sd: Line) -> np.ndarray:
        bases = higher_base(mean)
        return special.ndtr((mean[bases] - mean[tops]) / np.hypot(sd[tops], sd[bases]))

    # The places that a peak could have been in count as the tests. A narrow one has more.
    places = np.clip((t[-1] - t[0]) / (falls - rises), edf, len(t))
    p = np.minimum(p_value(mean, sd) * places / len(tops), 1)
    real = false_discovery_rates(p) < _FALSE_IF_SHARPENED
    real |= p_value(*plain) * edf < _FALSE_IN_FIT
    if not real.any():
        return []
    tops, bases, rises, falls = tops[real], higher_base(mean)[real], rises[real], falls[real]
    valleys = [a + np.argmin(mean[a:b]) for a, b in pairwise(tops)]
    starts = np.searchsorted(t, t[tops] + _REACH * (rises - t[tops])) - 1
    stops = np.searchsorted(t, t[tops] + _REACH * (falls - t[tops]))
    starts, stops = np.maximum(starts, [0, *valleys]), np.minimum(stops, [*valleys, len(t) - 1])
    outlines = []
    for top, base, rise, fall, a, b in zip(tops, bases, rises, falls, starts, stops, strict=True):
        left, right = a + np.array(_feet(t[a : b + 1], mean[a : b + 1], sd[a : b + 1], top - a))
        chord = (mean[left] + mean[right]) / 2
        area = np.trapezoid(mean[left : right + 1] - chord, t[left : right + 1])
        outlines.append(_Outline(t[top], t[base], rise, fall, t[left], t[right], area))
    return outlines


def _sharpened(fits: Fits) -> Fits:
    """The same fits, with less smoothing under any bump that they have flattened."""
    group, spec = fits.groups[0], fits.context.spec
    # Other knots are too far apart, and links and quantiles are linearised around the fit itself.
    free = spec.follows_spacing and spec.knots_by_rank and not (spec.knots or spec.share)
    if not (free and spec.with_spline) or spec.shape or spec.quantile or link_for(spec):
        return fits
    mixture = ask(fits.context, group, None, AskSharpened()).resized(spec, group.rows.y.shape[-1])
    return fits.changed(lambda x: x._replace(fitted=x.fitted._replace(mixture=mixture)))


def _found(fits: Fits, sharpened: Fits, scale: ScaleName) -> tuple[np.ndarray, _Outline]:
    """Each peak's curve, and the outlines as columns."""
    (rows, fitted, _), spec = fits.groups[0], fits.context.spec
    first, last = map(np.asarray, fitted_extent(rows, spec))
    even = first + (last - first) * np.linspace(0, 1, _EVEN_POINTS)
    grid = np.sort(np.hstack([np.asarray(folded(rows, spec)), even]))
    sharp, numbers, outlines = predict(sharpened, grid, 0, scale), list[int](), list[_Outline]()
    plain = sharp if sharpened is fits else predict(fits, grid, 0, scale)
    lines = np.stack([grid, sharp.mean, sharp.sd, plain.mean, plain.sd], axis=1, dtype=float)
    known = (grid >= first) & (grid <= last) & np.isfinite(lines).all(axis=1)
    known &= np.diff(grid, prepend=-np.inf) > 1e-9 * (last - first)
    for i, line in enumerate(lines):
        line = line[:, known[i]]
        if model_of(spec).periodic and line.size:  # A peak may lie across the start.
            later, lowest = line + np.eye(5, 1) * (last[i] - first[i]), np.argmin(line[1, :-1])
            line = np.hstack([line[:, lowest:-1], later[:, : lowest + 1]])
        own = _outlines(line, max(float(fitted.edf[i]), 1)) if line.size else []
        numbers += [i] * len(own)
        outlines += own
    return np.array(numbers, int), _Outline._make(np.reshape(outlines, (-1, 7)).T)


def _measured(
    fits: Fits, scale: ScaleName, curve: np.ndarray, peak: _Outline
) -> Float[np.ndarray, "2 measures peaks"]:
    """The estimates and their root mean squared errors."""
    having, row, counts = np.unique(curve, return_inverse=True, return_counts=True)
    fits, column = fits.select(having), np.arange(len(curve)) - np.searchsorted(curve, curve)
    slots = 1 << int(counts.max() - 1).bit_length()  # Few sizes, so that compiled code is shared.

    def at(places: list[Any], deriv: int | None = 0) -> np.ndarray:
        """The mean, shaped (places, peaks), or with None the deviations: (places, draws, peaks)."""
        grid: np.ndarray = np.full((len(having), slots, len(places)), np.nan)
        grid[row, column] = np.transpose(places)
        grid = grid.reshape(len(having), -1)
        if deriv is None:
            query = AskDeviations(link_for(fits.context.spec, scale), grid.shape[1])
            values = np.asarray(ask(fits.context, fits.groups[0], grid, query)).swapaxes(0, 1)
        else:
            values = np.asarray(predict(fits, grid, deriv, scale).mean)
        values = values.reshape(*values.shape[:-1], slots, -1)[..., row, column, :]
        return np.moveaxis(values.astype(float), -1, 0)

    near = _AROUND_TOP * (peak.fall - peak.rise)
    slopes = at([peak.top - near, peak.top, peak.top + near, peak.rise, peak.fall], deriv=1)
    # A flat or dented top has no bend. Its place is then as uncertain as the peak is wide.
    bend = np.maximum(slopes[0] - slopes[2], _LEAST_BEND * abs(slopes[3] - slopes[4])) / (2 * near)
    top = peak.top + np.clip(slopes[1] / bend, -near, near)
    height, base, on_grid, *sides = at([top, peak.base, peak.top, peak.rise, peak.fall])
    top, height = np.where(height > on_grid, top, peak.top), np.fmax(height, on_grid)
    lateness = (np.array(sides) - (height + base) / 2) / slopes[3:]
    width = peak.fall - peak.rise + np.clip(lateness[0] - lateness[1], -near, near)

    under = np.linspace(peak.left, peak.right, _AREA_POINTS)
    near /= 2  # Over less, the change of a draw is nearly its slope.
    drawn = at([top, top - near, top + near, peak.base, peak.rise, peak.fall, *under], None)
    half = (drawn[0] + drawn[3]) / 2
    changes = [
        (drawn[2] - drawn[1]) / (2 * near * bend),
        drawn[0],
        drawn[0] - drawn[3],
        (drawn[4] - half) / slopes[3] - (drawn[5] - half) / slopes[4],
        np.trapezoid(drawn[6:] - (drawn[6] + drawn[-1]) / 2, under[:, None], axis=0),
    ]
    errors = np.sqrt(np.mean(np.square(changes), axis=1))
    return np.array([[top, height, height - base, width, peak.area], errors])


@np.errstate(all="ignore")
def _of_curves(
    fits: Fits, scale: ScaleName, sds: float | None
) -> Float[np.ndarray, "peaks columns"]:
    curve, peak = _found(fits, sharpened := _sharpened(fits), scale)
    table = np.full((len(MEASURES), 3, len(curve)), np.nan)
    table[0] = peak.top
    if sds is not None and len(curve):
        estimate, sd = _measured(sharpened, scale, curve, peak)
        table = estimate[:, None] + sds * sd[:, None] * np.array([[0], [-1], [1]])
    table[0], table[2:] = np.fmin(np.fmax(table[0], peak.rise), peak.fall), np.maximum(table[2:], 0)
    if model_of(fits.context.spec).periodic:
        first, last = (x[curve, 0] for x in fitted_extent(fits.groups[0].rows, fits.context.spec))
        table[0] -= (table[0, 0] >= last) * (last - first)
    return np.column_stack([curve, table.reshape(3 * len(MEASURES), len(curve)).T])


def peak_table(fits: Fits, level: float | None, scale: ScaleName) -> dict[str, np.ndarray]:
    """Without a level, the peaks are only found, and not measured."""
    if is_traced(fits):
        raise TypeError("peaks cannot run under jit, vmap or grad. Return the fit first.")
    flat = on_host(fits).flat().with_axis(TimeAxis())
    sds = None if level is None else -NormalDist().inv_cdf(tail_of(level))
    members = flat.ragged.members if flat.ragged else (np.arange(flat.shape[0]),)
    pieces = [np.empty((0, 1 + 3 * len(MEASURES)))]
    for group, places in zip(flat.groups, members, strict=True):
        step = max(_VALUES_AT_ONCE // (group.rows.y.shape[-1] + _EVEN_POINTS), 1)
        for start in range(0, len(places), step):
            some = Fits((group.select(slice(start, start + step)),), flat.context, None)
            pieces.append(piece := _of_curves(some, scale, sds))
            piece[:, 0] = places[start + piece[:, 0].astype(int)]
    rows = np.vstack(pieces)
    curve, *columns = rows[np.lexsort((rows[:, 1], rows[:, 0]))].T
    columns[:3] = [np.asarray(fits.context.axis.decode(x)) for x in columns[:3]]
    names = (name + end for name in MEASURES for end in ("", "_lower", "_upper"))
    return {"curve": curve.astype(int)} | dict(zip(names, columns, strict=True))
