"""Pictures of curves, and of a population."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase
from matplotlib.ticker import MaxNLocator

from bassjax.model.likelihoods.interface import Link
from bassjax.options.settings import is_count
from bassjax.output.panels import axis_titles, line_titles, panels_of
from bassjax.results.fits import Fits, matching
from bassjax.results.prediction import Band
from bassjax.status import Status
from bassjax.support.arrays import on_host

CURVE, DATA, OUTLIER, SMOOTHING = "#1f5fa8", "#4d4d4d", "#c8372d", "#c77b16"
_EVEN_POINTS = 300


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
    (panel,), axis = panels_of(one, level, _EVEN_POINTS), one.context.axis
    if axis.unit != "seconds":
        t, grid = (np.asarray(axis.decode(x)) for x in (panel.t, panel.grid))
        panel = panel._replace(t=t, grid=grid)
    size = float(np.clip(1500 / len(panel.t), 1, 9))
    outlier, (fit_title, trend_title) = panel.outlier, line_titles(one)
    top.scatter(panel.t[~outlier], panel.y[~outlier], size, DATA, alpha=0.55, lw=0, label="data")
    if panel.yerr is not None:
        reach = np.where(np.isfinite(panel.yerr), panel.yerr, np.nan)
        top.vlines(panel.t, panel.y - reach, panel.y + reach, DATA, alpha=0.4, lw=0.7, zorder=0)
    if outlier.any():
        top.scatter(
            panel.t[outlier], panel.y[outlier], 16, OUTLIER, marker="x", lw=0.8, label="outlier"
        )
    band = f"{100 * level:g}% band"
    top.fill_between(
        panel.grid, panel.lower, panel.upper, color=CURVE, alpha=0.25, lw=0, label=band
    )
    top.plot(panel.grid, panel.mean, color=CURVE, lw=1.4, label=fit_title)
    if panel.trend is not None:
        top.plot(panel.grid, panel.trend, color=OUTLIER, lw=1.2, ls="--", label=trend_title)
    _show_at_least(top, 1e-9 * np.nanmax(np.abs(panel.mean)), 0.1 * np.nanmax(np.abs(panel.mean)))
    if bottom is not None:
        bottom.plot(panel.t, panel.log_lambda, color=SMOOTHING, lw=1.2)
        _show_at_least(bottom, 4, 4)
        top.xaxis.set_visible(False)
        if panel.t.dtype.kind == "M":
            locator = AutoDateLocator(minticks=2, maxticks=5)
            bottom.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _figure(rows: int, columns: int) -> tuple[Figure, list[list[GridSpecBase]]]:
    """A place for each curve, above one for its λ. The margins of a grid are fixed, in inches:
    working them out from the labels takes Matplotlib twice as long as drawing."""
    if rows * columns == 1:
        figure = plt.figure(figsize=(8, 5), layout="constrained")
        return figure, [[figure.add_gridspec(2, 1, height_ratios=[3, 1])]]
    wide, high, across, down = max(2.4, 7.2 / columns - 0.75), 2.1, 0.75, 0.9
    width, height = columns * (wide + across) + 0.55, rows * (high + down) + 0.5
    figure = plt.figure(figsize=(width, height))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.95 / width,
        right=1 - 0.35 / width,
        bottom=0.65 / height,
        top=1 - 0.75 / height,
        wspace=across / wide,
        hspace=down / high,
    )
    return figure, [
        [grid[i, j].subgridspec(2, 1, height_ratios=[3, 1], hspace=0.1) for j in range(columns)]
        for i in range(rows)
    ]


def shortened(text: str, most: int) -> str:
    """Names tend to differ at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


