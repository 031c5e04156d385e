"""`errors="trimmed"`: fit the curves that have clear outliers again, without those points.

This resists a rare outlier at no cost to the other curves, whatever their noise.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool

from bassjax.data.standardise import Rows
from bassjax.fitting.batch import PreparedBatch, as_they_are, fit_prepared
from bassjax.model.spec import Spec
from bassjax.options.settings import Compute
from bassjax.results.fits import Fits, Group
from bassjax.support.arrays import on_host, over_flat_batch, put_curves, some_curves

# A residual of about 6 sds, which even a million sound curves seldom have.
_SUSPECT = 1e-6
_MOST_SKEW = 0.4
# Student's weights: of a point some 5 sds off, and of neighbours that are in line.
# Those also count as in line if the point is so many times as far off.
_OUTLYING, _IN_LINE, _TIMES_AS_FAR = 0.15, 0.3, 2.2
_FEWEST_TO_DOUBT_YERR = 30  # A shorter curve with known errors is taken to be as rough as it looks.


def adaptive(spec: Spec) -> Spec:
    """Use the spline that follows sharp peaks best, so that they do not pass for noise."""
    return replace(spec, model="sde1", mesh="cubic", knots=None)


def _outliers(batch: PreparedBatch, rows: Rows) -> Bool[np.ndarray, "curves n"]:
    """Points that Student errors discount, between two that they do not. A peak or a jump that
    those would smooth away takes its neighbours with it."""
    spec = batch.setup.spec
    noise = "constant" if spec.noise == "correlated" else spec.noise
    robust = replace(adaptive(spec), errors="student", noise=noise)
    fitted = fit_prepared(batch.with_rows(rows, robust, Compute())).groups[0].fitted
    weight = np.asarray(fitted.points.weight)
    order = np.argsort(np.where(np.isnan(weight), np.inf, rows.t), axis=1, kind="stable")
    in_order = np.pad(np.take_along_axis(weight, order, 1), ((0, 0), (1, 1)), constant_values=1)
    own, beside = in_order[:, 1:-1], np.fmin(in_order[:, :-2], in_order[:, 2:])
    lone = (own < _OUTLYING) & (beside > np.minimum(_IN_LINE, _TIMES_AS_FAR**2 * own))
    if spec.has_yerr:
        lone &= np.sum(~np.isnan(weight), axis=1, keepdims=True) >= _FEWEST_TO_DOUBT_YERR
    return np.take_along_axis(lone, np.argsort(order, axis=1), 1)


def trimmed(batch: PreparedBatch, fits: Fits) -> Fits:
    """`fits` are those of the batch, with their tests."""
    if (tested := fits.tested) is None:
        return fits
    # Skewed data has far points by nature, and its mean depends on them.
    suspect = ((tested["outliers"] < _SUSPECT) | (tested["spike"] < 1)) & ~(
        tested["skew"] > _MOST_SKEW
    )
    if not suspect.any():
        return fits
    tested = jax.tree.map(np.array, tested)

    def of_group(group: Group, members: np.ndarray) -> Group:
        if not len(places := np.flatnonzero(suspect[members])):
            return group
        rows = on_host(some_curves(group.rows, places))
        outliers = _outliers(batch, rows)
        if not len(has_any := np.flatnonzero(outliers.any(axis=1))):
            return group
        rows, outliers, places = some_curves((rows, outliers, places), has_any)
        rest = rows._replace(y=np.where(outliers, np.nan, rows.y))
        again = fit_prepared(batch.with_rows(rest, batch.setup.spec, batch.setup.compute), True)
        assert again.tested is not None
        left_out = {"left_out": outliers.sum(axis=1), "code": tested["code"][members[places]]}
        put_curves(tested, members[places], again.tested | left_out)
        fitted = jax.tree.map(lambda x: np.require(x, requirements="W"), group.fitted)
        fitted = put_curves(fitted, places, again.groups[0].fitted)
        group = on_host(group)._replace(fitted=fitted).with_weights()
        assert group.fitted.points.weight is not None
        group.fitted.points.weight[places] *= ~outliers
        return group

    every = fits.ragged.members if fits.ragged else [np.arange(len(suspect))]
    with as_they_are():
        groups = tuple(
            over_flat_batch(lambda flat, x=members: of_group(flat, x), group, group.batch)  # type: ignore[misc]
            for group, members in zip(fits.groups, every, strict=True)
        )
    return replace(fits, groups=groups, tested=tested)
