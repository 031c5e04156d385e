"""What lies above a table's data, and a sample of that data."""

from dataclasses import dataclass, field

from bassjax.reading.files.delimited import Window
from bassjax.reading.headers.naming import is_units
from bassjax.reading.notation.cells import Row, cell_at, is_text, tidy
from bassjax.support.limits import InputError


@dataclass
class Header:
    names: Row  # "" where a column has none
    start: int  # the first line of data, counting from 0
    columns: list[Row]  # each column's first cells, from there on
    whole: bool  # whether those are all
    lines: range = range(0)  # that the names come from, counting from 1
    rows: list[Row] = field(default_factory=list)  # all of the header's: each names the columns
    holds_times: bool = False  # known to; otherwise the layout decides
    titles: list[str] = field(default_factory=list)  # the lines around it, the nearest first
    titled: bool = False  # whether one lies right above the data
    spaced: bool = False  # spaces separate the cells
    doubt: str = ""  # why a line above is not taken for the names

    def settings(self) -> dict[str, object]:
        settings: dict[str, object] = {"header_line": self.lines.start}
        settings |= {"header_rows": len(self.lines)} if len(self.lines) > 1 else {}
        return settings | {"first_line": self.start + 1}

    @property
    def units(self) -> Row:
        units_row = next(filter(is_units, self.rows[1:]), [])
        return [cell_at(units_row, j).strip("()[]") for j in range(len(self.names))]


def corners_of(rows: list[Row]) -> set[str]:
    """The words that begin a header's rows. A later row that begins with one is a header again."""
    return {row[0] for row in rows if row and is_text(row[0])}


def titles_in(rows: list[Row]) -> list[str]:
    """The rows' texts, with the last row first."""
    lines = (tidy(" ".join(filter(None, row))).strip("#/ :") for row in reversed(rows[-30:]))
    return list(filter(None, lines))


def typed_header(window: Window) -> Header:
    """The header of a table whose columns come with names, as in Parquet."""
    names, *rows = window.rows
    if not rows:
        raise InputError("It has no rows of data.")
    names = list(map(tidy, names))
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    return Header(names, 0, columns, window.whole, range(1, 2), [names])
