"""Find the header of a body of values: names above its columns, a row of times, or none."""

import re
from dataclasses import replace
from itertools import pairwise, takewhile

from bassjax.reading.headers import time_rows
from bassjax.reading.headers.bodies import Body
from bassjax.reading.headers.header import Header, is_units, names_from, regrouped, titles_in
from bassjax.reading.instructions import QUOTE_NAMES, ReadFlags, Unclear
from bassjax.reading.notation import cells
from bassjax.reading.notation.cells import Row, cell_at, is_comment, is_text, is_value
from bassjax.reading.notation.column_names import TOTAL_NAME, is_time
from bassjax.reading.notation.number_formats import Numbers
from bassjax.support.limits import InputError

_LITTLE_WORDS = {"the", "of", "by", "and", "with", "from", "for", "on", "at", "in", "to", "is"}


class _Search:
    """Rows are numbered by their place in the window."""

    def __init__(self, body: Body, flags: ReadFlags, numbers: Numbers, delimiter: str) -> None:
        self.body, self.flags, self.numbers, self.delimiter = body, flags, numbers, delimiter
        self.rows, self.top, self.spaced = body.window.rows, body.places[0], delimiter == " "
        self.width = sorted(map(len, body.rows))[len(body.rows) // 2]
        self.spacing = min((b - a for a, b in pairwise(body.places)), default=1)

    def as_names(self, i: int) -> Row:
        row, body = self.rows[i], self.body
        if row and cells.COMMENT.match(row[0]):
            first = row[0].lstrip("#/ ")
            row = row[1:] if self.spaced and not first else [first, *row[1:]]
        if self.spaced:
            row = regrouped(row, body.window.lines[i].lstrip("#/ "), self.width)
        if len(row) == self.width - 1:
            others = [x for x in body.rows if x is not self.rows[i]]
            firsts = [x[0] for x in others[:3]]
            named = self.delimiter != "," and body.labels[:1] == [0] and firsts[:1] != firsts[1:2]
            full = all(x[-1] and len(x) >= self.width for x in others if len(x) > 2)
            row = ["", *row] if full and (named or firsts == ["1", "2", "3"]) else row  # R's way
        return list(map(cells.tidy, row))

    def agrees(self, i: int) -> bool:
        """Whether this row has a name for each column."""
        row = self.as_names(i)
        return len(row) == self.width if self.spaced else self.body.covers(row)

    def text_above(self) -> list[int]:
        """The nearest rows that cannot be part of the body, from the bottom up."""
        found: list[int] = []
        for i, row in reversed(list(enumerate(self.rows[: self.top]))):
            if len(found) == 4 or (found and not any(row) and self.agrees(found[-1])):
                break
            found += [i] if is_comment(row) or self.body.intrudes(row) else []
        return found

    def could_name_columns(self, i: int) -> bool:
        row, below = self.as_names(i), self.rows[i + 1 : self.top]
        has_values = any(map(is_value, row[1:]))
        if has_values and i > 0 and self.agrees(i - 1) and re.search(r"\d", row[0]):
            return False  # It is data, with a garbled time.
        if self.spaced and sum(word.lower() in _LITTLE_WORDS for word in row) > 1:
            return False  # It is a sentence.
        if any(map(any, below)) and len(row) > 2 * self.width:
            return False  # It heads the lines between.
        later = (self.as_names(k) for k in range(i + 1, self.top) if is_comment(self.rows[k]))
        wrapped = any(any(map(str.isalpha, x)) and not is_units(x) for x in later)
        if self.spaced and is_comment(self.rows[i]) and wrapped:
            return False  # A name may run over several lines, so their count proves nothing.
        # Blank lines set a preamble off, if there are more signs of one than of a header.
        signs = has_values + (not cell_at(row, self.body.valued[-1])) + any(map(any, below))
        set_off = self.spacing == 1 and not all(map(any, below))
        return self.agrees(i) and not (set_off and signs > any(map(is_time, row)))

    def names_row(self) -> int | None:
        """The lowest that names every column. Units and remarks may lie below it."""
        for i in (found := list(filter(self.could_name_columns, self.text_above()))):
            if not (is_units(row := self.as_names(i)) and i > 0):
                return i
            # Units do not name the columns. Where the line above fails to, that must show.
            if not self.agrees(i - 1):
                return i - (self.spaced and len(self.rows[i - 1]) > len(row))
        return found[0] if found else None

    def is_header_row(self, i: int) -> bool:
        """A row with merged cells, which name several columns each, counts too."""
        if self.spaced or is_comment(self.rows[i]):
            return self.agrees(i) and (any(self.as_names(i)[:1]) or not self.spaced)
        over = self.body.over_values(self.as_names(i))
        fits = self.agrees(i) and len(self.rows[i]) <= 2 * self.width
        return fits or (len(over) > 3 and sum(map(bool, over)) > 1)

    def first_without_header(self) -> int:
        """Rows above that have a name or a time, and hardly a value, belong to the body."""
        body, first = self.body, self.top
        families = {cells.family(body.label(row)) for row in body.rows[:200]}
        for i, row in reversed(list(enumerate(self.rows[:first]))):
            if not any(row) or is_comment(row):
                continue
            timed = 0 not in body.labels and is_value(row[0]) and len(row) == self.width
            family, over = cells.family(body.label(row)), body.over_values(row)
            alike = "9" in family or (len(row) >= self.width and not any(map(is_value, over)))
            marked = all(over) or (any(map(is_text, over)) and any(map(is_value, over)))
            named = row[0] and family in families and alike
            if body.intrudes(row) or not (timed or marked or named):
                break
            first = i
        return first

    def after_names(self, i: int) -> int:
        """The first row of data below a row of names: past units and further rows of header."""
        body, last = self.body, i
        for j, row in enumerate(self.rows[i + 1 : self.top], i + 1):
            # A row with values and a garbled time is data, and will be refused as such.
            if body.intrudes(row) and body.is_unlike(row, body.valued):
                last = j
            elif any(map(is_value, row)) and all(body.over_values(row)):
                return last + 1
        for j in [j for j in body.places if j > i][: time_rows.TALLEST][: len(body.places) - 2]:
            corner = cell_at(row := self.rows[j], body.valued[0])
            named = is_text(corner) and ("(" in corner or not re.search(r"\d", corner))
            formats = is_value(corner) and body.is_unlike(row, body.valued)
            if not (named or formats) or (self.spaced and len(self.as_names(j)) > self.width):
                break
            last = j
        return last + 1

    def sampled(self, names: Row, start: int, rows: list[Row]) -> Header:
        """A header with a sample of the body's cells, up to where the header comes again."""
        window, places = self.body.window, [i for i in self.body.places if i >= start]
        if not places:
            raise InputError("It has no rows of numbers below its header.")
        ended = (any(row) and not any(map(is_value, row)) for row in self.rows[places[-1] :])
        whole = window.whole or any(ended)
        header = Header(names, window.first + start, [], whole, rows, spaced=self.spaced)
        (first, *later), corners = (self.rows[i] for i in places), header.corners
        sample = [first, *takewhile(lambda x: x[0] not in corners and x[:5] != names[:5], later)]
        sample = [row for row in sample if not TOTAL_NAME.fullmatch(row[0])] or sample
        width = max(len(names), sorted(map(len, sample))[len(sample) // 2 if names else -1])
        names, columns = names + [""] * (width - len(names)), cells.columns_of(sample, width)
        return replace(header, names=names, columns=columns, top=header.start, spacing=self.spacing)

    def by_number(self, cause: str, start: int) -> Unclear:
        settings = {"header_line": 0, "first_line": self.body.line(start)}
        return Unclear(cause, {"columns by number": settings})

    def header(self, i: int, start: int, holds_times: bool = False) -> Header:
        flags, line, height = self.flags, self.body.line(i), self.flags.header_rows or 1
        if self.spaced and (count := len(self.as_names(i))) != self.width:
            cause = f"Line {line} has {count} names for {self.width} columns. {QUOTE_NAMES}"
            raise self.by_number(cause, start)
        top, start = i, max(start, i + height)
        while top > 0 and i - top < time_rows.TALLEST and self.is_header_row(top - 1):
            top -= 1
        places = [j for j in range(top, start) if j == i or self.is_header_row(j)]
        if flags.header_line and flags.first_line:
            places = [j for j in places if j < i + height + is_units(self.rows[j])]
        rows = {self.body.line(j): self.as_names(j) for j in places}
        stated = holds_times or flags.header_line or flags.header_rows
        names, lines = names_from(rows, range(line, line + height), self.body.valued, not stated)
        header = self.sampled(names, start, list(rows.values()))
        between = (self.rows[j] for j in range(i + 1, start) if j not in places)
        below = titles_in([row for row in between if not is_units(row)])
        titles = below + titles_in(self.rows[: top + is_comment(self.rows[top])])
        header.lines, header.top, header.holds_times = lines, self.body.line(top) - 1, holds_times
        return replace(header, titles=titles, titled=bool(below))

    def is_too_alike(self, i: int, start: int) -> bool:
        """Whether a line above the data is too much like a header of it, or like more of it, to be
        passed over."""
        words, adjoins = list(filter(None, self.rows[i])), all(map(any, self.rows[i:start]))
        values, needed = sum(not is_text(word) for word in words), len(self.body.valued)
        if i == start - 1 and len(words) > 1 and not any(map(is_value, words)):
            return True
        if i and values and self.rows[i - 1][:1] == words[:1]:
            return True  # Settings do not repeat their name, as the rows of a curve do.
        if self.spaced and adjoins and len(words) > 2:
            return len(words) >= self.width or any(map(is_time, words)) or values >= needed
        timed = len(words) > 3 and is_time(words[0])
        return 2 * len(words) >= self.width and (timed or values >= max(len(words) - 2, 4))

    def no_header(self) -> Header:
        start, doubt = self.first_without_header(), ""
        near = [i for i in range(max(start - 3, 0), start) if not is_comment(self.rows[i])]
        near = [i for i in near if self.is_too_alike(i, start)]
        for i in near or sorted(self.text_above()[:3], key=lambda i: -len(self.rows[i])):
            count, line = sum(map(bool, row := self.as_names(i))), self.body.line(i)
            cause = f"Line {line} has {count} names for {self.width} columns."
            if count == self.width:
                cause = f"The names in line {line} may not be the columns' own."
            if self.delimiter == "," and len(row) == self.width - 1:
                cause += " If the numbers have decimal commas, save it with another delimiter."
            if near:
                raise self.by_number(f"{cause} {QUOTE_NAMES}" if self.spaced else cause, start)
            if count > 1 and not doubt:
                doubt = f"{cause} So it is not a header, and the columns go by their numbers."
        titles = titles_in(self.rows[:start])
        return replace(self.sampled([], start, []), titles=titles, titled=bool(titles), doubt=doubt)

    def find(self) -> Header:
        body, flags, above, first = self.body, self.flags, self.names_row(), self.body.rows[0]
        timed = above is not None and any(map(is_time, body.over_values(self.as_names(above))))
        named = body.labels and (body.labels[0] < body.valued[0] or body.label(first))
        times = None
        if named and not (timed or flags.t or flags.layout in ("wide", "long")):
            headed = above is not None and bool(body.label(first))
            times = time_rows.row_of_times(body, flags, self.numbers, headed)
        # A header may hold numbers beside its names: times, or numbered curves.
        cornerless = not any(first[: min(body.labels + body.valued) + 1])
        mixed = body.places[1:] and body.covers(first) and (body.intrudes(first) or cornerless)
        if mixed and (above is None or (not timed and is_time(first[body.valued[0]]))):
            above = self.top
        if times is above is None and time_rows.starts_with_times(body, flags, self.numbers):
            times = self.top
        if times is not None:
            return self.header(times, time_rows.after_settings(body, times), holds_times=True)
        return self.no_header() if above is None else self.header(above, self.after_names(above))

    def stated(self) -> Header:
        flags, body, last = self.flags, self.body, (self.flags.header_rows or 1) - 1
        given = flags.first_line and flags.first_line - body.line(0)
        if not flags.header_line:
            return self.sampled([], self.first_without_header() if given is None else given, [])
        if given is not None and given <= last:
            raise InputError("The first line of data must lie below the header.")
        across = body.labels and time_rows.times_in(body, self.rows[0], self.numbers)
        if across and not flags.t:
            return self.header(0, given or time_rows.after_settings(body, last))
        return self.header(0, given or self.after_names(last))


def find_header(body: Body, flags: ReadFlags, numbers: Numbers, delimiter: str) -> Header:
    """A stated header is the first line of the body's window."""
    search = _Search(body, flags, numbers, delimiter)
    header = search.find() if flags.header_line is None else search.stated()
    return replace(header, start=flags.first_line - 1) if flags.first_line else header
