"""All input files as chunks of whole curves, whatever the order of their rows.

Everything is read and checked before the first fit. Points wait on disk, sorted by curve within
each batch, so memory does not grow with the input.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from itertools import pairwise, starmap
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from bassjax.data.categories import Levels, sorted_levels
from bassjax.data.labels import FILE, SEPARATOR, Cells, Labels, of_some, stacked, typed
from bassjax.data.times import UtcOffsets, as_observed, of_zone
from bassjax.reading.account import Account, account_of, tell
from bassjax.reading.curves import PerCurve, split_curves
from bassjax.reading.files.file_formats import open_table, parquet_files, table_files
from bassjax.reading.headers.header import distinct
from bassjax.reading.instructions import ReadFlags, Say, flag, spelt
from bassjax.reading.labelling.blanks import Baselines, find_blanks
from bassjax.reading.labelling.samples import with_samples
from bassjax.reading.notation.time_formats import TimeFormat, utc_offset_days
from bassjax.reading.points.conversion import COVARIATE
from bassjax.reading.points.ledger import FILTERED
from bassjax.reading.reader import Reader
from bassjax.reading.sheet_runs import over_sheets
from bassjax.support import limits
from bassjax.support.limits import InputError
from bassjax.support.missing_codes import codes_by_curve
from bassjax.support.pipeline import ahead

POINTS_PER_CHUNK = 1 << 20


class Input(NamedTuple):
    name: str  # as the user gave it
    path: Path
    reader: Reader | None = None  # if it is already decided how to read it


class NoRows(InputError):
    """A part of a larger input may have none."""


class Chunk(NamedTuple):
    first: int  # the number of its first curve
    names: list[str]
    lengths: np.ndarray
    points: pl.DataFrame  # one curve after another: a `Conversion`'s columns, but for id

    def curves(self, column: str) -> PerCurve:
        return split_curves(self.points[column].to_numpy(writable=True), self.lengths)

    @property
    def weights(self) -> PerCurve | None:
        return self.curves("w") if "w" in self.points.columns else None

    @property
    def covariates(self) -> dict[str, PerCurve]:
        return {name: self.curves(COVARIATE + name) for name in _covariates_in(self.points)}


def _covariates_in(points: pl.DataFrame) -> list[str]:
    return [x.removeprefix(COVARIATE) for x in points.columns if x.startswith(COVARIATE)]


class _Batch(NamedTuple):
    lowest: int
    highest: int
    points: pl.DataFrame | Path  # without labels, if those are just t

    def between(self, first: int, stop: int) -> pl.DataFrame:
        """The points with these ids."""
        scan = pl.scan_ipc(self.points, glob=False) if isinstance(self.points, Path) else None
        part = cast(pl.DataFrame, self.points) if scan is None else scan.select("id").collect()
        begin, end = part["id"].to_numpy().searchsorted([first, stop]).tolist()
        part = part[begin:end] if scan is None else scan.slice(begin, end - begin).collect()
        return part if "label" in part.columns else part.insert_column(1, part["t"].alias("label"))


def _members(given: Input, say: Say) -> list[Input]:
    """A folder of Parquet files is one table. Any other stands for the tables in it."""
    if given.reader or not given.path.is_dir() or parquet_files(given.path):
        return [given]
    tables, others = table_files(given.path)
    if not tables:
        raise InputError(f"{given.name}: This folder holds no tables. Name the files to read.")
    if others:
        unread = f"{len(others):,} file(s) such as {others[0].name}"
        say(f"warning: {given.name}: {unread} are not named like tables, and were not read")
    return [Input(str(Path(given.name) / path.relative_to(given.path)), path) for path in tables]


def _prefixes(inputs: list[Input]) -> list[str]:
    """Each file's stem, or its whole name where stems repeat."""
    stems = [Path(x.name.removesuffix(".gz")).name.rpartition(".")[0] or x.name for x in inputs]
    counts = Counter(stems)
    return [stem if counts[stem] == 1 else x.name for stem, x in zip(stems, inputs, strict=True)]


def doubt_short_curves(lengths: np.ndarray, say: Say) -> None:
    if 2 * np.sum(lengths > 3) + 2 < np.sum(lengths > 0):
        say("warning: most curves have under four times. Is this reading the right one?")


def _doubt_near_alike(names: list[str], say: Say) -> None:
    plain = pl.Series(names, dtype=pl.String).str.to_lowercase().str.replace_all(r"\s", "")
    if len(alike := plain.is_duplicated().arg_true()):
        first, second, *_ = (names[i] for i in alike if plain[i] == plain[alike[0]])
        say(f"warning: {first!r} and {second!r} differ only in case or spacing, and are two curves")


