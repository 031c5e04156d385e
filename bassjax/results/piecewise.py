"""The posterior mean as SciPy's piecewise polynomial."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline, PPoly

from bassjax.batch.time_axis import TimeAxis
from bassjax.results.fits import Fits
from bassjax.results.prediction import predict
from bassjax.support.arrays import on_host

_PIECES_PER_GAP = 16  # where the mean is not itself a polynomial between the points


def _places(t: np.ndarray, pieces: int) -> np.ndarray:
    """With one beyond each end, whose piece is the straight line that SciPy then extends."""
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


def to_scipy(fits: Fits) -> PPoly | list[PPoly | None] | None:
    spec, axis, shape = fits.context.spec, fits.context.axis, fits.shape
    flat = on_host(fits).flat().with_axis(TimeAxis())
    pieces = _PIECES_PER_GAP if spec.model == "sde2" else 1
    places = [
        _places(np.asarray(t), pieces) for t in flat.per_point([x.rows.t for x in flat.groups])
    ]
    width = max(map(len, places), default=0)
    padded = np.array([np.pad(x, (0, width - len(x)), constant_values=np.nan) for x in places])
    means, slopes = (np.asarray(predict(flat, padded, k).mean, float) for k in (0, 1))
    found = np.full(len(places), None)
    for i in np.flatnonzero(flat.has_results):
        own = slice(len(places[i]))
        found[i] = _polynomial(
            places[i] + axis.start, means[i, own], slopes[i, own], spec.mesh == "linear"
        )
    return found.reshape(shape).tolist()
