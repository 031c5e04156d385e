"""Find the header of a body of values: names above its columns, a row of times, or none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from bassjax.reading import column_names, evidence
from bassjax.reading.bodies import Body
from bassjax.reading.cells import (
    COMMENT,
    Row,
    cell_at,
    family,
    in_series,
    is_comment,
    is_text,
    is_value,
    tidy,
)
from bassjax.reading.column_names import time_rank
from bassjax.reading.delimited import Window
from bassjax.reading.instructions import ReadFlags, Unclear
from bassjax.reading.naming import is_units, names_from, regrouped
from bassjax.reading.number_formats import Numbers, is_number
from bassjax.support.limits import InputError

_TALLEST = 10  # rows of a header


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
        found: dict[str, object] = {"header_line": self.lines.start}
        found |= {"header_rows": len(self.lines)} if len(self.lines) > 1 else {}
        return found | {"first_line": self.start + 1}

    @property
    def units(self) -> Row:
        found = next(filter(is_units, self.rows[1:]), [])
        return [cell_at(found, j).strip("()[]") for j in range(len(self.names))]


def titles_in(rows: list[Row]) -> list[str]:
    """The last first."""
    lines = (tidy(" ".join(filter(None, row))).strip("#/ :") for row in reversed(rows[-30:]))
    return list(filter(None, lines))


def _uncommented(row: Row, spaced: bool) -> Row:
    if not (row and COMMENT.match(row[0])):
        return row
    first = row[0].lstrip("#/ ")
    return row[1:] if not first and spaced else [first, *row[1:]]


def _heads_names(label: str) -> bool:
    return bool(column_names.ID_NAME.fullmatch(label) or column_names.KIND_NAME.fullmatch(label))


def _is_setting(label: str) -> bool:
    """Whether a row of this name, above the curves, describes the readings."""
    return bool(label) and bool(
        column_names.TEMPERATURE_NAME.match(label)
        or column_names.COUNTER_NAME.fullmatch(label)
        or time_rank(label) == 0
    )


class _Finder:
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
        firsts = [own[0] for own in self.body.rows if own is not self.rows[i]]
        others = (own for own in self.body.rows if own is not self.rows[i] and len(own) > 2)
        if len(row) == self.width - 1 and all(own[-1] and len(own) >= self.width for own in others):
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
        found: list[int] = []
        for i in reversed(range(self.body.places[0])):
            row = self.rows[i]
            if found and not any(row) and self.agrees(found[-1]):
                break
            if is_comment(row) or self.body.intrudes(row):
                found.append(i)
        return found[:_TALLEST]

    def names_row(self) -> int | None:
        """The lowest that names every column. Units and remarks may lie below it."""
        for i in self.text_above()[:4]:
            row = self.as_names(i)
            below = self.rows[i + 1 : self.body.places[0]]
            apart = not all(map(any, below)) and (any(map(is_value, row)) or any(map(any, below)))
            garbled = (
                any(map(is_value, row[1:]))
                and i > 0
                and self.agrees(i - 1)
                and re.search(r"\d", row[0])
            )
            if garbled:
                continue
            if apart and not any(map(column_names.is_time, row)) and not self.is_double_spaced:
                continue
            if self.agrees(i) and not (is_units(row) and i > 0 and self.agrees(i - 1)):
                # Units do not name the columns; the line above should have.
                return (
                    i - 1
                    if self.spaced and is_units(row) and i and len(self.rows[i - 1]) > len(row)
                    else i
                )
        return None

    def times_in(self, i: int) -> Row:
        """The row's cells over the values, if they are in an order that times could be in."""
        cells = [x for j in self.body.valued if is_value(x := cell_at(self.rows[i], j))]
        values = evidence.values_of(cells, self.numbers)
        steps = values[1:] - values[:-1]
        return cells if len(cells) >= 4 and evidence.direction_of(steps) else []

    def _below(self, i: int) -> list[Sequence[str]]:
        below = [self.rows[k] for k in self.body.places if k > i][:8]
        return [[cell_at(row, j) for j in self.body.valued] for row in below]

    def stands_apart(self, i: int) -> bool:
        cells = self.times_in(i)
        if not (cells and evidence.stands_apart(cells, below := self._below(i), self.numbers)):
            return False
        # Readings can rise almost evenly by chance, but not exactly.
        exact = evidence.is_scheduled(evidence.values_of(cells, self.numbers), 1e-6)
        written = not all(map(is_number, cells))
        return (
            written
            or (exact and len(cells) > 6)
            or not evidence.resembles(cells, below, self.numbers)
        )

    def labelled_times(self, top: list[int]) -> int | None:
        """The row of times that says so, beside the names of the rows below."""
        valued = set(self.body.valued)
        ranks = {
            i: min(own)
            for i in top
            for labels in [(x for j, x in enumerate(self.rows[i]) if x and j not in valued)]
            if (own := [rank for rank in map(time_rank, labels) if rank is not None])
            if i != self.body.places[-1] and self.times_in(i)
            if min(own) == 0
            or self.stands_apart(i)
            or (i == top[0] and self.rows[i][0] != self.body.rows[1][0])
        }
        best = [i for i in ranks if ranks[i] == min(ranks.values())]
        labels = [self.body.label(self.rows[i]) for i in best]
        rivals = [i for i, x in zip(best, labels, strict=True) if i == best[0] or x != labels[0]]
        if len(rivals) > 1:
            raise self.several_rows_of_times(rivals)
        return best[0] if best else None

    def several_rows_of_times(self, rivals: list[int]) -> Unclear:
        first = self.line(rivals[-1]) + 1
        return Unclear(
            "Several rows could hold the times.",
            {
                f"t is {self.body.label(self.rows[i])!r}": {
                    "layout": "rows",
                    "header_line": self.line(i),
                    "first_line": first,
                }
                for i in rivals
            },
        )

    def unlabelled_times(self, top: list[int]) -> int | None:
        """A row of times is in order, and unlike the rows below it in its name or its values."""
        body, found = self.body, []
        for k, i in enumerate(top[: len(body.places) - 1]):
            label, below = body.label(self.rows[i]), body.rows[k + 1 :]
            others = [body.label(row) for row in below[:200]]
            if in_series(label, others) or (label and label == others[0]):
                break
            cells, named = self.times_in(i), not label or _heads_names(label)
            if (k == 0 and named) or self.stands_apart(i):
                found.append(i)
                # Below a row that counts the cycles, another may hold their times.
                if not evidence.is_counting(evidence.values_of(cells, self.numbers)):
                    break
            elif cells and evidence.resembles(cells, self._below(i), self.numbers):
                break
            elif k == 0 and cells and self.flags.interval is None:
                rows = {"layout": "rows"}
                raise Unclear(
                    f"Line {self.line(i)} could hold the times, or be a curve like the others.",
                    {
                        "it holds the times": rows | {"header_line": self.line(i)},
                        "it is a curve": rows | self.without_header(i) | {"interval": "1"},
                    },
                )
            elif found:
                break
        if len(found) > 1:
            raise self.several_rows_of_times(found)
        return found[0] if found else None

    def without_header(self, i: int) -> dict[str, object]:
        return {"header_line": 0, "first_line": self.line(self.first_without_header(i))}

    def first_without_header(self, i: int) -> int:
        """Rows above that have a name or a time, and no values, belong to the body."""
        labels = [self.body.label(row) for row in self.body.rows[:200]]
        for above in reversed(range(i)):
            if not any(row := self.rows[above]) or is_comment(row):
                continue
            timed = not self.body.labels and is_value(row[0]) and len(row) == self.width
            label = self.body.label(row)
            named = in_series(label, labels) or (
                len(row) >= self.width and family(label) in map(family, labels) and len(row[0]) > 0
            )
            marked = all(cell_at(row, j) for j in self.body.valued) and not any(map(is_value, row))
            if self.body.intrudes(row) or not (timed or marked or named):
                break
            i = above
        return i

    def after_settings(self, i: int) -> int:
        """The first row of curves below a row of times."""
        for j in [j for j in self.body.places if j > i][:-1]:
            if not any(map(_is_setting, filter(is_text, self.rows[j][: self.body.valued[0]]))):
                break
            i = j
        return (
            i
            + 1
            + (
                i + 2 < len(self.rows)
                and is_units(self.rows[i + 1])
                and self.body.intrudes(self.rows[i + 1])
            )
        )

    def after_names(self, i: int) -> int:
        """The first row of data below a row of names: past units and further rows of header."""
        body = self.body
        first = next((j for j in body.places if j > i), i + 1)
        # A row with values and a garbled time is data, and will be refused as such.
        texts = (j for j in range(i, first) if not any(map(is_value, self.rows[j][1:])))
        last = max([i, *(j for j in texts if body.intrudes(self.rows[j]))])
        for j in [j for j in body.places if j > i][:_TALLEST][: len(body.places) - 2]:
            corner = cell_at(self.rows[j], body.valued[0])
            if len(self.as_names(j)) > self.width and self.spaced:
                break
            if not is_text(corner) or (re.search(r"\d", corner) and "(" not in corner):
                break
            last = j
        return last + 1

    def find(self) -> Header:
        body, above = self.body, self.names_row()
        top, first = body.places[:_TALLEST], body.rows[0]
        timed = above is not None and any(
            column_names.is_time(cell_at(self.as_names(above), j)) for j in body.valued
        )
        may_be_rows = (
            bool(body.labels)
            and (body.labels[0] < body.valued[0] or bool(body.label(first)))
            and not (timed or self.flags.t or self.flags.layout in ("wide", "long"))
        )
        times = self.labelled_times(top) if may_be_rows else None
        # A header may hold numbers beside its names: times, or numbered curves.
        mixed = (
            len(top) > 1
            and body.covers(first)
            and (body.intrudes(first) or not any(first[: min(body.labels + body.valued) + 1]))
        )
        if times is None and may_be_rows and not body.intrudes(first) and len(body.valued) >= 4:
            times = self.unlabelled_times(top) if above is None or not body.label(first) else None
        if times is not None:
            self.check_none_skipped(times)
            return self.header(times, self.after_settings(times), holds_times=True)
        if mixed and (above is None or (not timed and column_names.is_time(first[body.valued[0]]))):
            above = top[0]
        if above is None:
            return self.no_header()
        return self.header(above, self.after_names(above))

    def check_none_skipped(self, times: int) -> None:
        body = self.body
        below = [body.label(self.rows[i]) for i in body.places if i > times][:200]
        for i in body.places[: body.places.index(times)]:
            if in_series(body.label(self.rows[i]), below):
                raise Unclear(
                    f"The times are in line {self.line(times)}, below the curve in line "
                    f"{self.line(i)}.",
                    {"only what follows": {"layout": "rows", "header_line": self.line(times)}},
                )

    def is_even_row(self, i: int) -> bool:
        """Whether it holds nothing but times at equal steps, over rows that do not."""
        values = evidence.values_of(self.rows[i], self.numbers)
        even = len(values) > 6 and np.allclose(np.diff(values), values[1] - values[0])
        return even and len(self.body.places) > 1 and self.stands_apart(i)

    def could_be_header(self, i: int) -> bool:
        """Whether a line above the data is too much like a header of it to be passed over."""
        row = list(filter(None, self.rows[i]))
        if len(row) < max(self.width / 2, 4) or is_comment(row):
            return False
        return column_names.is_time(row[0]) or sum(map(is_value, row)) >= max(len(row) - 2, 4)

    def no_header(self) -> Header:
        start, doubt = self.first_without_header(self.body.places[0]), ""
        first = self.body.places[0]
        if self.body.labels[:1] == [0] and is_value(self.rows[first][0]) and self.times_in(first):
            return self.header(first, self.after_settings(first), holds_times=True)
        if not self.body.labels and not self.flags.layout and self.is_even_row(first):
            return self.header(first, first + 1, holds_times=True)
        near = [i for i in range(max(start - 3, 0), start) if self.could_be_header(i)]
        for i in near or sorted(self.text_above()[:3], key=lambda i: -len(self.rows[i])):
            row = self.as_names(i)
            if len(words := list(filter(None, row))) > 1 and not doubt:
                cause = f"Line {self.line(i)} has {len(words)} names for {self.width} columns."
                if self.delimiter == "," and len(row) == self.width - 1:
                    cause += " If the numbers have decimal commas, save it with another delimiter."
                right_above = i == start - 1 and not any(map(is_value, row))
                if near or (right_above and not is_comment(self.rows[i])):
                    raise Unclear(cause, {"columns by number": self.without_header(start)})
                doubt = f"{cause} So it is not a header, and the columns go by their numbers."
        found = self.sampled([], start, [])
        found.titles, found.doubt = titles_in(self.rows[:start]), doubt
        found.titled = bool(found.titles)
        return found

    def header(self, i: int, start: int, holds_times: bool = False) -> Header:
        if self.spaced and len(self.as_names(i)) != self.width:
            raise Unclear(
                f"Line {self.line(i)} has {len(self.as_names(i))} names for {self.width} columns. "
                "Quote the names that hold spaces, or save the file with commas or tabs.",
                {"columns by number": {"header_line": 0, "first_line": self.line(start)}},
            )
        top = i
        while top > 0 and i - top < _TALLEST and self.is_header_row(top - 1):
            top -= 1
        places = [j for j in range(top, start) if j == i or self.is_header_row(j)]
        if self.flags.header_line and self.flags.first_line:
            below = i + (self.flags.header_rows or 1)
            places = [j for j in places if j < below or (j == below and is_units(self.rows[j]))]
        rows = {self.line(j): self.as_names(j) for j in places}
        lines = range(self.line(i), self.line(i) + (self.flags.header_rows or 1))
        stated = holds_times or self.flags.header_line is not None or self.flags.header_rows
        names, lines = names_from(rows, lines, self.body.valued, choose=not stated)
        found = self.sampled(names, start, list(rows.values()))
        found.lines, found.holds_times = lines, holds_times
        between = [j for j in range(i + 1, start) if j not in places and not is_units(self.rows[j])]
        found.titles = titles_in([self.rows[j] for j in between])
        found.titled = bool(found.titles)
        found.titles += titles_in(self.rows[: top + is_comment(self.rows[top])])
        return found

    def is_header_row(self, i: int) -> bool:
        """Also one with merged cells, which name several columns each."""
        row = self.as_names(i)
        if self.spaced or is_comment(self.rows[i]):
            return self.agrees(i) and bool(row[0] or not self.spaced)
        over_values = sum(bool(cell_at(row, j)) for j in self.body.valued)
        return self.agrees(i) or (over_values > 1 and len(self.body.valued) > 3)

    def sampled(self, names: Row, start: int, rows: list[Row]) -> Header:
        """With the body's cells, up to where its header comes again."""
        places = [i for i in self.body.places if i >= start]
        corners = {row[0] for row in rows if row and is_text(row[0])}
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
        columns = [[cell_at(row, j) for row in sample] for j in range(width)]
        whole = self.window.whole or places[-1] < len(self.rows) - 2
        names = names + [""] * (width - len(names))
        return Header(
            names, self.window.first + start, columns, whole, rows=rows, spaced=self.spaced
        )

    def stated(self) -> Header:
        flags = self.flags
        given = flags.first_line and flags.first_line - 1 - self.window.first
        if not flags.header_line:
            start = self.first_without_header(self.body.places[0]) if given is None else given
            return self.sampled([], start, [])
        last = (flags.header_rows or 1) - 1
        if given is not None and given <= last:
            raise InputError("The first line of data must lie below the header.")
        across = bool(self.body.labels and self.times_in(0) and not flags.t)
        start = self.after_settings(last) if across else self.after_names(last)
        return self.header(0, given or start)


def find_header(body: Body, flags: ReadFlags, numbers: Numbers, delimiter: str) -> Header:
    """A stated header is the first line of the body's window."""
    finder = _Finder(body, flags, numbers, delimiter)
    if flags.header_line is not None:
        return finder.stated()
    header = finder.find()
    return replace(header, start=flags.first_line - 1) if flags.first_line else header


def typed_header(window: Window) -> Header:
    """Of a table whose columns come with names."""
    names, *rows = window.rows
    if not rows:
        raise InputError("It has no rows of data.")
    names = list(map(tidy, names))
    columns = [list(cells) for cells in zip(*rows, strict=True)]
    return Header(names, 0, columns, window.whole, range(1, 2), [names])
