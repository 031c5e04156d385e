"""What a path stands for: its tables, and their format, which is told by content."""

import re
from collections.abc import Iterable
from pathlib import Path

from bassjax.reading.files.delimited import TextTable
from bassjax.reading.files.typed import TypedTable, open_parquet
from bassjax.reading.files.workbooks import open_workbook
from bassjax.reading.instructions import ReadFlags
from bassjax.support.limits import InputError

Table = TextTable | TypedTable
_TABLES = {".csv", ".tsv", ".txt", ".dat", ".asc", ".xy", ".gz", ".xlsx", ".xlsm", ".xls", ".ods"}
_NOT_DATA = re.compile(r"[._]|~\$|readme|licen[cs]e", re.IGNORECASE)
_HIDDEN = re.compile(r"[._][^=]*$")  # as Spark's _temporary is, while a key may start with _
_ARRAYS, _EXPORT = "Load it in Python, and pass the arrays to bassjax.fit", "Export it as CSV"
# The formats that are not read, by how they begin, so that the refusal can name them.
_OTHERS = {
    r"\x93NUMPY|PK.{28}\w+\.npy": ("a NumPy .npy or .npz file", _ARRAYS),
    r"PK.{28}bassjax\.json": ("a saved fit", "Open it with `bassjax predict` or bassjax.load"),
    r"\x89HDF|CDF[\x01\x02]": ("HDF5 or netCDF", "Open it with xarray, for bassjax.fit_xarray"),
    "SIMPLE  =": ("a FITS file", _ARRAYS),
    "MATLAB [57]": ("a MATLAB file", _ARRAYS),
    "ARROW1": ("an Arrow file", "Save it as Parquet"),
    r"\x89PNG|%PDF": ("a picture or a PDF document", _EXPORT),
    r"(?im).*^##(JCAMP-?DX|XYDATA|XYPOINTS|PEAK ?TABLE|DATA ?TABLE) ?=": ("JCAMP-DX", _EXPORT),
    r"(?i)\s*<(\?xml|!doctype|html|table)": ("XML or HTML", _EXPORT),
    r'\s*([\[{]\s*[\[{]|\{\s*"|\[\s*[-\d][^\]]*,)': ("JSON", _EXPORT),
}


def _refuse_other_formats(start: str) -> None:
    for pattern, (name, remedy) in _OTHERS.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"This is {name}, which bassjax does not read as a table. {remedy}.")


def _files(folder: Path, paths: Iterable[Path], skipped: re.Pattern[str]) -> list[Path]:
    """They are in natural order, in which part.2 comes before part.10."""
    kept = (x for x in paths if not any(map(skipped.match, x.relative_to(folder).parts)))
    files = sorted(filter(Path.is_file, kept), key=str)
    return sorted(files, key=lambda x: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(x)))


def parquet_files(folder: Path) -> list[Path]:
    return _files(folder, folder.rglob("*.parquet"), _HIDDEN)


def table_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files that are named like tables, and the others, but for hidden ones and read-mes."""
    files = _files(folder, folder.rglob("*"), _NOT_DATA)
    tables = [path for path in files if path.suffix.lower() in _TABLES]
    return tables, [path for path in files if path.suffix.lower() not in _TABLES]


def _start_of(path: Path) -> str:
    with path.open(encoding="latin-1", newline="") as file:
        return file.read(64)


def is_workbook(path: Path) -> bool:
    return _start_of(path).startswith(("PK\x03\x04", "\xd0\xcf\x11\xe0"))


def open_table(path: Path, flags: ReadFlags) -> Table:
    if path.is_dir() or (start := _start_of(path)).startswith("PAR1"):
        return open_parquet(path, parquet_files(path) or [path])
    _refuse_other_formats(start if flags.header_line is None else "")
    if is_workbook(path):
        return open_workbook(path, flags)
    table = TextTable(path, flags)
    if flags.header_line is None:
        _refuse_other_formats("\n".join(table.head.lines))
        # Instruments pad text with NULs, but not with other control codes.
        if len(re.findall(r"[\x01-\x08\x0e-\x19]", "".join(table.head.lines[:50]))) > 2:
            raise InputError(f"This is not text, Excel or Parquet. {_EXPORT}.")
    return table
