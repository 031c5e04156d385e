"""Each unit's curve on one grid, with the bias of smoothing undone.

Every fit flattens its peaks a little, or with `share` leans towards the population, and averaging
does not remove that. It shows in the residuals. So each group's pooled data gets an adaptive fit,
which is as much less smooth as it has more points, and that same linear smoother is applied to the
residuals. Each unit is credited with its own share of the outcome. Then the spread between the
units holds the noise of the correction too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from bassjax.backend.loops.schedule import Schedule
from bassjax.backend.numpy.interpreter import small_call
from bassjax.configure import PLAIN, configure
from bassjax.data.ragged import bins_of
from bassjax.data.standardise import is_observation
from bassjax.fitting.curves import fit_curves
from bassjax.groups.design import GroupDesign, combinations
from bassjax.groups.drop_out import completed, summing
from bassjax.linalg import sweeps
from bassjax.model.core.curve import Points
from bassjax.options.declared import INPUTS
from bassjax.options.settings import Compute, Laplace
from bassjax.posterior.leave_one_out import AskLeaveOneOut
from bassjax.results.asking import ask
from bassjax.results.fits import Fits, Group
from bassjax.results.prediction import Prediction, at_data, predict
from bassjax.results.scales import ScaleName, link_for, on_y_scale
from bassjax.support.arrays import pad_curves, without_repeats

Flat = Float[np.ndarray, " observations"]


class Observations(NamedTuple):
    curve: Int[np.ndarray, " observations"]
    t: Flat


def at_observations(fits: Fits, get: Callable[[Group], object]) -> Flat:
    return np.concatenate(
        [
            np.broadcast_to(np.asarray(get(x), float), x.rows.y.shape)[
                np.asarray(is_observation(x.rows))
            ]
            for x in fits.groups
        ]
    )


def _curve_numbers(fits: Fits) -> Int[np.ndarray, " observations"]:
    members = fits.ragged.members if fits.ragged else [np.arange(fits.shape[0])]
    counts = (np.asarray(is_observation(x.rows)).sum(axis=1) for x in fits.groups)
    return np.concatenate([np.repeat(*x) for x in zip(members, counts, strict=True)])


def observations_of(fits: Fits) -> Observations:
    return Observations(_curve_numbers(fits), at_observations(fits, lambda x: x.rows.t))


def residuals_of(fits: Fits, scale: ScaleName, unseen: Flat) -> tuple[Flat, Flat]:
    """The residuals on this scale, and their weights, which average 1 in each curve.

    `unseen` is the share of the group's curves that have no observation at this t. The bias of
    their fits there is that of a fit without the point, so they are given such a residual.
    """
    spec, curve = fits.context.spec, _curve_numbers(fits)

    def plain(group: Group) -> object:
        rows, fitted, _ = on_y_scale(group, spec)
        return rows.y - fitted.points.mean

    def given_weight(group: Group) -> object:
        given, robust = group.rows.weights, group.fitted.points.weight
        precision = (
            1 if given is None else np.asarray(given, float) ** INPUTS[spec.weights_name].power
        )
        return precision * (1 if robust is None else robust)

    residual, weight = at_observations(fits, plain), at_observations(fits, given_weight)
    if unseen.any():
        left_out = at_observations(fits, lambda x: ask(fits.context, x, None, AskLeaveOneOut())[0])
        residual += unseen * np.where(np.isfinite(left_out), left_out - residual, 0)
    if (link := link_for(spec)) is not None and scale == "link":
        slope = np.maximum(
            at_observations(fits, lambda x: link.slope(x.fitted.points.mean)), 1e-100
        )
        residual, weight = residual / slope, weight * slope
    return residual, weight / (np.bincount(curve, weight) / np.bincount(curve))[curve]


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
        PLAIN | {"yerr": precision**-0.5, "compute": compute, "progress": False, "settings": _QUICK}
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


Rows = Float[np.ndarray, "rows t"]
_ORDINARY_GAP = 1.5  # times a curve's mean gap
_LEAST_WEIGHT, _SURE_WEIGHT = 1e-5, 0.8


class UnitCurves(NamedTuple):
    t: Float[np.ndarray, " t"]
    fitted: dict[int, Rows]  # for each derivative
    corrected: dict[int, Rows]
    sd: dict[int, Rows]  # of the fits
    weight: Rows  # one column if there is no gap: 1 where observed, and less where a guess
    spanned: Bool[np.ndarray, "groups t"]  # two of its units have begun, and two have not ended
    covered: Bool[np.ndarray, "groups t"]  # and one was observed there, or most are no guess


def _grid(seen: Observations, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of the observations, binned if they are many, and each observation's place.
    Gaps are divided evenly to give at least `fewest` points."""
    place = bins_of(seen.t, int(np.bincount(seen.curve).max()))
    low, high = np.full(place.max() + 1, np.inf), np.full(place.max() + 1, -np.inf)
    np.minimum.at(low, place, seen.t)
    np.maximum.at(high, place, seen.t)
    t = np.concatenate([low[:1], (low + (high - low) / 2)[1:-1], high[-1:]])[: len(low)]
    parts = max(-(-(fewest - 1) // max(len(t) - 1, 1)), 1)
    return np.interp(
        np.arange(parts * (len(t) - 1) + 1) / parts, np.arange(len(t)), t
    ), parts * place


def _on_grid(fits: Fits, t: np.ndarray, deriv: int, scale: ScaleName) -> Prediction:
    given = None if fits.ragged else without_repeats(np.asarray(fits.groups[0].rows.t))
    as_fitted = given is not None and np.array_equal(given, t[None]) and not deriv
    if as_fitted and link_for(fits.context.spec, scale) == link_for(fits.context.spec):
        return at_data(fits)
    return predict(fits, t, deriv, scale)


def _ordinary(t: np.ndarray, present: Bool[np.ndarray, "curves t"]) -> Bool[np.ndarray, "curves t"]:
    """Whether each t is at an observation, or in a gap of the curve's usual length."""
    before = np.maximum.accumulate(np.where(present, t, -np.inf), axis=1)
    after = np.minimum.accumulate(np.where(present, t, np.inf)[:, ::-1], axis=1)[:, ::-1]
    usual = (before[:, -1] - after[:, 0]) / np.maximum(present.sum(axis=1) - 1, 1)
    return after - before <= _ORDINARY_GAP * usual[:, None]


def _weights(spline: Prediction, ordinary: np.ndarray, group: np.ndarray) -> Rows:
    """One over a curve's variance about its group's mean, which grows where it is a guess."""
    mean, variance = np.asarray(spline.mean, float), np.asarray(spline.sd, float) ** 2
    observed = np.max(variance, axis=1, where=ordinary, initial=0)
    excess, by_group = np.maximum(variance - observed[:, None], 0), summing(group)

    def weight(base: np.ndarray) -> Rows:
        relative = np.divide(excess, base[:, None], np.zeros_like(excess), where=excess > 0)
        return np.maximum(1 / (1 + relative), _LEAST_WEIGHT)

    first = weight(observed)
    squares = first * (mean - ((by_group @ (first * mean)) / (by_group @ first))[group]) ** 2
    between = (by_group @ squares.sum(axis=1)) / (by_group @ first.sum(axis=1))
    return weight(observed + between[group])


def _local_mean(total: Rows, count: Rows) -> Rows:
    """The mean over a fifth of the points, with a tenth of the row's mean to keep it from 0."""
    width = max(total.shape[1] // 5, 9)
    near, near_count = (ndimage.uniform_filter1d(x * 1.0, width) for x in (total, count))
    whole = total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
    return np.where(near_count > 0.5 / width, 0.9 * np.abs(near) / near_count + 0.1 * whole, whole)


def _coverage(
    group: np.ndarray, present: Bool[np.ndarray, "units t"], weight: Rows
) -> tuple[np.ndarray, np.ndarray]:
    by_group, needed = summing(group), np.minimum(np.bincount(group), 2)[:, None]
    begun = by_group @ np.maximum.accumulate(present, axis=1) >= needed
    going = by_group @ np.maximum.accumulate(present[:, ::-1], axis=1)[:, ::-1] >= needed
    mostly_sure = 2 * (by_group @ (weight > _SURE_WEIGHT)) > np.bincount(group)[:, None]
    return begun & going, begun & going & (mostly_sure | (by_group @ present > 0))


@np.errstate(divide="ignore", invalid="ignore")
def unit_curves(
    fits: Fits, design: GroupDesign, deriv: int, scale: ScaleName, fewest_points: int = 0
) -> UnitCurves:
    """`fits` holds the design's curves alone, with t in plain numbers."""
    seen, unit = observations_of(fits), design.unit_of_curve
    (t, place), by_unit = _grid(seen, fewest_points), summing(unit)

    def binned(values: np.ndarray | None) -> Rows:
        """The values' sum for each curve and place."""
        flat = np.bincount(seen.curve * len(t) + place, values, len(unit) * len(t))
        return flat.reshape(len(unit), len(t))

    present, value = binned(None) > 0, _on_grid(fits, t, 0, scale)
    stratum, weight = design.group_of_unit, np.ones((len(unit), 1))
    if not present.all():
        spline = (
            value if link_for(fits.context.spec, scale) is None else _on_grid(fits, t, 0, "link")
        )
        # Each batch may have its own t, and is compared within itself.
        stratum = combinations(stratum, *(x.value for x in design.adjustments if x.is_category))[0]
        weight = _weights(spline, _ordinary(t, present), stratum[unit])
    fitted, sd, in_unit = {}, {}, by_unit @ weight
    for k in {0, deriv}:
        found = _on_grid(fits, t, k, scale) if k else value
        fitted[k], sd[k] = (
            by_unit @ (weight * np.asarray(x, float)) / in_unit for x in (found.mean, found.sd)
        )

    # The units of a stratum count alike, however many curves each has.
    curves, pooled = np.bincount(unit), summing(stratum)
    unit_weight, weight = in_unit / curves[:, None], weight / curves[unit, None]
    in_stratum = pooled @ unit_weight
    unseen = pooled @ (by_unit @ (weight * ~present)) / in_stratum
    residual, precision = residuals_of(fits, scale, unseen[stratum[unit][seen.curve], place])
    shared = precision / curves[unit][seen.curve]
    scatter, count, total, squares = (
        pooled @ (by_unit @ binned(x)) for x in (precision * residual**2, None, shared, shared**2)
    )
    credit = np.nan_to_num(by_unit @ binned(shared * residual) / total[stratum])

    families = np.unique(design.within_names, return_inverse=True)[1][design.group_of_unit]
    in_units = by_unit @ present > 0
    if not in_units[:, -1].all():
        change, carried = completed(fitted[0], in_units, stratum, families)
        fitted = {
            k: x + (np.gradient(change, t, axis=1) if k else change) for k, x in fitted.items()
        }
        unit_weight = np.where(carried, 1, unit_weight)
        in_stratum = pooled @ unit_weight
    data = pooled @ (unit_weight * fitted[0]) / in_stratum + pooled @ credit
    effective = np.nan_to_num(total**2 / squares)
    family = families[np.unique(stratum, return_index=True)[1]]
    noise = _local_mean(scatter, count)
    smoother = smoother_for(
        t, data, effective, noise, family, np.bincount(stratum), fits.context.compute
    )
    smoothed = smoother.applied(credit, stratum) * (in_stratum[stratum] / unit_weight)
    coverage = _coverage(design.group_of_unit, in_units, unit_weight)
    return UnitCurves(
        t, fitted, {k: x + smoothed[k] for k, x in fitted.items()}, sd, unit_weight, *coverage
    )
