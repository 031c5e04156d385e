"""`bassjax inspect`: show how files would be read. It needs no JAX."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.cli.files import spool
from bassjax.reading.chunks import Dataset
from bassjax.reading.instructions import ReadFlags, spelt

_FIRST_CURVES, _LAST_CURVES, _VALUES, _SETTINGS = 6, 2, 4, 6


def _row(name: str, points: pl.DataFrame) -> list[str]:
    values = points["y"].fill_nan(None)
    if points.is_empty():
        return [name, "0", "0", "", ""]
    ends = [str(points["label"][int(i)]) for i in np.argsort(points["t"].to_numpy())[[0, -1]]]
    some = ", ".join("-" if x is None else f"{x:.6g}" for x in values[:_VALUES])
    some += ", ..." if len(values) > _VALUES else ""
    return [name, f"{len(values):,}", f"{values.null_count():,}", " to ".join(ends), some]


def _curve_rows(dataset: Dataset) -> Iterator[list[str]]:
    """A few from the start and from the end, with values if there are such."""
    shown: dict[int, list[str]] = {}
    for number in sorted({0, len(dataset) - 1}):
        chunk = dataset.chunk(number)
        starts = np.cumsum(chunk.lengths) - chunk.lengths
        values = np.append(0, np.cumsum(~np.isnan(chunk.points["y"].to_numpy())))
        filled = np.flatnonzero(values[starts + chunk.lengths] > values[starts]).tolist() or [0]
        first = filled[:_FIRST_CURVES] if number == 0 else []
        for i in first + (filled[-_LAST_CURVES:] if number == len(dataset) - 1 else []):
            points = chunk.points.slice(starts[i], chunk.lengths[i])
            shown[chunk.first + i] = _row(chunk.names[i], points)
    yield from shown.values()
    if more := len(dataset.names) - len(shown):
        yield [f"and {more:,} more", "", "", "", ""]


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def inspect_files(files: Sequence[str], flags: ReadFlags) -> str:
    said: list[str] = []
    with tempfile.TemporaryDirectory(prefix="bassjax-") as scratch:
        inputs = [spool(name, Path(scratch), i) for i, name in enumerate(files)]
        dataset = Dataset(inputs, flags, Path(scratch), said.append)
        said += dataset.code_warnings
        rows = [["curve", "points", "missing", "t", "first values"], *_curve_rows(dataset)]
    lines = [x if x.startswith("warning") else x.replace("; ", "\n  ") for x in said]
    readings: dict[str, str] = {}
    for name, account in dataset.accounts:
        for block, settings in account.settings.items():
            place = ([name] if len(dataset.accounts) > 1 else []) + (
                [block] if len(account.settings) > 1 else []
            )
            readings.setdefault(spelt(**settings), ", ".join(place))
    stated = [
        f"  {place + ': ' if len(readings) > 1 else ''}{text}" for text, place in readings.items()
    ]
    more = [f"  and {len(stated) - _SETTINGS:,} more"] if len(stated) > _SETTINGS else []
    return "\n".join(
        [
            *lines,
            "",
            *_aligned(rows),
            "",
            "Flags that state this reading:",
            *stated[:_SETTINGS],
            *more,
        ]
    )
