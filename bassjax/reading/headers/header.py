"""What lies above a table's data, and the one name that it gives each column."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations_with_replacement, pairwise

from bassjax.data.labels import SEPARATOR
from bassjax.reading.notation.cells import Row, cell_at, first_cell, is_text, is_value, tidy
from bassjax.reading.notation.column_names import UNIT, WELL_NAME, time_rank


@dataclass
class Header:
    names: Row  # "" where a column has none
    start: int  # the first line of data, counting from 0
    columns: list[Row]  # each column's first cells, from there on
    whole: bool  # whether those are all
    rows: list[Row]  # all of the header's: each names the columns
    lines: range = range(0)  # that the names come from, counting from 1
    top: int = 0  # the first of those rows' lines, counting from 0
    holds_times: bool = False  # known to; otherwise the layout decides
    titles: list[str] = field(default_factory=list)  # the lines around it, the nearest first
    titled: bool = False  # whether one lies right above the data
    spaced: bool = False  # spaces separate the cells
    spacing: int = 1  # the usual step in lines from one row of data to the next
    doubt: str = ""  # why a line above is not taken for the names

    def settings(self) -> dict[str, object]:
        rows = {"header_rows": len(self.lines)} if len(self.lines) > 1 else {}
        return {"header_line": self.lines.start, **rows, "first_line": self.start + 1}

    @property
    def corners(self) -> set[str]:
        """The words that begin its rows."""
        corners = {row[0] for row in self.rows if row and is_text(row[0])}
        return corners | {corner.split()[0] for corner in corners if self.spaced}

    def is_again(self, row: Row) -> bool:
        own = (x[1:13] for x in self.rows if sum(map(bool, x[1:13])) > 1)
        return row[0] in self.corners or any(x == row[1 : len(x) + 1] for x in own)


def titles_in(rows: list[Row]) -> list[str]:
    """The rows' texts, with the last row first."""
    lines = (tidy(" ".join(filter(None, row))).strip("#/ :") for row in reversed(rows[-30:]))
    return list(filter(None, lines))


def is_units(row: Row) -> bool:
    """The first cell, which is that of t, may be anything."""
    units = [bool(UNIT.fullmatch(cell)) for cell in row if cell]
    mostly = 2 * sum(units) > len(units) or (len(units) > 3 and 2 * sum(units[1:]) > len(units) - 1)
    return mostly and bool(set(row) - {"", "-"})


def _joined(rows: list[Row], valued: list[int]) -> Row:
    """A merged cell leaves blanks to its right, in any row but the last."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    for row in rows[:-1]:
        for before, j in pairwise(j for j in valued[1:] if j < width):
            row[j] = row[j] or row[before]
    return [SEPARATOR.join(dict.fromkeys(filter(None, cells))) for cells in zip(*rows, strict=True)]


def names_from(
    rows: dict[int, Row], lines: range, valued: list[int], choose: bool
) -> tuple[Row, range]:
    """The names in these lines. With `choose`, better lines are taken, and joined if need be."""

    def names(lines: range) -> Row:
        return _joined([rows[line] for line in lines if line in rows], valued)

    def are_distinct(lines: range) -> bool:
        candidates = names(lines)
        return len({cell_at(candidates, j) for j in valued}) == len(valued)

    def merit(line: int) -> tuple[bool, bool, bool]:
        """Wells name curves best, and then a row that names t."""
        cells = [cell_at(rows[line], j) for j in valued]
        sound = all(cells[1:]) and are_distinct(range(line, line + 1))
        wells = sound and len(cells) > 2 and all(map(WELL_NAME.fullmatch, cells[-2:]))
        timed = sound and time_rank(cells[0]) == 0 and not any(map(is_value, cells))
        return wells, timed, line == lines[0]

    lowest, named = rows[lines[0]], [line for line, row in rows.items() if not is_units(row)]
    if choose:
        best = max(rows, key=merit)
        spans = [range(a, b + 1) for a, b in combinations_with_replacement(named, 2)]
        spans.sort(key=lambda span: (len(span), best not in span, -span.start))
        lines = next(filter(are_distinct, [range(best, best + 1), *spans]), range(best, best + 1))
    chosen, over_wells = names(lines), choose and merit(lines[0])[0]
    # The column of times, or of names, is often named in one row alone.
    for j in range(min(valued[0] + 1, len(chosen))):
        others = (cell_at(rows[line], j) for line in named[::-1])
        chosen[j] = first_cell([cell_at(lowest, j) if over_wells else "", chosen[j], *others])
    return chosen, lines


def distinct(names: list[str]) -> list[str]:
    taken, seen, renamed = set(names), Counter[str](), []
    if len(taken) == len(names):
        return names
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        renamed.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return renamed


def regrouped(words: Row, line: str, width: int) -> Row:
    """The names in a line that spaces separate. A unit in brackets is part of the name before it,
    and wider gaps may show which words belong together."""
    if len(words) > width and len(names := re.split(r"\t|\s{2,}", line.strip())) == width:
        return names
    joined = re.sub(r"\t?[(\[][^)\]]*", lambda x: x[0].replace("\t", " "), "\t".join(words))
    return words if is_units(words) else joined.split("\t")
