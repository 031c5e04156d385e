"""The figure of a comparison: the groups above, and their difference below."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from bassjax.groups.design import GroupDesign
from bassjax.groups.estimates import GroupCurves, Titles
from bassjax.options.settings import is_count
from bassjax.output.plot import CURVE, DATA, SMOOTHING, shortened

_MOST_COLUMNS = 4
_FONT = 9


def _chosen(
    table: dict[str, np.ndarray], most: int, comparisons: Sequence[int] | None
) -> np.ndarray:
    count = len(table["p"])
    if not is_count(most):
        raise ValueError(f"most is a number of comparisons, not {most!r}.")
    if comparisons is None:
        return np.sort(np.argsort(table["p"], kind="stable")[:most])
    rows = np.atleast_1d(comparisons)
    if rows.dtype.kind not in "iu" or not np.all((rows >= -count) & (rows < count)):
        raise ValueError(f"comparisons are rows of the table, from 0 to {count - 1}.")
    return rows


def _columns(within: np.ndarray) -> int:
    """A row for each value of `within`, if each has as many comparisons and they fit."""
    sizes = set(np.unique(within, return_counts=True)[1].tolist())
    if len(sizes) == 1 and 1 < (size := sizes.pop()) <= _MOST_COLUMNS:
        return size
    return math.ceil(len(within) / math.ceil(len(within) / _MOST_COLUMNS))


def _verdict(table: dict[str, np.ndarray], i: int) -> str:
    if table["reason"][i]:
        return f"no test: {shortened(str(table['reason'][i]), 45)}"
    shown = ("p", "q") if len(table["p"]) > 1 else ("p",)
    return ", ".join(f"{name} = {table[name][i]:.2g}" for name in shown)


def _draw_difference(
    axes: Axes, t: np.ndarray, mean: np.ndarray, bands: Sequence[np.ndarray], level: float
) -> None:
    """`bands` are the pointwise one and the simultaneous one."""
    axes.axhline(0, color=DATA, lw=0.7)
    for band, alpha, name in zip(bands, (0.3, 0.15), ("pointwise", "simultaneous"), strict=True):
        axes.fill_between(
            t, *band, color=CURVE, alpha=alpha, lw=0, label=f"{100 * level:g}% {name}"
        )
    axes.plot(t, mean, color=CURVE, lw=1.4)
    edges = np.concatenate([t[:1], (t[1:] + t[:-1]) / 2, t[-1:]])
    differs = np.repeat((bands[1][0] > 0) | (bands[1][1] < 0), 2)
    axes.fill_between(
        np.repeat(edges, 2)[1:-1],
        0,
        1,
        where=differs.tolist(),
        transform=axes.get_xaxis_transform(),
        color=SMOOTHING,
        alpha=0.16,
        lw=0,
        zorder=0,
        label="the groups differ",
    )


def _share_limits(panels: Sequence[Axes]) -> None:
    low, high = np.transpose([axes.get_ylim() for axes in panels])
    # Panels of quite different sizes, as of genes, each keep their own scale.
    if high.max() - low.min() < 4 * np.median(high - low):
        for axes in panels:
            axes.set_ylim(low.min(), high.max())


def plot_comparisons(
    means: GroupCurves,
    differences: GroupCurves,
    design: GroupDesign,
    table: dict[str, np.ndarray],
    titles: Titles,
    level: float,
    most: int,
    comparisons: Sequence[int] | None,
) -> Figure:
    chosen, t = _chosen(table, most, comparisons), means.t
    dated, columns = t.dtype.kind == "M", _columns(table["within"][chosen])
    t = date2num(t) if dated else t / np.timedelta64(1, "s") if t.dtype.kind == "m" else t
    rows = math.ceil(len(chosen) / columns)
    group_mean = means.mean
    group_band = np.array(means.band(level))
    bands = [np.array(differences.band(level, simultaneous)) for simultaneous in (False, True)]
    figure, grid = plt.subplots(
        2 * rows,
        columns,
        figsize=(max(0.5 + 3 * columns, 5.2), 0.7 + 3.7 * rows),
        height_ratios=[3, 2] * rows,
        sharex=True,
        squeeze=False,
        layout="constrained",
    )
    uppers, lowers = (list(grid[k::2].flat) for k in (0, 1))
    for k, (i, upper, lower) in enumerate(zip(chosen, uppers, lowers, strict=False)):
        names = {side: shortened(str(table[side][i]), 18) for side in ("control", "group")}
        for row, side, colour, dash in zip(
            design.pairs[i], names, (DATA, CURVE), ("--", "-"), strict=True
        ):
            upper.fill_between(t, *group_band[:, row], color=colour, alpha=0.2, lw=0)
            count = len(set(design.replicate_of_unit[design.group_of_unit == row]))
            label = f"{names[side]} (n = {count})"
            upper.plot(t, group_mean[row], dash, color=colour, lw=1.4, label=label)
        legend = upper.legend(
            upper.lines, [x.get_label() for x in upper.lines], frameon=False, fontsize=_FONT - 1
        )
        plt.setp(legend.get_texts(), parse_math=False)
        _draw_difference(lower, t, differences.mean[i], [x[:, i] for x in bands], level)
        within = shortened(f"{titles.within} = {table['within'][i]}".removeprefix(" = "), 26)
        title = ", ".join(filter(None, [f"{names['group']} vs {names['control']}", within]))
        upper.set_title(title, fontsize=_FONT + 1, loc="left", parse_math=False)
        lower.set_title(
            _verdict(table, i), fontsize=_FONT - 1, loc="right", parse_math=False, pad=2
        )
        if k % columns == 0:
            upper.set_ylabel(shortened(titles.y, 30), fontsize=_FONT, parse_math=False)
            lower.set_ylabel(titles.difference, fontsize=_FONT)
        if k + columns >= len(chosen):
            lower.set_xlabel(shortened(titles.t, 40), fontsize=_FONT, parse_math=False)
        lower.tick_params(labelbottom=True)
    for panels in (uppers, lowers):
        _share_limits(panels[: len(chosen)])
        for k, axes in enumerate(panels):
            axes.set_visible(k < len(chosen))
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=_FONT - 1)
            axes.margins(x=0)
    if dated:
        locator = AutoDateLocator(minticks=2, maxticks=5)
        lowers[0].xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    figure.align_ylabels()
    handles = lowers[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False, fontsize=_FONT - 1)
    return figure
