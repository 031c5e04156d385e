"""A sheet of a workbook, as delimited text."""

import csv
import dataclasses
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

from bassjax.reading.files.delimited import TextTable
from bassjax.reading.instructions import ReadFlags, flag
from bassjax.reading.notation.cells import cell_text
from bassjax.reading.notation.number_formats import is_number
from bassjax.support import limits
from bassjax.support.limits import InputError

_FEWEST_NUMBERS = 8  # in a sheet that is more than notes
_WORKBOOK_PARTS = ("workbook.xml", "_rels/workbook.xml.rels")
_LINK = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>/]*>.*?<v>(.*?)</v>', re.DOTALL)


def _column_number(letters: bytes) -> int:
    return sum((c - 64) * 26**i for i, c in enumerate(reversed(letters)))


def _text(cell: object) -> str:
    """Excel keeps a time past 24 hours as a date at the start of its calendar."""
    if isinstance(cell, datetime.date) and "1899-12-31" <= cell.isoformat() < "1900-03-01":
        cell = datetime.datetime.fromisoformat(cell.isoformat()) - datetime.datetime(1899, 12, 31)
    return cell_text(cell)


def _check_workbook_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_packing(path.stat().st_size, unpacked, limits.LARGEST_WORKBOOK)
        for member in archive.infolist():
            with archive.open(member) as file:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
            cells = _column_number(extent[1]) * int(extent[2]) if extent else 0
            most = limits.MOST_WORKBOOK_CELLS
            limits.check_limit("A sheet's number of cells", cells, most, "Save it as CSV.")


def sheets_of(path: Path, wanted: str | None) -> tuple[dict[str, list[list[Any]]], list[str]]:
    """The cells of the sheet that is wanted, or of all that are shown, and every sheet's name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        if zipfile.is_zipfile(path):
            _check_workbook_size(path)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        shown = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
        names = shown or book.sheet_names
        if wanted is not None:
            names = [name for name in book.sheet_names if name.lower() == wanted.lower()]
        sheets = {x: book.get_sheet_by_name(x).to_python(skip_empty_area=False) for x in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        remedy = "If it is a zip archive, unpack it, and name the folder."
        raise InputError(f"This is not a readable Excel workbook ({error}). {remedy}") from None
    if not sheets:
        raise InputError(f"There is no sheet {wanted!r}. There are {', '.join(book.sheet_names)}.")
    return sheets, book.sheet_names


def _error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Cells such as #DIV/0!, which the library gives as empty. Only .xlsx files show them so."""
    with suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as archive:
        book, links = (fromstring(archive.read(f"xl/{x}")) for x in _WORKBOOK_PARTS)
        entry = {x.get("name"): x.attrib for x in book.iterfind(".//{*}sheet")}[sheet]
        target = {x.get("Id"): x.attrib["Target"] for x in links}[entry[_LINK]]
        content = archive.read("xl/" + target.removeprefix("/xl/"))
        for match in _ERROR_CELL.finditer(content) if b't="e"' in content else ():
            yield int(match[2]) - 1, _column_number(match[1]) - 1, match[3].decode()


def open_workbook(path: Path, flags: ReadFlags) -> TextTable:
    sheets, names = sheets_of(path, flags.sheet)
    sizes = {
        name: sum(not isinstance(cell, str) or is_number(cell) for row in rows for cell in row)
        for name, rows in sheets.items()
    }
    # The first sheet that is more than a cover page.
    name = next(name for name, size in sizes.items() if size >= max(sizes.values()) / 4)
    for row, column, error in _error_cells(path, name):
        sheets[name][row][column] = error
    csv.writer(text := io.StringIO()).writerows(map(_text, row) for row in sheets[name])
    table = TextTable(text.getvalue().encode(), dataclasses.replace(flags, delimiter=","))
    others = f" of {len(names)} ({flag('sheet')} chooses)" if len(names) > 1 else ""
    table.words, table.settings = f"sheet {name!r}{others}", {"sheet": name}
    table.other_sheets = [x for x, size in sizes.items() if x != name and size >= _FEWEST_NUMBERS]
    return table
