"""Find the header of a body of values: names above its columns, a row of times, or none."""

from dataclasses import replace
from itertools import takewhile

from bassjax.reading.headers.bodies import Body
from bassjax.reading.headers.header import Header, titles_in
from bassjax.reading.headers.surroundings import TALLEST
from bassjax.reading.headers.time_rows import TimeRows
from bassjax.reading.instructions import QUOTE_NAMES, ReadFlags, Unclear
from bassjax.reading.notation import column_names
from bassjax.reading.notation.cells import cell_at, is_comment, is_text, is_value
from bassjax.reading.notation.number_formats import Numbers
from bassjax.support.limits import InputError


class _Search(TimeRows):
    def find(self) -> Header:
        body, above = self.body, self.names_row()
        top, first = body.places[:TALLEST], body.rows[0]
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

    def could_be_header(self, i: int) -> bool:
        """Whether a line above the data is too much like a header of it to be passed over."""
        row = list(filter(None, self.rows[i]))
        if len(row) < max(self.width / 2, 3) or is_comment(row):
            return False
        adjoins = all(map(any, self.rows[i : self.body.places[0]]))
        if (
            self.spaced
            and adjoins
            and (len(row) >= self.width or any(map(column_names.is_time, row)))
        ):
            return True
        timed = len(row) > 3 and column_names.is_time(row[0])
        return timed or sum(map(is_value, row)) >= max(len(row) - 2, 4)

    def check_no_data_above(self, start: int) -> None:
        """Settings do not repeat their name, as the rows of a curve do."""
        above = [row for row in self.rows[:start] if any(row) and not is_comment(row)][-3:]
        if len(above) == 3 and all(x[0] == above[0][0] and any(map(is_value, x)) for x in above):
            raise Unclear(
                f"The rows of {above[0][0]!r}, above line {self.line(start)}, have other cells "
                "than those below. Quote the names that hold spaces, or leave those rows out.",
                {"what is below": self.without_header(start)},
            )

    def check_names_are_equally_long(self) -> None:
        """Between spaces, a name's second word would push every value one place on."""
        words = {len(row): len(list(takewhile(is_text, row))) for row in self.body.rows}
        named = {cells: count for cells, count in words.items() if count}
        if self.spaced and len({cells - count for cells, count in named.items()}) < len(named):
            raise InputError(f"Its rows begin with different numbers of words. {QUOTE_NAMES}")

    def no_header(self) -> Header:
        start, doubt = self.first_without_header(self.body.places[0]), ""
        first = self.body.places[0]
        if self.body.labels[:1] == [0] and is_value(self.rows[first][0]) and self.times_in(first):
            return self.header(first, self.after_settings(first), holds_times=True)
        if not self.body.labels and not self.flags.layout and self.is_even_row(first):
            return self.header(first, first + 1, holds_times=True)
        self.check_no_data_above(start)
        self.check_names_are_equally_long()
        near = [i for i in range(max(start - 3, 0), start) if self.could_be_header(i)]
        for i in near or sorted(self.text_above()[:3], key=lambda i: -len(self.rows[i])):
            row = self.as_names(i)
            if len(words := list(filter(None, row))) > 1 and not doubt:
                cause = f"Line {self.line(i)} has {len(words)} names for {self.width} columns."
                if len(words) == self.width:
                    cause = f"The names in line {self.line(i)} may not be the columns' own."
                if self.delimiter == "," and len(row) == self.width - 1:
                    cause += " If the numbers have decimal commas, save it with another delimiter."
                right_above = i == start - 1 and not any(map(is_value, row))
                if near or (right_above and not is_comment(self.rows[i])):
                    raise Unclear(cause, {"columns by number": self.without_header(start)})
                doubt = f"{cause} So it is not a header, and the columns go by their numbers."
        sample = self.sampled([], start, [])
        sample.titles, sample.doubt = titles_in(self.rows[:start]), doubt
        sample.titled = bool(sample.titles)
        return sample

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
    search = _Search(body, flags, numbers, delimiter)
    if flags.header_line is not None:
        return search.stated()
    header = search.find()
    return replace(header, start=flags.first_line - 1) if flags.first_line else header
