"""The tables of a text file, one after another. Each is read, or else accounted for."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from bassjax.reading.files.delimited import TextTable, Window
from bassjax.reading.headers.bodies import Body, bodies_in
from bassjax.reading.headers.header import titles_in
from bassjax.reading.headers.header_search import find_header
from bassjax.reading.headers.naming import some
from bassjax.reading.instructions import ReadFlags, Unclear, flag
from bassjax.reading.layouts.plan import Plan, make_plan, numbers_in
from bassjax.reading.notation.cells import cell_at, is_comment, is_value
from bassjax.reading.points.blocks import Block
from bassjax.reading.points.continuing import first_row_like
from bassjax.support.limits import InputError

_COMPARABLE = 0.25  # a table of this share of the main one's values cannot pass for notes
_LISTED_LINES, _FEWEST_STRAY = 100_000, 4


def _within(body: Body, first: int) -> Body:
    """The same body, in a window that starts at this place of its own."""
    window = body.window.after(body.window.first + first)
    return Body(window, [i - first for i in body.places], body.size)


def _below(earlier: list[Body], body: Body) -> Body:
    """What lies above the table before it is none of its header."""
    return _within(body, earlier[-1].places[-1] + 1 if earlier and earlier[-1].is_table else 0)


class Tables:
    """`plan` is that of the main table: the first large one, or the one that the flags name."""

    def __init__(self, table: TextTable, flags: ReadFlags) -> None:
        self.table, self.flags = table, flags
        self.unread: list[tuple[int, int]] = []  # the first and the last line of each stretch
        self.footer: str | None = None
        self._earlier: list[Body] = []
        self._largest = 0
        self._main = self._main_body()
        numbers = numbers_in(self._main.rows, table.delimiter, flags)
        try:
            header = find_header(self._main, flags, numbers, table.delimiter)
            self.plan = make_plan(table, header, numbers, flags)
        except InputError:
            large = (x for x in bodies_in(table.head) if self._is_rival(x))
            if len({tuple(body.valued) for body in large}) > 1:
                raise self._several_tables() from None
            raise

    def _main_body(self) -> Body:
        head, flags = self.table.head, self.flags
        if not any(map(any, head.rows)):
            raise InputError(
                "It is empty." if head.first == 0 else f"It has no line {head.first + 1}."
            )
        if flags.header_line is not None:
            return self._stated_body(head)
        bodies = list(bodies_in(head))
        if not any(body.is_table for body in bodies):
            single = list(bodies_in(head, 1))
            if sum(x.size for x in single) > 2 * sum(x.size for x in bodies):
                bodies = single
        if not bodies:
            raise InputError(
                "There are no numbers in its first lines. If a long preamble comes first, give "
                f"{flag('header_line')}."
            )
        largest = max(body.size for body in bodies)
        main = next(
            body
            for body in bodies
            if body.size == largest or (body.is_table and body.size >= _COMPARABLE * largest)
        )
        earlier, self._largest = bodies[: bodies.index(main)], largest
        # A remark among the first rows must not part the rest from their header.
        while earlier and earlier[-1].valued == main.valued and self._lacks_header(main, earlier):
            main = earlier.pop()
        self._earlier = [] if flags.first_line else earlier
        return _below(earlier, main)

    def _lacks_header(self, body: Body, earlier: list[Body]) -> bool:
        numbers = numbers_in(body.rows, self.table.delimiter, self.flags)
        try:
            header = find_header(_below(earlier, body), self.flags, numbers, self.table.delimiter)
        except InputError:
            return True
        return not any(header.names)

    def _stated_body(self, head: Window) -> Body:
        flags = self.flags
        header_rows = (flags.header_rows or 1) if flags.header_line else 0
        skipped = flags.first_line - 1 - head.first if flags.first_line else header_rows
        rest = head.after(head.first + max(skipped, 0))
        body = next(bodies_in(rest), None) or next(bodies_in(rest, 1), None)
        if body is None:
            raise InputError("It has no rows of numbers below its header.")
        places = [i + rest.first - head.first for i in body.places]
        return Body(head, places, body.size)

    def _plan_like_main(self, body: Body) -> Plan | None:
        """The plan for another table of the file, if it is a block of the same experiment."""
        unplaced = replace(self.flags, header_line=None, first_line=None, header_rows=None)
        flags = replace(unplaced, header_line=0) if self.flags.header_line == 0 else unplaced
        try:
            header = find_header(body, flags, self.plan.numbers, self.table.delimiter)
            if header.names == self.plan.header.names and any(header.names):
                return replace(self.plan, header=header)
            if self.plan.times.kind == "date" and not flags.date_order:
                flags = flags.with_settings({"date_order": self.plan.times.order})
            plan = make_plan(self.table, header, self.plan.numbers, flags)
        except InputError:
            return None
        return plan if plan.form == self.plan.form else None

    def _leave_unread(self, body: Body) -> None:
        if self._is_rival(body):
            raise self._several_tables()
        if body.is_table:
            self.unread.append(body.lines)

    def _is_rival(self, body: Body) -> bool:
        large = body.is_table and body.size >= _COMPARABLE * self._largest
        return large and self.flags.header_line is None

    def _several_tables(self) -> Unclear:
        """A table that reaches the end of one window goes on in the next."""
        tables: dict[int, dict[str, object]] = {}
        line, last = 0, -1
        while line < _LISTED_LINES and (window := self.table.window(line)).rows:
            bodies = list(bodies_in(window))
            for k, body in enumerate(bodies):
                if body.lines[0] != last + 1 or k:
                    if not body.is_table:
                        continue
                    tables[body.lines[0]] = self._header_of(_below(bodies[:k], body))
                tables[max(tables)]["last_line"] = last = body.lines[1]
            line += len(window.rows)
        if last == line >= _LISTED_LINES:
            del tables[max(tables)]["last_line"]
        return Unclear(
            f"There are tables of different kinds, in lines {some(list(map(str, tables)))}.",
            {f"the one in line {first}": settings for first, settings in tables.items()},
        )

    def _header_of(self, body: Body) -> dict[str, object]:
        try:
            numbers = numbers_in(body.rows, self.table.delimiter, self.flags)
            return find_header(body, ReadFlags(), numbers, self.table.delimiter).settings()
        except InputError:
            return {"header_line": max(body.lines[0] - 1, 0)}

    def first_plan(self) -> Plan:
        """A block that is much smaller than the main one may come before it."""
        above = 0
        for body in self._earlier:
            plan = len(body.places) > 1 and self._plan_like_main(_within(body, above))
            if plan and (any(plan.header.names) or body.is_table):
                return plan
            self._leave_unread(body)
            above = body.places[-1] + 1 if body.is_table else above
        return self.plan

    def next_plan(self, previous: Block) -> tuple[Plan, bool] | None:
        """The next table that belongs with the others, and whether it has a header of its own."""
        table, line, plan = self.table, previous.end, previous.plan
        while (window := table.window(line)).rows:
            if line == previous.end and (i := first_row_like(previous, window)) is not None:
                titles = titles_in(window.rows[:i])
                header = replace(plan.header, start=line + i, titles=titles, titled=bool(titles))
                return replace(plan, header=header), False
            # Settings between the blocks may name the next, so they stay in view.
            for body in bodies_in(window):
                if len(body.places) > 1 and (
                    like_main := self._plan_like_main(_within(body, line - window.first))
                ):
                    return like_main, True
                self._leave_unread(body)
                line = body.lines[1] if body.is_table else line
            if window.whole:
                break
            line = window.first + len(window.rows)
        rest = table.window(previous.end)
        for i, row in enumerate(rest.rows):
            if any(row) and not is_comment(row):
                self.footer = f"line {rest.first + i + 1} ({next(filter(None, row))[:40]!r})"
                break
        return None

    def _stray_lines(self, first: int, stop: int | None) -> Iterator[int]:
        """The lines with values, and a digit where a time should be. They count from 1."""
        layout = self.plan.layout
        while (stop is None or first < stop) and (rows := self.table.window(first).rows):
            for line, row in enumerate(rows[: stop and stop - first], first + 1):
                timed = any(re.search(r"\d", cell_at(row, j)) for j in layout.t.values())
                known = is_comment(row) or any(a <= line <= b for a, b in self.unread)
                if timed and not known and any(is_value(cell_at(row, j)) for j in layout.y):
                    yield line
            first += len(rows)

    def account_for_the_rest(self, blocks: list[Block]) -> None:
        """Call this once all is read. Rows like the data's may be left out only if they are few,
        and never silently. The user's own choice of lines needs no account."""
        stated = self.flags.header_line is not None or self.flags.first_line
        starts = [
            x.plan.header.lines.start - 1 if x.plan.header.lines else x.plan.header.start
            for x in blocks
        ]
        gaps = list(zip([0, *(x.end for x in blocks)], [*starts, None], strict=True))
        lines = [line for gap in (gaps[1:] if stated else gaps) for line in self._stray_lines(*gap)]
        runs = ([x for _, x in run] for _, run in groupby(enumerate(lines), lambda x: x[1] - x[0]))
        stray = [(x[0], x[-1]) for x in runs if len(x) >= _FEWEST_STRAY]
        read = sum(x.end - x.plan.header.start for x in blocks)
        lost = sum(last - first + 1 for first, last in stray)
        if not stated and lost > max(_COMPARABLE * read, 2 * _FEWEST_STRAY):
            raise Unclear(
                f"Lines {stray[0][0]} to {stray[0][1]} have values, but no time like the others.",
                {"only the others": self.plan.header.settings() | {"last_line": blocks[-1].end}},
            )
        self.unread += stray
