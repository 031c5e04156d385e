"""Find where the table starts among a file's first lines."""

import itertools
import re
from functools import lru_cache
from typing import NamedTuple

from bassjax.reading.column_names import ID_NAME, is_time
from bassjax.reading.file_formats import Table
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.number_formats import FAILED_READING, MISSING
from bassjax.reading.time_formats import kind_of
from bassjax.support import limits
from bassjax.support.limits import InputError

Row = list[str]
_UNIT = re.compile(
    r"[(\[].*[)\]]|s|sec|ms|min|h|hr|d|days?|nm|[mµu]?[vagm]|a\.?u\.?|od|rfu|°c|%|-|", re.IGNORECASE
)
COMMENT = re.compile(r"(#|//)(?!N/A|NA$|[A-Z/0]+[!?]$)")


class Header(NamedTuple):
    names: Row  # "" where a column has none
    start: int  # the first line of data, counting from 0
    columns: list[Row]  # each column's first cells, from there on
    line: int | None  # the header's, counting from 1


@lru_cache(maxsize=1 << 16)
def is_value(cell: str) -> bool:
    return kind_of(cell) is not None


def is_text(cell: str) -> bool:
    return not (is_value(cell) or cell.lower() in MISSING or FAILED_READING.fullmatch(cell))


def is_comment(row: Row) -> bool:
    """A curve may be called #3, so a comment also has hardly any values."""
    return bool(row and COMMENT.match(row[0]) and 2 * sum(map(is_value, row)) < sum(map(bool, row)))


def _largest_run(rows: list[Row]) -> list[int]:
    """The lines of the run of rows with values that holds the most values."""
    counts = {
        i: sum(map(is_value, row))
        for i, row in enumerate(rows)
        if any(map(is_text, row)) or any(map(is_value, row))
    }
    lines = [i for i in counts if not is_comment(rows[i])]
    runs = [
        list(run) for valued, run in itertools.groupby(lines, lambda i: counts[i] > 0) if valued
    ]
    if not runs:
        raise InputError(
            "There are no numbers in its first lines. If a long preamble comes first, give "
            "--header-line."
        )
    sizes = [sum(counts[i] for i in run) for run in runs]
    # An earlier table of a like size must not pass for a preamble.
    return next(
        run
        for run, size in zip(runs, sizes, strict=True)
        if size == max(sizes)
        or (len(run) > 3 and size >= max(sizes) / 4 and size >= 1.5 * len(run))
    )


def _uncommented(row: Row, table: Table) -> Row:
    if not (row and COMMENT.match(row[0])):
        return row
    first = row[0].lstrip("#/ ")
    return row[1:] if not first and table.delimiter == " " else [first, *row[1:]]


def _find(table: Table) -> tuple[int | None, int]:
    """The header's line, if there is one, and the first line of data."""
    rows = table.head
    run = _largest_run(rows)
    later = [rows[i] for i in run[len(run) // 2 :]]
    used = {j for row in later for j, cell in enumerate(row) if cell}
    valued = [
        j
        for j in sorted(used)
        if 2 * sum(j < len(row) and is_value(row[j]) for row in later) > len(later)
    ]

    def covers(row: Row) -> bool:
        filled = {j for j, cell in enumerate(row) if cell}
        # An index column has no name, and R's row names push the others one place on.
        return len(used - filled) <= max(len(used) > 2, len(used) // 4) and len(filled) > 1

    above = [i for i in range(run[0]) if any(rows[i])][-2:]
    if above and covers(_uncommented(rows[above[-1]], table)):
        units = (
            len(above) == 2 and all(map(_UNIT.fullmatch, rows[above[1]])) and covers(rows[above[0]])
        )
        corner = next(filter(None, rows[run[0]]))
        numbered = is_time(corner) or ID_NAME.fullmatch(corner)
        if not (numbered and valued and corner in rows[run[0]][valued[0] : valued[0] + 1]):
            return above[0 if units else -1], above[-1] + 1
    if (
        len(above) == 2
        and covers(rows[above[0]])
        and (is_comment(rows[above[1]]) or all(map(_UNIT.fullmatch, rows[above[1]])))
    ):
        return above[0], above[1] + 1

    # The header holds numbers itself (times, or numbered curves), or there is none.
    first = next((i for i in run if covers(rows[i])), run[0])
    row = rows[first] + [""] * (max(used) + 1)
    named_over_values = (
        any(is_text(cell) for j, cell in enumerate(row) if j in valued or j not in used)
        or not row[min(used)]
    )
    times_over_rows = min(used) not in valued and sum(map(is_value, row)) >= 4
    return (first, first + 1) if named_over_values or times_over_rows else (None, first)


def find_header(table: Table, flags: ReadFlags) -> Header:
    rows = table.head
    if not any(map(any, rows)):
        raise InputError("It is empty.")
    limits.check_limit(
        "The number of columns", max(map(len, rows)), limits.MOST_COLUMNS, "Use a long table."
    )
    line: int | None
    if table.named:
        line, start = 0, 1
    elif flags.header_line is None:
        line, start = _find(table)
    else:
        line, start = flags.header_line - 1 if flags.header_line else None, flags.header_line
    body = [row for row in rows[start:] if any(map(is_value, row)) and not is_comment(row)]
    if not body:
        raise InputError("It has no rows of numbers below its header.")
    lengths = sorted(map(len, body))
    names = [] if line is None else list(_uncommented(rows[line], table))
    if names and lengths[len(body) // 2] == len(names) + 1 and all(row[-1] for row in body):
        if table.delimiter == "," and [row[0] for row in body[:3]] != ["1", "2", "3"]:
            raise InputError(
                f"Line {start + 1} has more cells than the header. If the numbers have decimal "
                "commas, save the file with another delimiter."
            )
        names.insert(0, "")
    if table.delimiter == " " and names and len(names) > lengths[-1]:
        raise InputError(
            f"The header has {len(names)} words for {lengths[-1]} columns. Quote the names that "
            "hold spaces, or save the file with commas or tabs."
        )
    width = max(len(names), lengths[len(body) // 2] if names else lengths[-1])
    columns = [
        list(cells)
        for cells in zip(*(row[:width] + [""] * (width - len(row)) for row in body), strict=True)
    ]
    return Header(
        names + [""] * (width - len(names)), start, columns, None if line is None else line + 1
    )
