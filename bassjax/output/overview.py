"""One picture of a whole batch, in which the curves with a warning stand out."""

import math
import re
from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bassjax.output.plot import CURVE, OUTLIER, shortened

_MOST_DRAWN, _MOST_ROWS = 400, 1000
_UNFITTED = "#9a9a9a"


def _places(names: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Each curve's column and row, and whether they are those of a plate's wells."""
    wells = [re.fullmatch(r"([A-P])(\d\d?)", name) for name in names]
    places = [(int(well[2]), ord(well[1])) for well in wells if well]
    if len(set(places)) == len(names):
        return np.array(places) - np.min(places, axis=0), True
    rows, columns = np.divmod(np.arange(len(names)), math.ceil(math.sqrt(1.2 * len(names))))
    return np.stack([columns, rows], axis=1), False


def _scaled(outlines: np.ndarray, one_scale: bool | None) -> tuple[np.ndarray, str]:
    """Scale them from 0 to 1: by default all alike, unless that flattens curves that change."""
    low, high = (f(outlines, axis=1, keepdims=True) for f in (np.fmin.reduce, np.fmax.reduce))
    known = ~np.isnan(low)
    bottom, top = low.min(initial=np.inf, where=known), high.max(initial=-np.inf, where=known)
    change = (high - low)[known]
    flattened, lively = change < (top - bottom) / 15, change > np.abs(high[known]) / 4
    if one_scale is None:
        one_scale = bool(
            known.any() and np.mean(flattened & lively) < 0.1 and np.mean(flattened) < 0.8
        )
    if one_scale and top > bottom:
        return (outlines - bottom) / (top - bottom), f"on one scale, from {bottom:.4g} to {top:.4g}"
    return (outlines - low) / np.where(high > low, high - low, 1), "each on its own scale"


def _small_curves(heights: np.ndarray, names: Sequence[str], warned: np.ndarray) -> Figure:
    (places, is_plate), unfitted = _places(names), np.isnan(heights).all(axis=1)
    columns, rows = places.max(axis=0) + 1
    wide = np.clip(11 / columns, 0.6, 2.2)
    figure = plt.figure(
        figsize=(max(columns * wide, 7), rows * wide * 0.7 + 1), layout="constrained"
    )
    axes = figure.add_subplot(xlim=(0, columns), ylim=(rows, 0))
    axes.set_axis_off()
    frame = np.array([[0.03, 0.04], [0.97, 0.04], [0.97, 0.96], [0.03, 0.96]])
    backgrounds = np.where(warned, "#fbe3e0", "#f4f6f8").tolist()
    axes.add_collection(PolyCollection(places[:, None] + frame, facecolors=backgrounds, lw=0))
    along = np.broadcast_to(np.linspace(0.08, 0.92, heights.shape[1]), heights.shape)
    lines = places[:, None] + np.stack([along, 0.9 - 0.62 * heights], axis=-1)
    colours = np.where(warned, OUTLIER, CURVE).tolist()
    axes.add_collection(LineCollection(list(lines), colors=colours, lw=1.1))
    axes.scatter(*(places[unfitted] + 0.55).T, color=_UNFITTED, marker="x", lw=1)
    size = 7 if wide > 0.8 else 5.5
    for (column, row), name in zip(places, names, strict=True):
        text = name if is_plate else shortened(name, int(wide * 92 / size))
        axes.text(column + 0.06, row + 0.08, text, size=size, va="top", parse_math=False)
    return figure


def _heat_map(heights: np.ndarray, warned: np.ndarray, y_label: str) -> Figure:
    count, unfitted = len(heights), np.isnan(heights).all(axis=1)
    figure = plt.figure(figsize=(9, 7), layout="constrained")
    axes, margin = figure.subplots(1, 2, sharey=True, width_ratios=[30, 1])
    shown = heights[:: -(-count // _MOST_ROWS)]
    image = axes.imshow(
        shown, aspect="auto", extent=(0, 1, count - 0.5, -0.5), interpolation="nearest"
    )
    axes.set(xlabel="share of each curve's span", ylabel="curve")
    figure.colorbar(
        image, ax=margin, ticks=[0, 1], format=lambda x, _: "high" if x else "low"
    ).set_label(y_label, parse_math=False)
    for marked, colour in ((unfitted, _UNFITTED), (warned, OUTLIER)):
        rows = np.unique(np.flatnonzero(marked) * _MOST_ROWS // count) * count / _MOST_ROWS
        margin.hlines(rows, 0, 1, color=colour, lw=1)
    margin.set_axis_off()
    return figure


def plot_overview(
    outlines: np.ndarray,
    names: Sequence[str],
    faults: Mapping[str, np.ndarray],
    y_label: str,
    one_scale: bool | None = None,
) -> Figure:
    """`outlines` holds each mean at even steps over its own span, or NaN if there is none."""
    if not len(names):
        raise ValueError("There is nothing to plot: the batch has no curves.")
    one_scale = True if one_scale is None and _places(names)[1] else one_scale
    warned, (heights, scale) = np.any(list(faults.values()), axis=0), _scaled(outlines, one_scale)
    if len(names) <= _MOST_DRAWN:
        figure = _small_curves(heights, names, warned)
    else:
        figure = _heat_map(heights, warned, y_label)
    figure.suptitle(f"{len(names):,} curves of {y_label}, {scale}", fontsize=11, parse_math=False)
    counts = [f"{name} ({x.sum():,})" for name, x in faults.items() if x.any()]
    keys = (
        [
            Line2D(
                [],
                [],
                color=OUTLIER,
                label="warning: " + ", ".join(counts[:3]) + (", ..." if len(counts) > 3 else ""),
            )
        ]
        if counts
        else []
    )
    if unfitted := np.isnan(outlines).all(axis=1).sum():
        keys.append(
            Line2D([], [], color=_UNFITTED, marker="x", ls="", label=f"not fitted ({unfitted:,})")
        )
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return figure
