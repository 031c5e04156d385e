"""A Parquet file, or a folder of partitions, as one table."""

import copy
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


@contextmanager
def _checked() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"The Parquet data is truncated, damaged or inconsistent ({error})."
        ) from None


def _keys(file: Path, folder: Path) -> dict[str, str]:
    """From folders named key=value, below the given one alone. Values stay as written."""
    pairs = (part.partition("=") for part in file.relative_to(folder).parts[:-1])
    return {unquote(key): unquote(value) for key, equals, value in pairs if equals}


class ParquetTable:
    """The first row of `head` is the columns' names. Batches have their numbers for names, since
    Polars takes some names for patterns."""

    named, delimiter, words = True, None, "Parquet"

    def __init__(self, path: Path) -> None:
        self.doubts: list[str] = []
        self.settings: dict[str, object] = {}
        files = parquet_files(path) if path.is_dir() else [path]
        with _checked():
            self._schema = pl.scan_parquet(
                files[0], hive_partitioning=False, glob=False
            ).collect_schema()
        limits.check_limit(
            "The number of columns", len(self._schema), limits.MOST_COLUMNS, "Use a long table."
        )
        self._kept = [
            i for i, x in enumerate(self._schema.dtypes()) if not x.is_nested() and x != pl.Binary
        ]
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
        columns = [
            pl.col(str(i)).cast(pl.String)
            if isinstance(schema[names[i]], pl.Categorical | pl.Enum)
            else pl.col(str(i))
            for i in self._kept
        ]
        columns += [pl.lit(key, pl.String) for key in keys]
        return scan.select(column.alias(str(j)) for j, column in enumerate(columns))

    def _sample(self) -> Window:
        """From several files, so that their keys show what they tell apart."""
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
