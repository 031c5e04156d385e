"""A table whose columns have names and types: a dataframe, Parquet, or a folder of that."""

import json
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import narwhals.stable.v2 as nw
import polars as pl

from bassjax.data.dataframes import with_index_as_columns
from bassjax.reading.files.delimited import HEAD_LINES, Window, check_width
from bassjax.reading.notation.cells import cell_text
from bassjax.support.limits import InputError
from bassjax.support.pipeline import ahead

CELLS_PER_BATCH = 3 << 20
_SAMPLED_FILES, _SAMPLED_CELLS = 8, 60_000
_UNNAMED_INDEX = re.compile(r"__(index_level_\d+|null_dask_index)__")
# How pandas numbers its periods: each one's length, and where that of 1970 starts.
_PERIODS = {"Y-DEC": (12, "mo", 0), "Q-DEC": (3, "mo", 0), "M": (1, "mo", 0), "D": (1, "d", 0)}
_PERIODS |= {"W-SUN": (7, "d", -10), "h": (1, "h", 0), "min": (1, "m", 0), "s": (1, "s", 0)}
# Without this, a zone such as +05:30 makes Polars panic.
os.environ.setdefault("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "1")
Part = Callable[[], pl.LazyFrame]


@contextmanager
def _checked() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise InputError(f"The data is truncated, damaged or inconsistent ({error}).") from None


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


def _is_read(scan: pl.LazyFrame, name: str, dtype: pl.DataType) -> bool:
    """pandas and Dask may store a column only to number the rows. Years are times, though."""
    if _UNNAMED_INDEX.fullmatch(name) and dtype.is_integer():
        return all(x in range(1000, 3000) for x in scan.select(name).head(1).collect()[name])
    return not (dtype.is_nested() or dtype == pl.Binary)


class TypedTable:
    """The first row of `head` is the columns' names. Batches have their numbers for names, since
    Polars takes some names for patterns."""

    typed, delimiter, other_sheets = True, None, ()

    def __init__(self, parts: list[Part], words: str, keys: set[str], stated: set[str]) -> None:
        """`keys` are columns that come from folders' names, and `stated` ones hold categories."""
        self.parts, self.words, self.settings = parts, words, dict[str, object]()
        self._schema = (first := parts[0]()).collect_schema()
        check_width(len(self._schema))
        self._kept = {name: x for name, x in self._schema.items() if _is_read(first, name, x)}
        stated = stated | {name for name, x in self._kept.items() if x in (pl.Categorical, pl.Enum)}
        self.categories = {j for j, name in enumerate(self._kept) if name in stated}
        self.partition_keys = {j for j, name in enumerate(self._kept) if name in keys}
        # The rows come from several files, so that their keys show what they tell apart.
        sampled = parts[:: -(-len(parts) // _SAMPLED_FILES)]
        each = max(8, min(HEAD_LINES, _SAMPLED_CELLS // max(len(self._kept), 1)) // len(sampled))
        heads = [self._scan(part).head(each).collect() for part in sampled]
        rows = [[cell_text(cell) for cell in row] for head in heads for row in head.rows()]
        whole = len(sampled) == len(parts) and all(head.height < each for head in heads)
        self.head = Window(0, [], [list(self._kept), *rows], whole)

    def _scan(self, part: Part) -> pl.LazyFrame:
        schema = (scan := part()).collect_schema()
        if odd := set(schema) ^ set(self._schema):
            raise InputError(f"Only some of its files have the column {min(odd)!r}.")
        places = {name: i for i, name in enumerate(schema)}
        columns = (_plain(pl.nth(places[name]), schema[name]) for name in self._kept)
        return scan.select(column.alias(str(j)) for j, column in enumerate(columns))

    def _pieces(self, step: int) -> Iterator[pl.DataFrame]:
        for scan in map(self._scan, self.parts):
            for offset in range(0, scan.select(pl.len()).collect().item(), step):
                yield scan.slice(offset, step).collect()

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        """Small files are gathered, as each batch has a cost of its own."""
        step, waiting, height = max(1, CELLS_PER_BATCH // len(self._kept)), [], 0
        with _checked():
            for piece in ahead(self._pieces(step)):
                waiting.append(piece)
                if (height := height + piece.height) >= step // 2:
                    yield pl.concat(waiting, how="vertical_relaxed")
                    waiting, height = [], 0
            if waiting:
                yield pl.concat(waiting, how="vertical_relaxed")


def _keys(file: Path) -> dict[str, str | None]:
    """Polars would also take the folders above the given one, and let them overrule the data."""
    pairs = (map(unquote, part.split("=", 1)) for part in file.parts[:-1] if "=" in part)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def _scan_file(file: Path, keys: dict[str, str | None], added: list[str]) -> pl.LazyFrame:
    scan = pl.scan_parquet(file, hive_partitioning=False, glob=False)
    return scan.with_columns(pl.lit(keys.get(name), pl.String).alias(name) for name in added)


def open_parquet(path: Path, files: list[Path]) -> TypedTable:
    first, keys = files[0], {file: _keys(file.relative_to(path)) for file in files}
    with _checked():
        stored = _scan_file(first, {}, []).collect_schema()
        added = [name for name in dict.fromkeys(chain(*keys.values())) if name not in stored]
        # pandas stores categories of numbers as plain numbers, and says so only here.
        about = json.loads(pl.read_parquet_metadata(first).get("pandas", "{}")).get("columns", [])
        categories = {x.get("field_name") for x in about if x.get("pandas_type") == "categorical"}
        parts: list[Part] = [partial(_scan_file, file, keys[file], added) for file in files]
        return TypedTable(parts, "Parquet", set(added), categories)


def _series(name: object, column: "nw.Series[Any]") -> pl.Series:
    """Go through NumPy or a list, since pandas and Polars need PyArrow for anything else."""
    if column.dtype.is_float():
        return pl.Series(str(name), column.to_numpy(), nan_to_null=True)
    if column.dtype in (nw.Duration, nw.Datetime) and not getattr(column.dtype, "time_zone", None):
        given = column.to_numpy()  # A list would lose nanoseconds.
        unit = "ns" if "ns" in given.dtype.name else "us"
        return pl.Series(str(name), given.astype(f"{given.dtype.kind}8[{unit}]"))
    cells = zip(column.to_list(), column.is_null().to_list(), strict=True)
    values = [None if missing else getattr(x, "start_time", x) for x, missing in cells]
    series = pl.Series(str(name), values, strict=False)
    if column.dtype in (nw.Categorical, nw.Enum) and not series.dtype.is_temporal():
        return series.cast(pl.String).cast(pl.Categorical)
    return series


def open_dataframe(table: object) -> TypedTable:
    if not isinstance(table, pl.DataFrame):
        frame = with_index_as_columns(table)
        table = pl.DataFrame([_series(name, frame.get_column(name)) for name in frame.columns])
    return TypedTable([table.lazy], "", set(), set())
