"""The adaptive spline of each group's pooled data, as a linear map that other values can take."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bassjax.backend.loops.schedule import Schedule
from bassjax.backend.numpy.small_call import small_call
from bassjax.configure import configure
from bassjax.fitting import fit_curves
from bassjax.linalg import sweeps
from bassjax.model.curve import Points
from bassjax.options.settings import Compute, Laplace
from bassjax.support.arrays import pad_curves

Table = Float[np.ndarray, "groups t"]
_QUICK = Laplace(nodes=2, cross_validate=False)
# The best fit has a bias of the size of its standard error, and an interval needs less. So λ is
# divided by this much for each replicate, since more of them narrow the band. At most, that cuts
# the bandwidth, which goes as the fourth root of λ, to two fifths.
_UNDERSMOOTHING, _MOST_UNDERSMOOTHING = 3.0, 2.5**4
_CURVES_AT_ONCE = 2048
_LEAST_NOISE = 1e-6  # over the pooled curve's range


def _swept(h: Points, q: Points, precision: Points, y: Points) -> tuple[Points, Points]:
    state = sweeps.marginals(h, q, precision, y, schedule=Schedule(in_numpy=True)).state
    return state.w, state.s


class Smoother(NamedTuple):
    h: Float[np.ndarray, "t 1"]  # the gaps, over their span
    span: float
    rate: Table
    precision: Table

    def applied(
        self, values: Float[np.ndarray, "rows t"], group: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "2 rows t"]:
        """The value and the slope of each row's smooth, by its group's smoother."""
        step, swept = min(len(group), _CURVES_AT_ONCE), np.empty((2, *values.shape))
        for some in (slice(i, i + step) for i in range(0, len(group), step)):
            given = self.rate[group[some]], self.precision[group[some]], values[some]
            rate, precision, y = (np.ascontiguousarray(pad_curves(x, step).T) for x in given)
            value, slope = small_call(_swept, self.h, self.h * rate, precision, y)
            swept[:, some] = np.stack([value.T, slope.T / self.span])[:, : len(given[0])]
        return np.nan_to_num(swept, copy=False, posinf=0, neginf=0)


def smoother_for(
    t: np.ndarray,
    pooled: Table,
    precision: Table,
    noise: Table,
    family: Int[np.ndarray, " groups"],
    units: Int[np.ndarray, " groups"],
    compute: Compute,
) -> Smoother:
    """The pooled values have the variances `noise / precision`.

    A λ of each group's own would follow that group's noise, and so add a difference that the
    replicates do not show. So the groups of a `family` share theirs, unless one needs far less.
    """
    span = float(np.ptp(t)) or 1.0
    y = np.where(precision > 0, pooled, np.nan)
    y -= np.fmin.reduce(y, axis=1, keepdims=True)
    noise = np.maximum(noise, (_LEAST_NOISE * np.fmax.reduce(y, axis=1, keepdims=True)) ** 2)
    unit = noise.mean(axis=1, keepdims=True)
    precision = np.where(unit > 0, precision * unit / noise, precision)
    setup = configure(
        {"yerr": precision**-0.5, "compute": compute, "progress": False, "settings": _QUICK}
    )
    fits = fit_curves(setup, (t - t[0]) / span, y / np.sqrt(np.where(unit > 0, unit, 1)))
    own = -np.asarray(fits.groups[0].fitted.points.log_lambda)
    # With too few times for a fit, nothing is smoothed.
    own = np.where(np.isfinite(own), own, np.log(1e4 * len(t) ** 3))
    first = np.flatnonzero(np.diff(family, prepend=-1))
    shared = np.exp(np.add.reduceat(own, first) / np.bincount(family)[:, None])
    factor = np.minimum(_UNDERSMOOTHING * np.maximum.reduceat(units, first), _MOST_UNDERSMOOTHING)
    rate = np.maximum((factor[:, None] * shared)[family], np.exp(own))
    return Smoother(np.diff(t, append=t[-1])[:, None] / span, span, rate, precision)
