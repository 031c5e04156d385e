"""What pictures show, in Matplotlib and the report: a curve's panel, and a batch's outlines."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bassjax.data.standardise import fitted_extent, folded, is_observation
from bassjax.data.time_axis import TimeAxis
from bassjax.diagnostics.faults import diagnose, diagnostics_of
from bassjax.model.assembly import model_of
from bassjax.options.declared import INPUTS
from bassjax.results.fits import Fits
from bassjax.results.prediction import part_of, predict
from bassjax.results.scales import ScaleName, on_y_scale
from bassjax.status import Status
from bassjax.support.arrays import on_host

_OUTLIER_WEIGHT = 0.2


class Panel(NamedTuple):
    """What is drawn of one curve, in the order of t, which is in numbers. The fit is on a grid that
    fills the gaps between the data, so that it bends between points and its band widens there."""

    t: np.ndarray
    y: np.ndarray
    outlier: np.ndarray
    log_lambda: np.ndarray
    yerr: np.ndarray | None
    grid: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    trend: np.ndarray | None
    derivative: np.ndarray | None  # and its two limits


def axis_titles(fits: Fits) -> tuple[str, str]:
    (t, y), spec = fits.context.axis_labels, fits.context.spec
    t += (" (s)" if fits.context.axis.unit == "seconds" else "") + (
        ", folded" if model_of(spec).periodic else ""
    )
    divided = model_of(spec).likelihood.per_unit_size and fits.groups[0].rows.weights is not None
    return t, y + (f" / {spec.weights_name}" if divided else "")


def line_titles(fits: Fits) -> tuple[str, str]:
    """The titles of a panel's `mean` and its `trend`."""
    spec = fits.context.spec
    trend = "at mean covariates" if spec.covariates else "trend"
    return f"{spec.quantile:g} quantile" if spec.quantile else "fit", trend


def _filled(t: np.ndarray, first: np.ndarray, last: np.ndarray, count: int) -> np.ndarray:
    """Each row of t, and then even points, of which the inner ones are NaN where a t is near."""
    first = np.fmin(first, np.fmin.reduce(t, axis=1, keepdims=True, initial=np.inf))
    last = np.fmax(last, np.fmax.reduce(t, axis=1, keepdims=True, initial=-np.inf))
    even = first + (last - first) * np.linspace(0, 1, count)
    nearest = np.round((t - first) / (last - first) * (count - 1))
    row, column = np.nonzero((nearest > 0) & (nearest < count - 1))
    even[row, nearest[row, column].astype(int)] = np.nan
    return np.concatenate([t, even], axis=1)


def _trend(fits: Fits, grid: np.ndarray) -> np.ndarray | None:
    spec, rows = fits.context.spec, fits.groups[0].rows
    if spec.covariates:  # the trend itself may lie far from the data
        seen = is_observation(rows)
        means = (np.sum(x, axis=1, where=seen) / seen.sum(axis=1) for x in rows.covariates)
        typical = [np.broadcast_to(x[:, None], grid.shape) for x in means]
        at = dict(zip(spec.covariates, typical, strict=True))
        return np.asarray(predict(fits, grid, 0, covariates=at).mean)
    if model_of(spec).separable:
        return np.asarray(predict(part_of(fits, "trend"), grid, 0).mean)
    return None


def _of_group(
    fits: Fits, level: float, even_points: int, deriv: int, scale: ScaleName
) -> Iterator[Panel]:
    spec = fits.context.spec
    rows, fitted, _ = on_y_scale(fits.groups[0], spec)
    rows = rows._replace(t=np.where(np.isfinite(rows.t), rows.t, np.nan))
    t, y, log_lambda = map(np.asarray, (folded(rows, spec), rows.y, fitted.points.log_lambda))
    first, last = map(np.asarray, fitted_extent(rows, spec))
    grid = _filled(t, first, last, even_points)
    curve, trend = predict(fits, grid, 0), _trend(fits, grid)
    mean, lower, upper = map(np.asarray, (curve.mean, *curve.band(level)))
    slope = predict(fits, grid, deriv, scale) if deriv else None
    slopes = np.array([slope.mean, *slope.band(level)]) if slope else None
    weight = np.ones_like(t) if fitted.points.weight is None else np.asarray(fitted.points.weight)
    yerr = np.asarray(rows.weights) if INPUTS[spec.weights_name].is_sd else None
    for i in range(len(t)):
        data, drawn = (np.argsort(x[i])[: np.sum(~np.isnan(x[i]))] for x in (t, grid))
        yield Panel(
            t[i, data],
            y[i, data],
            weight[i, data] < _OUTLIER_WEIGHT,
            log_lambda[i, data],
            None if yerr is None else yerr[i, data],
            grid[i, drawn],
            mean[i, drawn],
            lower[i, drawn],
            upper[i, drawn],
            None if trend is None else trend[i, drawn],
            None if slopes is None else slopes[:, i, drawn],
        )


def panels_of(
    fits: Fits, level: float, even_points: int, deriv: int = 0, scale: ScaleName = "y"
) -> list[Panel]:
    """A panel for each curve. One that was not fitted has its data, and NaN for the rest."""
    flat = on_host(fits).flat().with_axis(TimeAxis())
    members = flat.ragged.members if flat.ragged else (np.arange(flat.shape[0]),)
    panels = dict[int, Panel]()
    with np.errstate(invalid="ignore", divide="ignore"):
        for group, places in zip(flat.groups, members, strict=True):
            alone = replace(flat, groups=(group,), ragged=None)
            panels |= zip(
                places.tolist(), _of_group(alone, level, even_points, deriv, scale), strict=True
            )
    return [panels[i] for i in range(len(panels))]


class Overview(NamedTuple):
    outlines: np.ndarray  # as from `outlines_of`
    names: Sequence[str]
    warned: dict[str, np.ndarray]  # by the kind of warning
    y_label: str


def outline_width(curves: int) -> int:
    return 200 if curves <= 5000 else 40


def outlines_of(fits: Fits, width: int) -> np.ndarray:
    """Each mean at even steps over its own span, shaped (curves, width)."""
    flat = on_host(fits).flat()
    times = flat.per_point([group.rows.t for group in flat.groups])
    means = flat.per_point(
        [on_y_scale(x, fits.context.spec).fitted.points.mean for x in flat.groups]
    )
    outlines, steps = np.full((len(times), width), np.nan), np.linspace(0, 1, width)
    for i in np.flatnonzero(flat.has_results):
        order = np.argsort(times[i])[: np.sum(~np.isnan(times[i]))]
        t = times[i][order]
        outlines[i] = np.interp(t[0] + steps * (t[-1] - t[0]), t, means[i][order])
    return outlines


def with_mixing(faults: dict[str, np.ndarray], status: np.ndarray) -> dict[str, np.ndarray]:
    """Every warning that leaves a curve its results."""
    return {
        name: np.ravel(x)
        for name, x in (faults | {"not_mixed": status == Status.NOT_MIXED}).items()
    }


def overview_of(fits: Fits) -> Overview:
    count, context = int(np.prod(fits.shape)), fits.context
    return Overview(
        outlines_of(fits, outline_width(count)),
        fits.names or [str(i) for i in range(count)],
        with_mixing(diagnose(diagnostics_of(fits), context.spec), fits.status),
        context.axis_labels[1],
    )
