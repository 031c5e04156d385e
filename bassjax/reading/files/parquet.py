"""A Parquet file, or a folder of partitions, as one table."""

import copy
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from bassjax.reading.files.delimited import HEAD_LINES, Window
from bassjax.reading.files.folders import parquet_files
from bassjax.reading.notation.cells import cell_text
from bassjax.support import limits
from bassjax.support.limits import InputError
from bassjax.support.pipeline import ahead

CELLS_PER_BATCH = 3 << 20
_SAMPLED_FILES, _SAMPLED_CELLS = 8, 60_000
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")
_YEARS = range(1000, 3000)
# How pandas numbers its periods: each one's length, and where that of 1970 starts.
_PERIODS = {
    "Y-DEC": (12, "mo", 0),
    "Q-DEC": (3, "mo", 0),
    "M": (1, "mo", 0),
    "W-SUN": (7, "d", -10),
}
_PERIODS |= {"D": (1, "d", 0), "h": (1, "h", 0), "min": (1, "m", 0), "s": (1, "s", 0)}
# Without this, a zone such as +05:30 makes Polars panic.
os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")


@contextmanager
def _checked() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"The Parquet data is truncated, damaged or inconsistent ({error})."
        ) from None


def _plain(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if isinstance(dtype, pl.Categorical | pl.Enum):
        return column.cast(pl.String)
    if isinstance(dtype, pl.Datetime) and re.match("[-+]", dtype.time_zone or ""):
        return column.dt.convert_time_zone("UTC")
    if not isinstance(dtype, pl.Extension):
        return column
    if dtype.ext_name() != "pandas.period":
        return column.ext.storage()
    if (frequency := json.loads(dtype.ext_metadata() or "")["freq"]) not in _PERIODS:
        raise InputError(f"Periods of {frequency} are not read. Convert them with to_timestamp().")
    (size, unit, start), number = _PERIODS[frequency], column.ext.storage()
    steps = (size * pl.when(number > -(1 << 63)).then(number) + start).cast(pl.String) + unit
    return pl.datetime(1970, 1, 1).dt.offset_by(steps)


def _counts_rows(scan: pl.LazyFrame, name: str) -> bool:
    """Whether pandas or Dask stored this column only to number the rows. Years are times."""
    if not (_UNNAMED_INDEX.fullmatch(name) and scan.collect_schema()[name].is_integer()):
        return False
    return not all(x in _YEARS for x in scan.select(name).head(1).collect()[name])


def _stated_categories(file: Path) -> set[str]:
    """pandas stores one of numbers as plain numbers, and says so only here."""
    stated = json.loads(pl.read_parquet_metadata(file).get("pandas", "{}")).get("columns", [])
    return {x.get("field_name") for x in stated if x.get("pandas_type") == "categorical"}


def _keys(file: Path, folder: Path) -> dict[str, str | None]:
    """The keys of the key=value folders below the given one. Values stay as they are written."""
    pairs = (part.partition("=") for part in file.relative_to(folder).parts[:-1])
    return {
        unquote(key): None if value == _NO_KEY else unquote(value)
        for key, equals, value in pairs
        if equals
    }


class ParquetTable:
    """The first row of `head` is the columns' names. Batches have their numbers for names, since
    Polars takes some names for patterns."""

    named, delimiter, words, other_sheets = True, None, "Parquet", ()

    def __init__(self, path: Path) -> None:
        self.settings: dict[str, object] = {}
        files = parquet_files(path) if path.is_dir() else [path]
        with _checked():
            first = pl.scan_parquet(files[0], hive_partitioning=False, glob=False)
            self._schema, stated = first.collect_schema(), _stated_categories(files[0])
            limits.check_limit(
                "The number of columns", len(self._schema), limits.MOST_COLUMNS, "Use a long table."
            )
            kept = {
                i: name in stated or isinstance(x, pl.Categorical | pl.Enum)
                for i, (name, x) in enumerate(self._schema.items())
                if not (x.is_nested() or x == pl.Binary or _counts_rows(first, name))
            }
        self._kept, self.categories = list(kept), {j for j, x in enumerate(kept.values()) if x}
        keys = [_keys(file, path) for file in files] if path.is_dir() else [{}]
        added = list(
            dict.fromkeys(x for file_keys in keys for x in file_keys if x not in self._schema)
        )
        self.partition_keys = set(range(len(self._kept), len(self._kept) + len(added)))
        self._parts = [
            (file, [file_keys.get(key) for key in added])
            for file, file_keys in zip(files, keys, strict=True)
        ]
        names = self._schema.names()
        self._names = [*(names[i] for i in self._kept), *added]
        self.head = self._sample()

    def of_partitions(self, which: slice) -> "ParquetTable":
        table = copy.copy(self)
        table._parts = self._parts[which]
        return table

    def _scan(self, file: Path, keys: list[str | None]) -> pl.LazyFrame:
        scan = pl.scan_parquet(file, hive_partitioning=False, glob=False)
        schema, names = scan.collect_schema(), self._schema.names()
        if set(schema) != set(names):
            raise InputError(f"{file.name} has other columns than the first file.")
        scan = scan.rename({name: str(i) for i, name in enumerate(names)})
        columns = [_plain(pl.col(str(i)), schema[names[i]]) for i in self._kept]
        columns += [pl.lit(key, pl.String) for key in keys]
        return scan.select(column.alias(str(j)) for j, column in enumerate(columns))

    def _sample(self) -> Window:
        """Take rows from several files, so that their keys show what they tell apart."""
        parts = self._parts[:: -(-len(self._parts) // _SAMPLED_FILES)]
        each = max(8, min(HEAD_LINES, _SAMPLED_CELLS // max(len(self._names), 1)) // len(parts))
        with _checked():
            heads = [self._scan(*part).head(each).collect() for part in parts]
        rows = [[cell_text(cell) for cell in row] for head in heads for row in head.rows()]
        whole = len(parts) == len(self._parts) and all(head.height < each for head in heads)
        return Window(0, [], [self._names, *rows], whole)

    def _pieces(self, step: int) -> Iterator[pl.DataFrame]:
        for part in self._parts:
            with _checked():
                scan = self._scan(*part)
                for offset in range(0, scan.select(pl.len()).collect().item(), step):
                    yield scan.slice(offset, step).collect()

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        """Small files are gathered, as each batch has a cost of its own."""
        step, waiting, height = max(1, CELLS_PER_BATCH // len(self._names)), [], 0
        with _checked():
            for piece in ahead(self._pieces(step)):
                waiting.append(piece)
                if (height := height + piece.height) >= step // 2:
                    yield pl.concat(waiting, how="vertical_relaxed")
                    waiting, height = [], 0
            if waiting:
                yield pl.concat(waiting, how="vertical_relaxed")
