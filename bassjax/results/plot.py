"""Pictures of a result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase

from bassjax.batch.time_axis import TimeAxis
from bassjax.options.settings import is_count
from bassjax.results.fits import Fits
from bassjax.results.prediction import predict
from bassjax.status import Status
from bassjax.support.arrays import on_host

CURVE, DATA, OUTLIER, SMOOTHING = "#1f5fa8", "#4d4d4d", "#c8372d", "#c77b16"
_EVEN_POINTS = 300
_OUTLIER_WEIGHT = 0.2


class _Panel(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    log_lambda: np.ndarray
    grid: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _panel(one: Fits, level: float) -> _Panel:
    """The curve on a fine grid, so that it bends between points and its band widens in gaps."""
    group, axis = on_host(one.groups[0]), one.context.axis
    t = np.where(np.isfinite(group.rows.t), group.rows.t, np.nan)
    grid = np.sort(np.append(t, np.linspace(np.nanmin(t), np.nanmax(t), _EVEN_POINTS)))
    curve = predict(on_host(one).with_axis(TimeAxis()), grid, 0)

    def shown(x: np.ndarray) -> np.ndarray:
        return np.asarray(axis.decode(x)) if axis.unit != "seconds" else x

    order, points = np.argsort(t), group.fitted.points
    weight = np.ones_like(t) if points.weight is None else points.weight
    data = [np.asarray(x)[order] for x in (group.rows.y, weight, points.log_lambda)]
    drawn = map(np.asarray, (curve.mean, *curve.band(level)))
    return _Panel._make([shown(t[order]), *data, shown(grid), *drawn])


def _show_at_least(axes: Axes, least: float, span: float) -> None:
    """Keep what is as good as constant from being magnified to fill the panel."""
    low, high = axes.dataLim.intervaly
    if high - low < least:
        axes.set_ylim((low + high - span) / 2, (low + high + span) / 2)


def draw_curve(one: Fits, top: Axes, bottom: Axes | None, level: float = 0.95) -> None:
    status = Status(int(one.groups[0].fitted.status))
    if status not in (Status.OK, Status.NOT_MIXED):
        words = status.message.split(" (")[0]
        top.text(0.5, 0.5, f"not fitted:\n{words}", ha="center", transform=top.transAxes, wrap=True)
        for axes in filter(None, (top, bottom)):
            axes.set(xticks=[], yticks=[])
        return
    panel = _panel(one, level)
    size = float(np.clip(1500 / len(panel.t), 1, 9))
    outlier = panel.weight < _OUTLIER_WEIGHT
    top.scatter(panel.t[~outlier], panel.y[~outlier], size, DATA, alpha=0.55, lw=0, label="data")
    if outlier.any():
        top.scatter(
            panel.t[outlier], panel.y[outlier], 16, OUTLIER, marker="x", lw=0.8, label="outlier"
        )
    band = f"{100 * level:g}% band"
    top.fill_between(
        panel.grid, panel.lower, panel.upper, color=CURVE, alpha=0.25, lw=0, label=band
    )
    top.plot(panel.grid, panel.mean, color=CURVE, lw=1.4, label="fit")
    _show_at_least(top, 1e-9 * np.nanmax(np.abs(panel.mean)), 0.1 * np.nanmax(np.abs(panel.mean)))
    if bottom is not None:
        bottom.plot(panel.t, panel.log_lambda, color=SMOOTHING, lw=1.2)
        _show_at_least(bottom, 4, 4)
        top.tick_params(labelbottom=False)
        if panel.t.dtype.kind == "M":
            locator = AutoDateLocator(minticks=3, maxticks=6)
            bottom.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _figure(rows: int, columns: int) -> tuple[Figure, list[list[GridSpecBase]]]:
    """A place for each curve, above one for its λ. The margins of a grid are fixed, in inches:
    working them out from the labels takes Matplotlib twice as long as drawing."""
    if rows * columns == 1:
        figure = plt.figure(figsize=(8, 5), layout="constrained")
        return figure, [[figure.add_gridspec(2, 1, height_ratios=[3, 1])]]
    wide, high, across, down = max(2.4, 7.2 / columns - 0.75), 2.1, 0.75, 0.65
    width, height = columns * (wide + across) + 0.35, rows * (high + down) + 0.5
    figure = plt.figure(figsize=(width, height))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.95 / width,
        right=1 - 0.15 / width,
        bottom=0.5 / height,
        top=1 - 0.65 / height,
        wspace=across / wide,
        hspace=down / high,
    )
    return figure, [
        [grid[i, j].subgridspec(2, 1, height_ratios=[3, 1], hspace=0.1) for j in range(columns)]
        for i in range(rows)
    ]


def say_how_many(figure: Figure, shown: int, total: int) -> None:
    top = 1 - 0.08 / figure.get_figheight()
    figure.suptitle(f"The first {shown} of {total:,} curves", fontsize=11, y=top)


def plot_fits(fits: Fits, level: float, titles: Sequence[object] | None, most: int) -> Figure:
    total = math.prod(fits.shape)
    if not is_count(most) or total == 0:
        raise ValueError(f"There is nothing to plot: {total} curves, and most={most!r}.")
    count = min(total, most)
    if titles is not None and (isinstance(titles, str) or len(titles) < count):
        raise ValueError(f"titles must be a list with a title for each of the {count} curves.")
    columns = min(count, math.ceil(math.sqrt(1.5 * count))) if count != 4 else 2
    rows = math.ceil(count / columns)
    figure, places = _figure(rows, columns)

    for i, index in zip(range(count), np.ndindex(fits.shape), strict=False):
        row, column = divmod(i, columns)
        top = figure.add_subplot(places[row][column][0])
        bottom = figure.add_subplot(places[row][column][1], sharex=top)
        place = index[0] if len(index) == 1 else index
        draw_curve(fits.select(place) if index else fits, top, bottom, level)
        if titles is not None or index:
            title = f"curve {place}" if titles is None else str(titles[i])
            top.set_title(title, fontsize=10, parse_math=False, y=1)
        if column == 0:
            top.set_ylabel("y")
            bottom.set_ylabel("log λ")
        if i + columns >= count:
            bottom.set_xlabel("t (s)" if fits.context.axis.unit == "seconds" else "t")
        for axes in (top, bottom):
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=9 if count == 1 else 8)
        if count > 1 and top.lines:
            top.locator_params("y", nbins=4)
        if count == 1 and top.lines:
            top.legend(frameon=False)
    if count < total:
        say_how_many(figure, count, total)
    return figure
