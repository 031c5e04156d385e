"""The posterior mean as SciPy's piecewise polynomial."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator, PPoly

from bassjax.data.standardise import fitted_extent, folded
from bassjax.data.time_axis import TimeAxis
from bassjax.model.assembly import model_of
from bassjax.results.fits import Fits
from bassjax.results.prediction import predict
from bassjax.support.arrays import on_host

_PIECES_PER_GAP = 16  # where the mean is not itself a polynomial between the points


def _places(t: np.ndarray, pieces: int) -> np.ndarray:
    """One more lies beyond each end, whose piece is the straight line that SciPy extends."""
    t = np.unique(t[np.isfinite(t)])
    if len(t) < 2:
        return t
    t = np.unique(np.interp(np.arange((len(t) - 1) * pieces + 1) / pieces, np.arange(len(t)), t))
    step = (t[-1] - t[0]) / len(t)
    return np.concatenate([[t[0] - step], t, [t[-1] + step]])


def _polynomial(t: np.ndarray, mean: np.ndarray, slope: np.ndarray, linear: bool) -> PPoly:
    chords = np.stack([np.diff(mean) / np.diff(t), mean[:-1]])
    if linear:
        return PPoly(chords, t)
    coefficients = CubicHermiteSpline(t, mean, slope).c
    # Rounding must not bend the ends, or they would have roots far away.
    coefficients[:, [0, -1]] = np.pad(chords[:, [0, -1]], ((2, 0), (0, 0)))
    return PPoly(coefficients, t)


def _through_values(flat: Fits, i: int) -> PPoly:
    """Cubics through four values each, for a mean whose slope does not tell its course."""
    one, model = flat.select(i), model_of(flat.context.spec)
    rows = one.groups[0].rows
    t = np.asarray(folded(rows, model.spec)[np.isfinite(rows.t)])
    t = np.append(t, fitted_extent(rows, model.spec))
    exact = model.link is None and not (model.column_count or model.constrained)  # a cubic spline
    t = _places(t, 1 if exact else _PIECES_PER_GAP)
    t = t[np.append(True, np.diff(t) > 1e-9 * np.ptp(t))]
    goes_on = exact and not model.closed
    t = t if goes_on else t[1:-1]
    if model.constrained:
        return PchipInterpolator(t, predict(one, t, 0).mean, extrapolate=False)
    gaps, shares = np.diff(t), np.linspace(0, 1, 4)
    values = np.asarray(predict(one, np.ravel(t[:-1] + shares[:, None] * gaps), 0).mean, float)
    coefficients = np.linalg.solve(np.vander(shares), values.reshape(4, -1))
    if goes_on:
        coefficients[:2, [0, -1]] = 0
    coefficients /= gaps ** np.arange(3, -1, -1)[:, None]
    beyond = "periodic" if model.periodic else goes_on
    return PPoly(coefficients, t, beyond)


def to_scipy(fits: Fits) -> PPoly | list[PPoly | None] | None:
    spec, axis, shape = fits.context.spec, fits.context.axis, fits.shape
    flat = on_host(fits).flat().with_axis(TimeAxis())
    polynomials = np.full(flat.shape, None)
    if model_of(spec).link or model_of(spec).terms:
        for i in np.flatnonzero(flat.has_results):
            one_curve = _through_values(flat, int(i))
            polynomials[i] = PPoly(one_curve.c, one_curve.x + axis.start, one_curve.extrapolate)
        return polynomials.reshape(shape).tolist()
    pieces = _PIECES_PER_GAP if spec.model == "sde2" else 1
    places = [
        _places(np.asarray(t), pieces) for t in flat.per_point([x.rows.t for x in flat.groups])
    ]
    width = max(map(len, places), default=0)
    padded = np.array([np.pad(x, (0, width - len(x)), constant_values=np.nan) for x in places])
    means, slopes = (np.asarray(predict(flat, padded, k).mean, float) for k in (0, 1))
    for i in np.flatnonzero(flat.has_results):
        kept = slice(len(places[i]))
        polynomials[i] = _polynomial(
            places[i] + axis.start, means[i, kept], slopes[i, kept], spec.mesh == "linear"
        )
    return polynomials.reshape(shape).tolist()