class _TicksInView(MaxNLocator):
    """Matplotlib also makes the ticks just outside the view, and ticks are most of its time."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        slack = 1e-9 * abs(vmax - vmin)
        low, high = min(vmin, vmax) - slack, max(vmin, vmax) + slack
        return [x for x in super().tick_values(vmin, vmax) if low <= x <= high]


def _dress(top: Axes, bottom: Axes, title: str | None, alone: bool) -> None:
    if title is not None:
        # The padding leaves room for a factor such as 1e6 above the axis.
        text = shortened(title, 70 if alone else 28)
        top.set_title(text, fontsize=10, parse_math=False, y=1, pad=6 if alone else 13)
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9 if alone else 8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(9 if alone else 8)
    if not top.lines:
        return
    top.ticklabel_format(axis="y", scilimits=(-3, 5))
    bottom.yaxis.set_major_locator(_TicksInView(3 if alone else 2, integer=True))
    bottom.margins(y=0.2)
    if alone:
        top.legend(frameon=False)
        return
    top.yaxis.set_major_locator(_TicksInView(4, steps=[1, 2, 2.5, 5, 10]))
    if not isinstance(bottom.xaxis.get_major_locator(), AutoDateLocator):
        bottom.xaxis.set_major_locator(_TicksInView(4, steps=[1, 2, 5, 10]))


def _caption(shown: int, fitted: int, total: int) -> str:
    parts = [f"The first {shown} of {fitted:,} fitted curves"] if shown < fitted else []
    return "; ".join(
        parts + ([f"{total - fitted:,} could not be fitted"] if shown <= fitted < total else [])
    )


def plot_panels(
    fits: Fits, level: float, titles: Sequence[str | None], fitted: int, total: int
) -> Figure:
    """A panel for each curve of a flat batch. It was chosen from `total`, with so many `fitted`."""
    count, (t_label, y_label) = len(titles), axis_titles(fits)
    columns = min(count, math.ceil(math.sqrt(1.5 * count))) if count != 4 else 2
    figure, places = _figure(math.ceil(count / columns), columns)
    for i, title in enumerate(titles):
        row, column = divmod(i, columns)
        top = figure.add_subplot(places[row][column][0])
        bottom = figure.add_subplot(places[row][column][1], sharex=top)
        draw_curve(fits.select(i), top, bottom, level)
        _dress(top, bottom, title, count == 1)
        if column == 0:
            top.set_ylabel(shortened(y_label, 50 if count == 1 else 20), parse_math=False)
            bottom.set_ylabel("log λ")
        if i + columns >= count:
            below = 4 if count == 1 or not bottom.lines else 9
            bottom.set_xlabel(shortened(t_label, 28), parse_math=False, labelpad=below)
    if caption := _caption(count, fitted, total):
        heading = figure.suptitle(caption, fontsize=11)
        if count > 1:
            heading.set_y(1 - 0.08 / figure.get_figheight())
    return figure


def plot_fits(
    fits: Fits,
    level: float,
    titles: Sequence[object] | None,
    most: int,
    curves: str | Sequence[str | int] | None,
) -> Figure:
    total = math.prod(fits.shape)
    if not is_count(most) or total == 0:
        raise ValueError(f"There is nothing to plot: {total} curves, and most={most!r}.")
    flat, chosen = on_host(fits).flat(), list(range(total))
    if curves is not None:
        chosen = [
            i
            for x in ([curves] if isinstance(curves, str) else curves)
            for i in (matching([x], fits.names or ()) if isinstance(x, str) else [chosen[x]])
        ]
    if not chosen:
        raise ValueError("There is nothing to plot: curves is empty.")
    has_results = flat.has_results
    fitted = [i for i in chosen if has_results[i]]
    shown = fitted[:most] or chosen[:1]  # which says why there is nothing else
    if titles is not None and (isinstance(titles, str) or len(titles) <= max(shown)):
        raise ValueError(f"titles must be a list with a title for each of the {total} curves.")
    titles = fits.names if titles is None else titles
    return plot_panels(
        flat.select(np.array(shown)),
        level,
        [title_of(i, fits.shape, titles) for i in shown],
        len(fitted),
        len(chosen),
    )


def title_of(i: int, shape: tuple[int, ...], names: Sequence[object] | None) -> str | None:
    if names is not None:
        return str(names[i])
    place = tuple(map(int, np.unravel_index(i, shape))) if shape else ()
    return f"curve {place[0] if len(place) == 1 else place}" if place else None


_SCORE = 2  # of the curves that stand for a component


def plot_population(
    t: np.ndarray,
    mean: np.ndarray,
    components: np.ndarray,
    explained: np.ndarray,
    band: Band,
    component_bands: Band,
    link: Link | None,
    labels: tuple[str, str],
    level: float,
    most: int,
) -> Figure:
    if not is_count(most, 0):
        raise ValueError(f"most is a number of components, not {most!r}.")
    t = t / np.timedelta64(1, "s") if t.dtype.kind == "m" else t
    count = 1 + min(most, len(components))
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(1 + 3.4 * columns, 0.6 + 2.7 * rows),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )

    def shown(values: object) -> np.ndarray:
        return np.asarray(values if link is None else link.inverse(np.asarray(values)))

    for k, axes in enumerate(grid.flat, -1):
        axes.set_visible(k + 1 < count)
        axes.spines[["top", "right"]].set_visible(False)
        if t.dtype.kind == "M":
            locator = AutoDateLocator(minticks=2, maxticks=5)
            axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        if k < 0:
            label = f"{100 * level:g}% band"
            axes.fill_between(t, *map(shown, band), color=DATA, alpha=0.25, lw=0, label=label)
            axes.plot(t, shown(mean), color=DATA, lw=1.6, label="mean")
            axes.set_title("The mean curve", fontsize=10)
        elif k + 1 < count:
            axes.plot(t, shown(mean), color=DATA, lw=1, ls=":")
            for score, colour in ((_SCORE, OUTLIER), (-_SCORE, CURVE)):
                limits = (shown(mean + score * x[k]) for x in component_bands)
                axes.fill_between(t, *limits, color=colour, alpha=0.15, lw=0)
                changed = shown(mean + score * components[k])
                axes.plot(t, changed, color=colour, lw=1.4, label=f"score {score:+}")
            share = f"{100 * explained[k]:.3g}%" if explained[k] >= 0.001 else "under 0.1%"
            axes.set_title(f"Component {k + 1}: {share} of the variance", fontsize=10)
        if k < 1 and k + 1 < count:
            axes.legend(frameon=False, fontsize=9)
    figure.supxlabel(shortened(labels[0], 50), fontsize=10, parse_math=False)
    figure.supylabel(shortened(labels[1], 50), fontsize=10, parse_math=False)
    return figure
