"""The lines above a body of values: which could name its columns, and where its data begins."""

import re
from itertools import pairwise

from bassjax.reading.headers.bodies import Body
from bassjax.reading.headers.header import Header, corners_of, titles_in
from bassjax.reading.headers.naming import is_units, names_from, regrouped
from bassjax.reading.instructions import QUOTE_NAMES, ReadFlags, Unclear
from bassjax.reading.notation import column_names
from bassjax.reading.notation.cells import (
    COMMENT,
    Row,
    cell_at,
    columns_of,
    family,
    in_series,
    is_comment,
    is_text,
    is_value,
    tidy,
)
from bassjax.reading.notation.number_formats import Numbers
from bassjax.support.limits import InputError

TALLEST = 10  # rows of a header
_LITTLE_WORDS = {"the", "of", "by", "and", "with", "from", "for", "on", "at", "in", "to", "is"}


def _uncommented(row: Row, spaced: bool) -> Row:
    if not (row and COMMENT.match(row[0])):
        return row
    first = row[0].lstrip("#/ ")
    return row[1:] if not first and spaced else [first, *row[1:]]


def _has_names(row: Row) -> bool:
    return any(cell.isalpha() for cell in row) and not is_units(row)


class Surroundings:
    """Rows are numbered by their place in the window."""

    def __init__(self, body: Body, flags: ReadFlags, numbers: Numbers, delimiter: str) -> None:
        self.body, self.flags, self.numbers, self.delimiter = body, flags, numbers, delimiter
        self.window, self.rows, self.spaced = body.window, body.window.rows, delimiter == " "
        self.width = sorted(map(len, body.rows))[len(body.rows) // 2]

    @property
    def is_double_spaced(self) -> bool:
        return all(b - a > 1 for a, b in pairwise(self.body.places))

    def line(self, i: int) -> int:
        return self.window.first + i + 1

    def as_names(self, i: int) -> Row:
        row = _uncommented(self.rows[i], self.spaced)
        if self.spaced:
            row = regrouped(row, self.window.lines[i].lstrip("#/ "), self.width)
        firsts = [cells[0] for cells in self.body.rows[:4] if cells is not self.rows[i]]
        others = (cells for cells in self.body.rows if cells is not self.rows[i] and len(cells) > 2)
        if len(row) == self.width - 1 and all(
            cells[-1] and len(cells) >= self.width for cells in others
        ):
            named = self.delimiter != "," and self.body.labels[:1] == [0]
            if firsts[:3] == ["1", "2", "3"] or (named and firsts[:1] != firsts[1:2]):
                row = ["", *row]  # R's row names
        return [tidy(cell) for cell in row]

    def agrees(self, i: int) -> bool:
        """Whether this row has a name for each column."""
        row = self.as_names(i)
        return len(row) == self.width if self.spaced else self.body.covers(row)

    def text_above(self) -> list[int]:
        """The nearest rows that cannot be part of the body, from the bottom up."""
        text_lines: list[int] = []
        for i in reversed(range(self.body.places[0])):
            row = self.rows[i]
            if text_lines and not any(row) and self.agrees(text_lines[-1]):
                break
            if is_comment(row) or self.body.intrudes(row):
                text_lines.append(i)
        return text_lines[:TALLEST]

    def names_row(self) -> int | None:
        """The lowest that names every column. Units and remarks may lie below it."""
        for i in filter(self.could_name_columns, self.text_above()[:4]):
            if not (is_units(row := self.as_names(i)) and i > 0):
                return i
            # Units do not name the columns. Where the line above fails to, that must show.
            if not self.agrees(i - 1):
                return i - (self.spaced and len(self.rows[i - 1]) > len(row))
        return None

    def could_name_columns(self, i: int) -> bool:
        row, below = self.as_names(i), self.rows[i + 1 : self.body.places[0]]
        has_values = any(map(is_value, row[1:]))
        if has_values and i > 0 and self.agrees(i - 1) and re.search(r"\d", row[0]):
            return False  # data, with a garbled time
        if self.spaced and sum(word.lower() in _LITTLE_WORDS for word in row) > 1:
            return False  # a sentence
        if any(map(any, below)) and len(row) > 2 * self.width and not self.spaced:
            return False  # it heads the lines between
        later = [_uncommented(x, True) for x in below if is_comment(x)]
        if self.spaced and is_comment(self.rows[i]) and any(map(_has_names, later)):
            return False  # a name may run over several lines, so their count proves nothing
        if not (all(map(any, below)) or self.is_double_spaced):
            # Blank lines set a preamble off.
            too_short = not cell_at(row, self.body.valued[-1])
            signs = has_values + too_short + any(map(any, below))
            signs -= any(map(column_names.is_time, row))
            if signs > 0:
                return False
        return self.agrees(i)

    def is_header_row(self, i: int) -> bool:
        """A row with merged cells, which name several columns each, counts too."""
        row = self.as_names(i)
        if self.spaced or is_comment(self.rows[i]):
            return self.agrees(i) and bool(row[0] or not self.spaced)
        over_values = sum(bool(cell_at(row, j)) for j in self.body.valued)
        return self.agrees(i) or (over_values > 1 and len(self.body.valued) > 3)

    def without_header(self, i: int) -> dict[str, object]:
        return {"header_line": 0, "first_line": self.line(self.first_without_header(i))}

    def first_without_header(self, i: int) -> int:
        """Rows above that have a name or a time, and no values, belong to the body."""
        labels = [self.body.label(row) for row in self.body.rows[:200]]
        for above in reversed(range(i)):
            if not any(row := self.rows[above]) or is_comment(row):
                continue
            timed = 0 not in self.body.labels and is_value(row[0]) and len(row) == self.width
            label = self.body.label(row)
            empty = not any(is_value(cell_at(row, j)) for j in self.body.valued)
            alike = len(row) >= self.width and family(label) in map(family, labels) and row[0]
            named = in_series(label, labels) or (alike and empty)
            marked = all(cell_at(row, j) for j in self.body.valued) and not any(map(is_value, row))
            worded = any(is_text(cell_at(row, j)) for j in self.body.valued) and not empty
            if self.body.intrudes(row) or not (timed or marked or named or worded):
                break
            i = above
        return i

    def is_like_data(self, row: Row) -> bool:
        """A row with a time, and a mark for missing in place of every value, counts too."""
        marked = all(cell_at(row, j) for j in self.body.valued)
        return sum(map(is_value, row)) > (not marked) and not self.body.intrudes(row)

    def after_names(self, i: int) -> int:
        """The first row of data below a row of names: past units and further rows of header."""
        body = self.body
        rows = enumerate(self.rows[i + 1 : body.places[-1] + 1], i + 1)
        first = next((j for j, row in rows if j in body.places or self.is_like_data(row)), i + 1)
        # A row with values and a garbled time is data, and will be refused as such.
        texts = (j for j in range(i, first) if not any(map(is_value, self.rows[j][1:])))
        last = max([i, *(j for j in texts if body.intrudes(self.rows[j]))])
        for j in [j for j in body.places if j > i][:TALLEST][: len(body.places) - 2]:
            corner = cell_at(self.rows[j], body.valued[0])
            if len(self.as_names(j)) > self.width and self.spaced:
                break
            garbled = not is_text(corner) or (re.search(r"\d", corner) and "(" not in corner)
            if garbled and not (is_value(corner) and body.is_unlike(self.rows[j], body.valued)):
                break
            last = j
        return last + 1

    def header(self, i: int, start: int, holds_times: bool = False) -> Header:
        if self.spaced and len(self.as_names(i)) != self.width:
            raise Unclear(
                f"Line {self.line(i)} has {len(self.as_names(i))} names for {self.width} columns. "
                f"{QUOTE_NAMES}",
                {"columns by number": {"header_line": 0, "first_line": self.line(start)}},
            )
        top, start = i, max(start, i + (self.flags.header_rows or 1))
        while top > 0 and i - top < TALLEST and self.is_header_row(top - 1):
            top -= 1
        places = [j for j in range(top, start) if j == i or self.is_header_row(j)]
        if self.flags.header_line and self.flags.first_line:
            below = i + (self.flags.header_rows or 1)
            places = [j for j in places if j < below or (j == below and is_units(self.rows[j]))]
        rows = {self.line(j): self.as_names(j) for j in places}
        lines = range(self.line(i), self.line(i) + (self.flags.header_rows or 1))
        stated = holds_times or self.flags.header_line is not None or self.flags.header_rows
        names, lines = names_from(rows, lines, self.body.valued, choose=not stated)
        sample = self.sampled(names, start, list(rows.values()))
        sample.lines, sample.holds_times = lines, holds_times
        between = [j for j in range(i + 1, start) if j not in places and not is_units(self.rows[j])]
        sample.titles = titles_in([self.rows[j] for j in between])
        sample.titled = bool(sample.titles)
        sample.titles += titles_in(self.rows[: top + is_comment(self.rows[top])])
        return sample

    def sampled(self, names: Row, start: int, rows: list[Row]) -> Header:
        """A header with a sample of the body's cells, up to where the header comes again."""
        places = [i for i in self.body.places if i >= start]
        corners = corners_of(rows)
        again = (
            k
            for k, i in enumerate(places)
            if k and (self.rows[i][0] in corners or self.rows[i][:5] == names[:5])
        )
        sample = [self.rows[i] for i in places[: next(again, None)]]
        sample = [row for row in sample if not column_names.TOTAL_NAME.fullmatch(row[0])] or sample
        if not sample:
            raise InputError("It has no rows of numbers below its header.")
        lengths = sorted(map(len, sample))
        width = max(len(names), lengths[len(sample) // 2] if names else lengths[-1])
        columns = columns_of(sample, width)
        whole = self.window.whole or places[-1] < len(self.rows) - 2
        names = names + [""] * (width - len(names))
        return Header(
            names, self.window.first + start, columns, whole, rows=rows, spaced=self.spaced
        )