def labels_for(names: list[str], cells: dict[str, Cells], reader: Reader, say: Say) -> Labels:
    """The table's own, and those of a sample sheet."""
    labels = tuple((name, typed(x, reader.plan.numbers.decimal)) for name, x in cells.items())
    return with_samples(sheet, names, labels, say) if (sheet := reader.flags.samples) else labels


class Dataset:
    def __init__(self, inputs: Sequence[Input], flags: ReadFlags, scratch: Path, say: Say) -> None:
        self._scratch, self._batches = scratch, list[_Batch]()
        self.types = {"label": set[pl.DataType](), "y": set[pl.DataType]()}  # as they were written
        self._codes: dict[str, int] = {}  # for missing values, each with a curve that has it
        self._levels: defaultdict[str, set[str]] = defaultdict(set)
        self.lengths, self.accounts = np.zeros(0, np.int64), list[tuple[str, Account]]()
        self.inputs = [member for given in inputs for member in _members(given, say)]
        names, labels = list[str](), list[tuple[int, dict[str, Cells]]]()
        for given, prefix in zip(self.inputs, _prefixes(self.inputs), strict=True):
            try:
                reader = self._read(given, flags, len(names))
            except InputError as error:
                error.args = (f"{given.name}: {error}",)
                raise error from None
            several, its_names = len(self.inputs) > 1, reader.names
            names += [prefix + SEPARATOR + x for x in its_names] if several else its_names
            its_file: dict[str, Cells] = {FILE: [prefix] * len(its_names)} if several else {}
            labels.append((len(its_names), its_file | reader.labels))
        tell(self.accounts, say)
        if not self._batches:
            raise NoRows(f"No row is left by {flag('where' if flags.where else 't_range')}.")
        self.names, self.label_cells = distinct(names), stacked(labels)
        self.lengths = np.pad(self.lengths, (0, len(names) - len(self.lengths)))
        doubt_short_curves(self._distinct_times(), say)
        _doubt_near_alike(self.names, say)
        # A fit says so itself.
        self.code_warnings = [
            f"warning: {code} in {self.names[i]!r} looks like a code for missing: if it is one, "
            f"give {spelt(missing=code).replace(' -', '=-')}"
            for code, i in self._codes.items()
        ]
        self.labels = labels_for(self.names, self.label_cells, reader, say)
        self._ids, self._baselines = np.arange(len(names)), cast(Baselines | None, None)
        self._divide()
        if flags.blank is not None or flags.blank_by:
            self._take_blanks(flags, say)

    def _distinct_times(self) -> np.ndarray:
        """Each curve's number of times. In a large input, all points count as distinct."""
        if self.lengths.sum() > POINTS_PER_CHUNK // 16:
            return self.lengths
        return np.bincount(self._points(0, len(self.lengths)).unique(["id", "t"])["id"])

    def _take_blanks(self, flags: ReadFlags, say: Say) -> None:
        blanks = find_blanks(flags, self.names, self.labels)
        self._baselines = Baselines(blanks, starmap(self._points, pairwise(self._bounds.tolist())))
        for i, why in self._baselines.doubts:
            say(f"warning: the blank {self.names[i]!r} {why}")
        used = blanks.is_blank.sum() - len(self._baselines.left_out)
        self._ids = kept = np.flatnonzero(~blanks.is_blank)
        self.names, self.lengths = [self.names[i] for i in kept], self.lengths[kept]
        self.labels = of_some(self.labels, kept.tolist())
        if not self.lengths.any():
            raise InputError(f"Only the curves that {flag('blank')} names have any points.")
        self._divide()
        each = f", for each {' and '.join(blanks.by)}" if blanks.by else ""
        say(f"subtracted the mean of {used:,} blank(s){each}, and left them out")

    def _divide(self) -> None:
        # Chunks of equal size share their compiled code.
        ends = np.cumsum(self.lengths)
        count = -(-int(ends[-1]) // POINTS_PER_CHUNK)
        inner = np.searchsorted(ends, ends[-1] * np.arange(1, count) / count) + 1
        self._bounds = np.unique([0, *inner[ends[inner - 1] < ends[-1]], len(ends)])

    def _read(self, given: Input, flags: ReadFlags, first_id: int) -> Reader:
        reader = copy(given.reader) or Reader(open_table(given.path, flags), flags)
        self.times: TimeFormat = self.times if self.accounts else reader.times
        if (reader.times.kind, reader.times.unit) != (self.times.kind, self.times.unit):
            first = self.accounts[0][0]
            raise InputError(f"Its times are not of the kind in {first}. Fit them separately.")
        frames: Iterable[pl.DataFrame] = reader if reader.table.head.whole else ahead(reader)
        for points in over_sheets(reader, given.path) if reader.table.other_sheets else frames:
            self._add(points.replace_column(0, points["id"] + first_id))
        if not (reader.names or reader.ledger.counts[FILTERED]):
            raise NoRows("It has no rows of data.")
        self.accounts.append((given.name, account_of(reader)))
        return reader

    @property
    def axis_labels(self) -> tuple[str, str]:
        """The titles for t and for y."""
        t_names, y_names = zip(*((x.t_name, x.y_name) for _, x in self.accounts), strict=True)
        return t_names[0], y_names[0] if len(set(y_names)) == 1 else "y"

    @property
    def levels(self) -> Levels:
        """The levels of the covariates that are categories."""
        return tuple((name, sorted_levels(name, x)) for name, x in self._levels.items())

    def utc_offsets(self) -> UtcOffsets:
        if named := [zone for x in self.types["label"] if (zone := getattr(x, "time_zone", None))]:
            return of_zone(named[0]) if len(named) == 1 else ()
        if not self.times.zoned:
            return ()
        parts = (self.chunk(i).points.select("label", "t").unique() for i in range(len(self)))
        written, t = pl.concat(parts).unique()
        return as_observed(t.to_numpy(), utc_offset_days(written).to_numpy())

    def _add(self, points: pl.DataFrame) -> None:
        if (own := _covariates_in(points)) != (self.covariates if self._batches else own):
            raise InputError(f"Its covariates are {own}, but those before {self.covariates}.")
        self.covariates: list[str] = own
        for name in (x for x in self.covariates if points[COVARIATE + x].dtype == pl.String):
            self._levels[name].update(points[COVARIATE + name].drop_nulls().unique())
        if np.any(np.diff(points["id"].to_numpy()) < 0):
            points = points.sort("id", maintain_order=True)
        ids = points["id"].to_numpy()
        lowest, highest = int(ids[0]), int(ids[-1])
        self.lengths = np.pad(self.lengths, (0, max(highest + 1 - len(self.lengths), 0)))
        self.lengths[lowest : highest + 1] += np.bincount(ids - lowest)
        self._codes = codes_by_curve(ids, points["y"].to_numpy()) | self._codes
        longest, most = int(self.lengths.max()), limits.MOST_POINTS_PER_CURVE
        limits.check_limit("A curve's number of points", longest, most, f"Is {flag('by')} missing?")
        self.types = {name: met | {points[name].dtype} for name, met in self.types.items()}
        if points["label"].equals(points["t"], check_dtypes=True):
            points = points.drop("label")
        file = self._scratch / f"points-{len(self._batches)}.arrow"
        if waits := self.lengths.sum() > POINTS_PER_CHUNK:
            points.write_ipc(file, compression="uncompressed")
        self._batches.append(_Batch(lowest, highest, file if waits else points))

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def curves_in(self, number: int) -> int:
        return int(self._bounds[number + 1] - self._bounds[number])

    def _points(self, first: int, stop: int) -> pl.DataFrame:
        """The points of the curves with these ids, which count the blanks too."""
        met = (batch for batch in self._batches if batch.lowest < stop and batch.highest >= first)
        parts = [batch.between(first, stop) for batch in met]
        for name, common in (("label", pl.String), ("y", pl.Float64)):
            parts = [x.cast({name: common}) for x in parts] if len(self.types[name]) > 1 else parts
        points = pl.concat(parts, how="vertical_relaxed")
        return points if points["id"].is_sorted() else points.sort("id", maintain_order=True)

    def chunk(self, number: int) -> Chunk:
        first, stop = (int(bound) for bound in self._bounds[number : number + 2])
        ids = self._ids[first:stop]
        points = self._points(int(ids[0]), int(ids[-1]) + 1)
        if self._baselines:
            kept = np.isin(points["id"].to_numpy(), ids)
            points = self._baselines.subtracted(points.filter(kept))
        return Chunk(first, self.names[first:stop], self.lengths[first:stop], points.drop("id"))

    def use_up(self, numbers: Iterable[int]) -> Iterator[Chunk]:
        """These chunks, in rising order. Points that are passed give their room on disk back."""
        for number in numbers:
            chunk, stop = self.chunk(number), self._ids[self._bounds[number + 1] - 1] + 1
            for _, highest, stored in self._batches:
                if highest < stop and isinstance(stored, Path):
                    with suppress(PermissionError):  # Windows, while the file is mapped
                        stored.unlink()
            self._batches = [batch for batch in self._batches if batch.highest >= stop]
            yield chunk
