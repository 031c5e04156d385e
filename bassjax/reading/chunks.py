"""All input files as chunks of whole curves, whatever the order of their rows.

Everything is read and checked before the first fit. Points wait on disk, sorted by curve within
each batch, so memory does not grow with the input.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.reading.instructions import ReadFlags
from bassjax.reading.reader import SEPARATOR, Reader
from bassjax.reading.time_formats import TimeFormat
from bassjax.support import limits
from bassjax.support.limits import InputError

POINTS_PER_CHUNK = 1 << 20


class Input(NamedTuple):
    name: str  # as the user gave it
    path: Path


class Chunk(NamedTuple):
    first: int  # the number of its first curve
    names: list[str]
    lengths: np.ndarray
    points: pl.DataFrame  # one curve after another: label, t, y and perhaps w


class _Batch(NamedTuple):
    lowest: int
    highest: int
    points: pl.DataFrame | Path


def _distinct(names: list[str]) -> list[str]:
    taken, seen, distinct = set(names), Counter[str](), []
    if len(taken) == len(names):
        return names
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct


def _past_midnight(ids: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Where a clock that otherwise runs forward drops by over 12 hours within a curve."""
    step = np.where(np.diff(ids, prepend=-1) == 0, np.diff(hours, prepend=0), 0)
    orderly = hours.max(initial=0) < 24 and not np.any((step < 0) & (step >= -12))
    return (step < -12) & orderly


class Dataset:
    def __init__(
        self, inputs: Sequence[Input], flags: ReadFlags, scratch: Path, say: Callable[[str], None]
    ) -> None:
        self._flags, self._scratch = flags, scratch
        self._batches: list[_Batch] = []
        self._label_types: set[pl.DataType] = set()
        self._y_types: set[pl.DataType] = set()
        self.lengths = np.zeros(0, np.int64)
        names: list[str] = []
        stems = [
            Path(given.name).name.removesuffix(".gz").rpartition(".")[0] or given.name
            for given in inputs
        ]
        for i, given in enumerate(inputs):
            try:
                reader = Reader(given.path, flags, scratch)
                self.times: TimeFormat = reader.times if i == 0 else self.times
                if (reader.times.kind, reader.times.unit) != (self.times.kind, self.times.unit):
                    raise InputError(
                        f"Its times are not of the kind in {inputs[0].name}. Fit the files apart."
                    )
                for points in reader:
                    self._add(points.with_columns(pl.col("id") + len(names)))
                if not reader.names:
                    raise InputError("It has no rows of data.")
            except InputError as error:
                raise InputError(f"{given.name}: {error}") from None
            say(f"{given.name}: {reader.description()}")
            for warning in reader.warnings():
                say(f"warning: {given.name}: {warning}")
            prefix = stems[i] if stems.count(stems[i]) == 1 else given.name
            names += (
                reader.names if len(inputs) == 1 else [prefix + SEPARATOR + n for n in reader.names]
            )
        self.names = _distinct(names)
        # Chunks of equal size share their compiled code.
        ends = np.cumsum(self.lengths)
        count = -(-int(ends[-1]) // POINTS_PER_CHUNK)
        self._bounds = np.unique(
            [0, *np.searchsorted(ends, ends[-1] * np.arange(1, count + 1) / count) + 1]
        )

    def _add(self, points: pl.DataFrame) -> None:
        if not points["id"].is_sorted():
            points = points.sort("id", maintain_order=True)
        ids = points["id"].to_numpy()
        lowest, highest = int(ids[0]), int(ids[-1])
        self.lengths = np.pad(self.lengths, (0, max(highest + 1 - len(self.lengths), 0)))
        self.lengths[lowest : highest + 1] += np.bincount(ids - lowest)
        longest = int(self.lengths.max())
        limits.check_limit(
            "A curve's number of points", longest, limits.MOST_POINTS_PER_CURVE, "Is --by missing?"
        )
        if (
            self.times.kind == "clock"
            and not self._flags.clock
            and _past_midnight(ids, points["t"].to_numpy()).any()
        ):
            raise InputError(
                "The clock times jump back by over 12 hours. Give --clock time-of-day if they pass "
                "midnight, or --clock elapsed if the rows are only out of order."
            )
        self._label_types.add(points["label"].dtype)
        self._y_types.add(points["y"].dtype)
        if self.lengths.sum() <= POINTS_PER_CHUNK:
            self._batches.append(_Batch(lowest, highest, points))
        else:
            path = self._scratch / f"points-{len(self._batches)}.arrow"
            points.write_ipc(path, compression="uncompressed")
            self._batches.append(_Batch(lowest, highest, path))

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def curves_in(self, number: int) -> int:
        return int(self._bounds[number + 1] - self._bounds[number])

    def chunk(self, number: int) -> Chunk:
        first, stop = (int(bound) for bound in self._bounds[number : number + 2])
        parts = []
        for lowest, highest, stored in self._batches:
            if lowest < stop and highest >= first:
                scan = (
                    pl.scan_ipc(stored, glob=False) if isinstance(stored, Path) else stored.lazy()
                )
                begin, end = (
                    scan.select("id")
                    .collect()["id"]
                    .to_numpy()
                    .searchsorted([first, stop])
                    .tolist()
                )
                part = scan.slice(begin, end - begin)
                part = part.cast({"label": pl.String}) if len(self._label_types) > 1 else part
                parts.append(
                    (part.cast({"y": pl.Float64}) if len(self._y_types) > 1 else part).collect()
                )
        points = pl.concat(parts, how="vertical_relaxed")
        if not points["id"].is_sorted():
            points = points.sort("id", maintain_order=True)
        lengths = self.lengths[first:stop]
        if self._flags.clock == "time-of-day" and self.times.kind == "clock":
            new_day = (pl.col("t").diff() < 0).fill_null(False)
            points = points.with_columns(pl.col("t") + 24 * new_day.cum_sum().over("id"))
        return Chunk(first, self.names[first:stop], lengths, points.drop("id"))
