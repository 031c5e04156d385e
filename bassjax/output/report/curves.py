"""The report's sections on the curves, and on the population that they share."""

from collections.abc import Iterator, Mapping

import numpy as np

from bassjax.model.likelihoods.interface import Link
from bassjax.output.panels import Panel, axis_titles, line_titles, panels_of
from bassjax.output.report.sections import Column, Layer, Section, drawing, thinned
from bassjax.output.tables import coefficient_table, feature_table
from bassjax.results.fits import Fits
from bassjax.results.population import Population, link_of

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
    "crossing_t": "Where the curve first reaches the chosen value",
}


def with_limits(table: Mapping[str, object], meanings: Mapping[str, str]) -> Iterator[Column]:
    """Those of the named columns that the table has, each with its `_lower` and its `_upper`."""
    for name in (x for x in meanings if x in table):
        value, lower, upper = (np.asarray(table[name + end]) for end in ("", "_lower", "_upper"))
        yield Column(name, value, meanings[name], (lower, upper))


def _figures(fits: Fits, level: float, crossing: float | None) -> Iterator[Column]:
    edf = np.asarray(fits.per_curve([group.fitted.edf for group in fits.groups]))
    yield Column("edf", edf, "The fit's effective degrees of freedom, or number of parameters")
    yield from with_limits(feature_table(fits, level, crossing, "y"), FEATURE_MEANINGS)
    if names := fits.context.spec.covariates:
        meanings = {x: f"The effect of one unit of {x}" for x in names}
        for column in with_limits(coefficient_table(fits, level), meanings):
            yield column._replace(title=f"{column.title}_effect")


def _drawing(panel: Panel, fits: Fits) -> str:
    data, fit = thinned(panel.y), thinned(panel.mean)
    usual, outliers = data[~panel.outlier[data]], data[panel.outlier[data]]
    times = {"t": panel.t[usual], "outlier_t": panel.t[outliers], "grid": panel.grid[fit]}
    values = {"y": panel.y[usual], "outlier_y": panel.y[outliers]}
    values |= {"mean": panel.mean[fit], "lower": panel.lower[fit], "upper": panel.upper[fit]}
    values |= {} if panel.trend is None else {"trend": panel.trend[fit]}
    values |= {} if panel.yerr is None else {"yerr": panel.yerr[usual]}
    times = {name: np.asarray(fits.context.axis.decode(x)) for name, x in times.items()}
    with np.errstate(invalid="ignore"):
        return drawing(times, values, np.fmin.reduce(panel.upper - panel.lower, initial=np.inf))


def curves_section(
    fits: Fits,
    leading: list[Column],
    flagged: np.ndarray,
    text: str,
    level: float,
    crossing: float | None,
) -> Section:
    """`leading` are the columns that say which curves these are."""
    (t_title, y_title), (fit_title, trend_title) = axis_titles(fits), line_titles(fits)
    layers = [
        Layer("band", f"{100 * level:g}% band", "curve", ("grid", "lower", "upper")),
        Layer("points", "data", "data", ("t", "y", "yerr")),
        Layer("crosses", "outlier", "accent", ("outlier_t", "outlier_y")),
        Layer("line", fit_title, "curve", ("grid", "mean")),
        Layer("dashes", trend_title, "accent", ("grid", "trend")),
    ]
    even_points = 300 if fits.shape[0] <= _MOST_DRAWN_FINELY else 100
    starts = range(0, fits.shape[0], _CURVES_AT_ONCE)
    pieces = (fits.select(slice(i, i + _CURVES_AT_ONCE)) for i in starts)
    return Section(
        "Curves",
        text,
        [*leading, *_figures(fits, level, crossing)],
        [_drawing(x, fits) for some in pieces for x in panels_of(some, level, even_points)],
        layers,
        t_title,
        [y_title],
        fits.context.axis.unit == "days",
        flagged,
        "Only curves with a warning",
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
