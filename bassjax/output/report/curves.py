"""The report's sections on the curves, and on the population that they share."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bassjax.data.time_axis import TimeAxis
from bassjax.model.likelihoods.interface import Link
from bassjax.output.feature_table import WantedFeatures, feature_table
from bassjax.output.panels import Panel, axis_titles, line_titles, panels_of
from bassjax.output.peaks import peak_table
from bassjax.output.report.sections import Column, Layer, Section, drawing, thinned
from bassjax.output.tables import coefficient_table
from bassjax.results.fits import Fits
from bassjax.results.population import Population, link_of
from bassjax.results.scales import link_for
from bassjax.support.arrays import AnyArray

_CURVES_AT_ONCE, _SCORE = 2500, 2
_MOST_DRAWN_FINELY = 2500  # curves; more are drawn at fewer points, to keep the file small
FEATURE_MEANINGS = {
    "max": "The highest value",
    "max_t": "Where the curve is highest",
    "min": "The lowest value",
    "min_t": "Where the curve is lowest",
    "max_slope": "The steepest rise",
    "max_slope_t": "Where the curve rises fastest",
    "min_slope": "The steepest fall",
    "min_slope_t": "Where the curve falls fastest",
    "area": "The area under the curve",
    "onset_t": "Where the steepest tangent meets the starting level: the lag",
    "max_y": "The highest value, on y's scale",
    "crossing_t": "Where the curve first passes the chosen value",
    "last_crossing_t": "Where it last does",
}
_MARKED = ("max_t", "max_slope_t", "onset_t", "crossing_t", "last_crossing_t")


class ReportOptions(NamedTuple):
    level: float = 0.95
    features: WantedFeatures = WantedFeatures()
    deriv: int = 0  # that is drawn below each curve, if it is not 0


def with_limits(table: Mapping[str, object], meanings: Mapping[str, str]) -> Iterator[Column]:
    """The named columns that the table has, each with its `_lower` and its `_upper`."""
    for name in (x for x in meanings if x in table):
        value, lower, upper = (np.asarray(table[name + end]) for end in ("", "_lower", "_upper"))
        yield Column(name, value, meanings[name], (lower, upper))


def _figures(fits: Fits, level: float, features: Mapping[str, AnyArray]) -> Iterator[Column]:
    edf = np.asarray(fits.per_curve([group.fitted.edf for group in fits.groups]))
    yield Column("edf", edf, "The fit's effective degrees of freedom, or number of parameters")
    yield from with_limits(features, FEATURE_MEANINGS)
    if "crossing_side" in features:
        meaning = "1 if it stays above the chosen value, and -1 if below"
        yield Column("crossing_side", np.asarray(features["crossing_side"]), meaning)
    if names := fits.context.spec.covariates:
        meanings = {x: f"The effect of one unit of {x}" for x in names}
        for column in with_limits(coefficient_table(fits, level), meanings):
            yield column._replace(title=f"{column.title}_effect")


def _drawing(panel: Panel, fits: Fits, marks: dict[str, np.ndarray]) -> str:
    data, fit = thinned(panel.y), thinned(panel.mean)
    usual, outliers = data[~panel.outlier[data]], data[panel.outlier[data]]
    times = {"t": panel.t[usual], "outlier_t": panel.t[outliers], "grid": panel.grid[fit]}
    values = {"y": panel.y[usual], "outlier_y": panel.y[outliers]}
    values |= {"mean": panel.mean[fit], "lower": panel.lower[fit], "upper": panel.upper[fit]}
    values |= {} if panel.trend is None else {"trend": panel.trend[fit]}
    values |= {} if panel.yerr is None else {"yerr": panel.yerr[usual]}
    if panel.derivative is not None:
        values |= zip(
            ("slope", "slope_lower", "slope_upper"), panel.derivative[:, fit], strict=True
        )
    for name, t in marks.items():
        if len(panel.grid) and np.isfinite(t).any():
            times[name], values[f"{name}_y"] = t, np.interp(t, panel.grid, panel.mean)
    times = {name: np.asarray(fits.context.axis.decode(x)) for name, x in times.items()}
    with np.errstate(invalid="ignore"):
        return drawing(times, values, np.fmin.reduce(panel.upper - panel.lower, initial=np.inf))


def curves_section(
    fits: Fits,
    leading: list[Column],
    flagged: np.ndarray,
    text: str,
    shown: ReportOptions,
) -> Section:
    """`leading` are the columns that say which curves these are."""
    (t_title, y_title), (fit_title, trend_title) = axis_titles(fits), line_titles(fits)
    level, scale = shown.level, shown.features.scale
    layers = [
        Layer("band", f"{100 * level:g}% band", "curve", ("grid", "lower", "upper")),
        Layer("points", "data", "data", ("t", "y", "yerr")),
        Layer("crosses", "outlier", "accent", ("outlier_t", "outlier_y")),
        Layer("line", fit_title, "curve", ("grid", "mean")),
        Layer("dashes", trend_title, "accent", ("grid", "trend")),
        Layer("band", "", "curve", ("grid", "slope_lower", "slope_upper"), panel=1),
        Layer("line", "", "curve", ("grid", "slope"), panel=1),
        *(Layer("marks", x, "accent", (x, f"{x}_y")) for x in (*_MARKED, "peaks")),
    ]
    features, axis = feature_table(fits, level, shown.features), fits.context.axis
    marks = {x: axis.encode(np.asarray(features[x]))[:, None] for x in _MARKED if x in features}
    peaks = peak_table(fits.with_axis(TimeAxis()), None, "y")
    ends = np.searchsorted(peaks["curve"], np.arange(1, fits.shape[0]))
    marked = [
        {name: x[i] for name, x in marks.items()} | {"peaks": own}
        for i, own in enumerate(np.split(peaks["t"], ends))
    ]
    on_link = scale == "link" and link_for(fits.context.spec) is not None
    below = ("", "slope", "second derivative")[shown.deriv] + (" on the link" if on_link else "")
    even_points = 300 if fits.shape[0] <= _MOST_DRAWN_FINELY else 100
    starts = range(0, fits.shape[0], _CURVES_AT_ONCE)
    pieces = (fits.select(slice(i, i + _CURVES_AT_ONCE)) for i in starts)
    panels = (x for some in pieces for x in panels_of(some, level, even_points, shown.deriv, scale))
    return Section(
        "Curves",
        text,
        [*leading, *_figures(fits, level, features)],
        [_drawing(x, fits, own) for x, own in zip(panels, marked, strict=True)],
        layers,
        t_title,
        [y_title, below] if shown.deriv else [y_title],
        fits.context.axis.unit == "days",
        flagged,
        "Only curves with a warning",
        on_link,
    )


def _on_y_scale(link: Link | None, **values: object) -> dict[str, np.ndarray]:
    arrays = {name: np.asarray(x) for name, x in values.items()}
    return arrays if link is None else {k: np.asarray(link.inverse(x)) for k, x in arrays.items()}


def population_section(population: Population, fits: Fits, level: float) -> Section:
    t, mean, link = {"t": population.t}, population.mean, link_of(population)
    shown = [_on_y_scale(link, mean=mean, **population.band(level)._asdict())]
    shown += [
        _on_y_scale(link, mean=mean, high=mean + _SCORE * x, low=mean - _SCORE * x)
        for x in population.components
    ]
    names = ["mean curve", *(f"component {k}" for k in range(1, len(shown)))]
    explained = np.append(np.nan, 100 * population.explained)
    t_title, y_title = axis_titles(fits)
    return Section(
        "Population",
        "What the curves have in common: their mean, and the main ways in which they differ from "
        f"it (principal components). Each component is drawn for scores of ±{_SCORE}, between "
        "which most curves lie.",
        [Column("part", np.array(names)), Column("% of the variance", explained)],
        [drawing(t, x) for x in shown],
        [
            Layer("band", f"{100 * level:g}% band", "data", ("t", "lower", "upper")),
            Layer("line", "mean", "data", ("t", "mean")),
            Layer("line", f"score +{_SCORE}", "accent", ("t", "high")),
            Layer("line", f"score −{_SCORE}", "curve", ("t", "low")),
        ],
        t_title,
        [y_title],
        population.t.dtype.kind == "M",
    )
