"""A sample sheet as a table of text: from a row for each curve, or from plate-shaped grids."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby, product, takewhile
from pathlib import Path
from typing import NamedTuple

from bassjax.data.labels import NO_LABEL
from bassjax.reading.files.delimited import TextTable, split_line
from bassjax.reading.files.file_formats import is_workbook, open_table
from bassjax.reading.files.workbooks import sheets_of
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.notation.cells import Row, cell_at, cell_text, first_cell, tidy
from bassjax.support.limits import InputError

WELL = "well"
_PLATE_ROW = re.compile(r"[A-Z]|A[A-F]", re.IGNORECASE)
_MOST_LINES = 70  # of a grid of 32 rows, with empty ones between
_CORNER_MARKS = ("", "<>", "row", "rows", "well", "wells")


class Sheet(NamedTuple):
    columns: dict[str, list[str | None]]
    decimal: str = "."
    unread: tuple[str, ...] = ()  # further sheets of a workbook


def _pages(path: Path) -> tuple[dict[str, list[Row]], str]:
    """The rows of each sheet of a workbook or of any other file, and the decimal mark."""
    if is_workbook(path):
        sheets = sheets_of(path, None)[0]
        return {k: [list(map(cell_text, x)) for x in rows] for k, rows in sheets.items()}, "."
    if isinstance(table := open_table(path, ReadFlags()), TextTable):
        # A sheet may hold no numbers, so its delimiter is the mark that the most lines have.
        lines = [x for x in table.lines() if not re.match(r"# |sep=.$", x)]
        counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
        mark = max(counts, key=counts.__getitem__) if any(counts.values()) else " "
        return {"": [split_line(line, mark) for line in lines]}, "." if mark == "," else ","
    cells = (row for batch in table.batches(0, 0) for row in batch.rows())
    return {"": [table.head.rows[0], *(list(map(cell_text, x)) for x in cells)]}, "."


def _grids(rows: list[Row], page: str) -> Iterator[tuple[str, dict[str, str]]]:
    """A grid has counting numbers to the right of its corner, and letters below it. Its name is in
    the corner, or beside or above that, or is the sheet's."""
    for i, row in enumerate(rows):
        for j in (j for j in range(len(row) - 2) if not row[j].isdecimal()):
            numbers = [int(x) for x in takewhile(str.isdecimal, row[j + 1 :])]
            if len(numbers) < 2 or numbers != list(range(numbers[0], numbers[0] + len(numbers))):
                continue
            later = [x for x in rows[i + 1 : i + _MOST_LINES] if any(x)]
            letters = takewhile(_PLATE_ROW.fullmatch, [cell_at(x, j) for x in later])
            below = later[: len(list(letters))]
            if not below or _PLATE_ROW.fullmatch(row[j]):
                continue
            above = list(filter(None, rows[i - 1][j : j + len(numbers) + 1])) if i else []
            corner = "" if row[j].lower() in _CORNER_MARKS else row[j]
            titles = corner, row[j - 1] if j else "", "" if above[1:] else first_cell(above), page
            _refuse_repeats("row", [x[j].upper() for x in below])
            places = product(below, enumerate(numbers, j + 1))
            wells = {f"{x[j].upper()}{number}": cell_at(x, k) for x, (k, number) in places}
            yield first_cell(titles).strip(" :"), wells


def _refuse_repeats(what: str, names: list[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The {what} {twice[0]!r} is given twice. Keep one, or rename one.")


def _from_grids(grids: list[tuple[str, dict[str, str]]], stem: str) -> tuple[Row, list[Row]]:
    if len(grids) > 1 and not all(name for name, _ in grids):
        raise InputError("A grid has no name. Write what it holds, such as strain, in its corner.")
    wells = dict.fromkeys(well for _, cells in grids for well in cells)
    rows = [[well, *(cells.get(well, "") for _, cells in grids)] for well in wells]
    return [WELL, *(name or stem for name, _ in grids)], [row for row in rows if any(row[1:])]


def _from_table(rows: list[Row]) -> tuple[Row, list[Row]]:
    """The header is the first row with more than a title, below any preamble of narrower rows,
    which an empty one sets off."""
    parts = [list(x) for filled, x in groupby(range(len(rows)), lambda i: any(rows[i])) if filled]
    widths = [max(sum(map(bool, rows[i])) for i in part) for part in parts]
    first = parts[widths.index(max(widths))][0] if parts else 0
    start = next((i for i, x in enumerate(rows) if i >= first and sum(map(bool, x)) > 1), len(rows))
    if not (body := [row for row in rows[start + 1 :] if any(row)]):
        raise InputError(
            "A sample sheet needs a header and then a row for each curve, with its name and its "
            "labels, or grids with A, B, ... down and 1, 2, ... across."
        )
    if any(any(row[len(rows[start]) :]) for row in body):
        raise InputError("A row has more cells than the header has names. Name each column.")
    header, lower = rows[start], [x.lower().removeprefix("well").strip(" _") for x in rows[start]]
    across = next((x for x in ("col", "column") if x in lower), None)
    if across and "row" in lower and WELL not in map(str.lower, header):
        down, along = lower.index("row"), lower.index(across)
        padded = ([cell_at(row, j) for j in range(len(header))] for row in body)
        return [*header, WELL], [[*row, row[down] + row[along]] for row in padded]
    return header, body


def read_sheet(path: Path) -> Sheet:
    pages, decimal = _pages(path)
    pages = {k: [list(map(tidy, row)) for row in x] for k, x in pages.items() if any(map(any, x))}
    grids = {k: list(_grids(rows, k if len(pages) > 1 else "")) for k, rows in pages.items()}
    if any(grids.values()):
        header, rows = _from_grids([x for page in grids.values() for x in page], path.stem)
        unread = [name for name in pages if not grids[name]]
    else:
        header, rows = _from_table(next(iter(pages.values()), []))
        unread = list(pages)[1:]
    filled = [j for j in range(len(header)) if any(cell_at(row, j) for row in rows)]
    names = [header[j] or f"column {j + 1}" for j in filled]
    _refuse_repeats("label", names)
    columns = ([None if (x := cell_at(row, j)) in NO_LABEL else x for row in rows] for j in filled)
    return Sheet(dict(zip(names, columns, strict=True)), decimal, tuple(unread))
