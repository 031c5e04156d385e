"""Open any supported file as a table of cells. The kind is told by content, not by name."""

from pathlib import Path

from bassjax.reading.files.delimited import TextTable
from bassjax.reading.files.other_formats import refuse_other_bytes
from bassjax.reading.files.parquet import ParquetTable
from bassjax.reading.files.workbooks import open_workbook
from bassjax.reading.instructions import ReadFlags

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


Table = TextTable | ParquetTable


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", _OLD_EXCEL)


def open_table(path: Path, flags: ReadFlags, scratch: Path) -> Table:
    if path.is_dir():
        return ParquetTable(path)
    with path.open("rb") as file:
        start = file.read(16)
    refuse_other_bytes(path, start)
    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    if is_workbook(path):
        return open_workbook(path, flags, scratch)
    return TextTable(path, flags)
