"""Open any supported file as a table of cells. The kind is told by content, not by name."""

import csv
import dataclasses
import datetime
import re
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from bassjax.reading.delimited import HEAD_LINES, TextTable
from bassjax.reading.instructions import ReadFlags
from bassjax.support import limits
from bassjax.support.limits import InputError

CELLS_PER_BATCH = 3 << 20
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


class ParquetTable:
    """A file, or a folder of partitions. The first row of `head` is the columns' names."""

    named, delimiter, words = True, None, "Parquet"

    def __init__(self, path: Path) -> None:
        self.doubts: list[str] = []
        folder = path.is_dir()
        files = parquet_files(path) if folder else [path]
        if not files:
            raise InputError("This folder holds no .parquet files. Name the files to read.")
        try:
            self._scan = pl.scan_parquet(files, hive_partitioning=folder, glob=False)
            schema = self._scan.collect_schema()
            limits.check_limit(
                "The number of columns", len(schema), limits.MOST_COLUMNS, "Use a long table."
            )
            self._height = self._scan.select(pl.len()).collect().item()
            self._scan = self._scan.select(
                pl.nth(i)
                for i, kind in enumerate(schema.dtypes())
                if not kind.is_nested() and kind != pl.Binary
            )
            head = self._scan.head(max(8, min(HEAD_LINES, 60_000 // max(len(schema), 1)))).collect()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"The Parquet data is truncated or damaged ({error}).") from None
        self.whole_in_head = head.height == self._height
        self.head = [head.columns] + [[cell_text(cell) for cell in row] for row in head.rows()]

    def batches(self, start: int, width: int) -> Iterator[pl.DataFrame]:
        step = max(1, CELLS_PER_BATCH // len(self.head[0]))
        for offset in range(0, self._height, step):
            try:
                yield self._scan.slice(offset, step).collect()
            except pl.exceptions.PolarsError as error:
                raise InputError(
                    f"The Parquet data is damaged or inconsistent ({error})."
                ) from None


Table = TextTable | ParquetTable


def parquet_files(folder: Path) -> list[Path]:
    """In natural order: part.2 before part.10."""

    def order(path: Path) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))

    return sorted((path for path in folder.rglob("*.parquet") if path.is_file()), key=order)


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    # Excel keeps a time past 24 hours as a date at the start of its calendar.
    if isinstance(cell, datetime.date) and datetime.date(1899, 12, 30) < _date(
        cell
    ) < datetime.date(1900, 3, 1):
        cell = datetime.datetime.fromisoformat(cell.isoformat()).replace(
            tzinfo=None
        ) - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 6), 60)
        text = f"{'-' * (cell.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
        return text.rstrip("0").removesuffix(".")
    return "" if cell is None else " ".join(str(cell).splitlines()).strip()


def _date(cell: datetime.date) -> datetime.date:
    return cell.date() if isinstance(cell, datetime.datetime) else cell


def _check_workbook_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        limits.check_packing(
            path.stat().st_size, sum(m.file_size for m in members), limits.LARGEST_WORKBOOK
        )
        for member in members:
            with archive.open(member) as file:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
            if extent:
                columns = sum((c - 64) * 26**i for i, c in enumerate(reversed(extent[1])))
                cells = columns * int(extent[2])
                limits.check_limit(
                    "A sheet's number of cells",
                    cells,
                    limits.MOST_WORKBOOK_CELLS,
                    "Save it as CSV.",
                )


def _open_workbook(path: Path, flags: ReadFlags, scratch: Path) -> TextTable:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            _check_workbook_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = [
            name
            for name in book.sheet_names
            if flags.sheet is None or name.lower() == flags.sheet.lower()
        ]
        sheets = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"This is not a readable Excel workbook ({error}).") from None
    if not sheets:
        raise InputError(
            f"There is no sheet {flags.sheet!r}. There are {', '.join(book.sheet_names)}."
        )
    sizes = {
        name: sum(not isinstance(cell, str) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    # The first sheet that is more than a cover page.
    name = next(name for name, size in sizes.items() if size >= max(sizes.values()) / 4)
    others = f" of {len(book.sheet_names)} (--sheet chooses)" if len(book.sheet_names) > 1 else ""
    with tempfile.NamedTemporaryFile(
        "w", dir=scratch, encoding="utf-8", newline="", delete=False
    ) as text:
        csv.writer(text).writerows([cell_text(cell) for cell in row] for row in sheets[name])
    flags = dataclasses.replace(flags, delimiter=",", encoding="utf-8")
    return TextTable(Path(text.name), flags, f"sheet {name!r}{others}")


def open_table(path: Path, flags: ReadFlags, scratch: Path) -> Table:
    if path.is_dir():
        return ParquetTable(path)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PAR1":
        return ParquetTable(path)
    if start in (b"PK\x03\x04", _OLD_EXCEL):
        return _open_workbook(path, flags, scratch)
    return TextTable(path, flags)
