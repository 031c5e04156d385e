"""A section of the report, which is a table with a drawing for each row, and what fits in it."""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

Json = dict[str, object]
_DIGITS_OF_T, _DIGITS_OF_Y, _MOST_DIGITS = 6, 3, 9


class Layer(NamedTuple):
    """One thing that a section draws. A drawing that lacks its arrays goes without it."""

    kind: Literal["points", "crosses", "line", "dashes", "band", "marks"]
    title: str  # in the legend
    colour: Literal["curve", "data", "accent"]
    arrays: tuple[str, ...]  # t and y, with any errors; for a band, t and its two limits
    panel: int = 0
    titled_by: str | None = None  # a column, whose cell takes the title's place


class Column(NamedTuple):
    title: str
    values: np.ndarray
    meaning: str = ""
    limits: tuple[np.ndarray, np.ndarray] | None = None
    exact: bool = False  # as a label is. Estimates are rounded

    def as_json(self) -> Json:
        if self.values.dtype.kind in "iu" and np.abs(self.values).max(initial=0) > 1 << 53:
            return self._replace(
                values=self.values.astype(str)
            ).as_json()  # JavaScript rounds such.
        digits = (
            15 if self.exact else _digits_for(np.concatenate([self.values, *(self.limits or ())]))
        )
        kind = {"M": "date", "O": "text", "U": "text", "b": "text"}.get(self.values.dtype.kind)
        return {
            "title": self.title,
            "meaning": self.meaning,
            "kind": kind or "number",
            "cells": _cells(self.values, digits),
            "limits": self.limits and [_cells(x, digits) for x in self.limits],
        }


class Section(NamedTuple):
    title: str
    text: str
    columns: Sequence[Column]
    drawings: Sequence[str]  # from `drawing`
    layers: Sequence[Layer]
    t_title: str
    y_titles: Sequence[str]  # one for each panel
    dated: bool
    flagged: np.ndarray | None = None
    flag_title: str = ""
    log_axis: bool = False  # at first

    def as_json(self) -> Json:
        return self._asdict() | {
            "columns": [x.as_json() for x in self.columns],
            "layers": [x._asdict() for x in self.layers],
            "flagged": None if self.flagged is None else self.flagged.astype(int).tolist(),
        }


def as_numbers(t: np.ndarray) -> np.ndarray:
    """Dates in milliseconds since 1970, as JavaScript counts them, and durations in seconds."""
    if t.dtype.kind == "M":
        return (t - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
    return t / np.timedelta64(1, "s") if t.dtype.kind == "m" else t


def _digits_for(values: np.ndarray) -> int:
    """Four, and more where the values lie close together, as years or Julian days do. Dates get
    none, which leaves out the time of day, if they lie months apart."""
    if values.dtype.kind not in "fM" or not (finite := values[np.isfinite(values)]).size:
        return 4
    if values.dtype.kind == "M":
        return 4 if np.ptp(finite) < np.timedelta64(60, "D") else 0
    low, middle, high = np.quantile(finite.astype(float), [0, 0.5, 1])
    if low == high:
        return 6
    return 4 + int(min(np.log10(max(abs(middle) / (high - low), 1)), 8))


def _cells(values: np.ndarray, digits: int) -> list[object]:
    if values.dtype.kind == "M":
        texts = np.datetime_as_string(values, "s" if digits else "D").tolist()
        return [
            None if x == "NaT" else x.removesuffix("T00:00:00").replace("T", " ") for x in texts
        ]
    if values.dtype.kind in "fm":
        numbers = as_numbers(values).tolist()
        return [float(f"{x:.{digits}g}") if abs(x) < np.inf else None for x in numbers]
    if values.dtype.kind in "iu":
        return list(values.tolist())
    return [None if x in (None, "") else str(x) for x in values.tolist()]


def _span(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)].astype(float)
    return float(np.ptp(finite) or abs(finite[0]) or 1) if finite.size else 1.0


def _rounded(values: np.ndarray, step: float) -> list[float]:
    decimals = int(np.clip(-np.floor(np.log10(step)), -300, 300))
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.round(values.astype(float), decimals)
    return list(np.where(np.isfinite(values), values, np.nan).tolist())


def drawing(
    times: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray], detail: float = np.nan
) -> str:
    """Arrays by name, rounded to what a picture can show, and packed. The browser unpacks only the
    drawing that it shows. `detail` is a distance in y that must stay visible, as a band's width."""
    # A few marks or outliers say nothing of the picture's extent.
    longest = max(map(len, values.values()))
    lines = (x for x in values.values() if len(x) == longest and np.isfinite(x).any())
    span = min(map(_span, lines), default=1.0)
    step = max(np.fmin(span / 10**_DIGITS_OF_Y, detail / 20), span / 10**_MOST_DIGITS)
    arrays = {name: _rounded(x, step) for name, x in values.items()}
    numbers = {name: as_numbers(x) for name, x in times.items()}
    t_step = _span(np.concatenate(list(numbers.values()))) / 10**_DIGITS_OF_T
    for name, x in numbers.items():
        arrays[name] = _rounded(x, min(t_step, 1000) if times[name].dtype.kind == "M" else t_step)
    text = json.dumps({k: x for k, x in arrays.items() if x}, separators=(",", ":")).replace(
        "NaN", "null"
    )
    return base64.b64encode(zlib.compress(text.encode(), 9, -zlib.MAX_WBITS)).decode()


MOST_CURVES, MOST_POINTS, MOST_POINTS_EACH = 10_000, 2_000_000, 5000
_FOR_FLAGGED = 0.9  # of the room, so that a sample of the others is always there to compare with


def _leading(places: np.ndarray, points: np.ndarray, curves: float, most: float) -> np.ndarray:
    return places[np.cumsum(points[places]) <= most][: int(curves)]


def chosen_curves(points: np.ndarray, flags: Mapping[str, np.ndarray]) -> np.ndarray:
    """The places of the curves to draw, from their numbers of `points` and their warnings.

    If even the flagged curves are too many, the kinds take turns, so that a rare one is not lost.
    """
    points = np.minimum(points, MOST_POINTS_EACH)
    shuffled, turn = np.random.default_rng(0).permutation(len(points)), np.full(len(points), np.inf)
    for has_it in flags.values():
        places = shuffled[has_it[shuffled]]
        turn[places] = np.minimum(turn[places], np.arange(len(places)))
    ranked = shuffled[np.argsort(turn[shuffled], kind="stable")]
    flagged, others = np.split(ranked, [np.isfinite(turn).sum()])
    first = _leading(flagged, points, _FOR_FLAGGED * MOST_CURVES, _FOR_FLAGGED * MOST_POINTS)
    ranked = np.concatenate([first, others, flagged[len(first) :]])
    return np.sort(_leading(ranked, points, MOST_CURVES, MOST_POINTS))


def thinned(values: np.ndarray) -> np.ndarray:
    """The places to draw: all, or the ends and each run's lowest and highest, so spikes stay."""
    if len(values) <= MOST_POINTS_EACH:
        return np.arange(len(values))
    run = np.arange(len(values)) * (MOST_POINTS_EACH // 2 - 1) // len(values)
    starts = np.flatnonzero(np.diff(run, prepend=-1))
    extremes = [np.lexsort((sign * values, run))[starts] for sign in (1, -1)]
    return np.unique(np.concatenate([[0, len(values) - 1], *extremes]))
