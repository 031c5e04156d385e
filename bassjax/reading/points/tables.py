"""The tables of a text file, and which of them are blocks of the main one."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from bassjax.reading.files.delimited import TextTable, Window
from bassjax.reading.headers.bodies import Body, bodies_in
from bassjax.reading.headers.header import Header
from bassjax.reading.headers.header_search import find_header
from bassjax.reading.instructions import ReadFlags, Unclear, flag, some
from bassjax.reading.layouts.plan import Plan, make_plan
from bassjax.reading.notation.number_formats import numbers_in
from bassjax.reading.points.ledger import TIMELESS, Ledger
from bassjax.support.limits import InputError

_COMPARABLE = 0.25  # a table of this share of the main one's values cannot pass for notes
_LISTED_LINES = 100_000


def _apart(window: Window, fewest: int = 2) -> Iterator[Body]:
    """Its bodies. What lies above the table before it is none of a body's header."""
    first = window.first
    for body in bodies_in(window, fewest):
        yield body.from_line(first)
        first = body.line(body.places[-1]) if body.is_table else first


class Tables:
    """`plan` is that of the main table: the first large one, or the one that the flags name."""

    def __init__(self, table: TextTable, flags: ReadFlags) -> None:
        self.table, self.flags, stated = table, flags, flags.header_line is not None
        first = (flags.first_line or table.head.first + 1) - 1
        if not any(map(any, table.window(first).rows)):
            raise InputError(f"It has no line {first + 1}." if first else "It is empty.")
        bodies = [self._stated_body()] if stated else self._bodies()
        self._size = max(body.size for body in bodies)
        large = [x for x in bodies if x.size >= self._size * (_COMPARABLE if x.is_table else 1)]
        k, columns = bodies.index(large[0]), large[0].valued
        # A remark among the first rows must not part the rest from their header.
        while k and bodies[k - 1].valued == columns and not any(self._header(bodies[k]).names):
            k -= 1
        self._earlier, self._width = [] if flags.first_line else bodies[:k], len(columns)
        try:
            numbers = numbers_in(bodies[k].rows, table.delimiter, flags)
            header = find_header(bodies[k], flags, numbers, table.delimiter)
            self.plan = make_plan(table, header, numbers, flags)
        except InputError:
            if len({tuple(body.valued) for body in large}) > 1:
                self._refuse_several_tables()
            raise

    def _bodies(self) -> list[Body]:
        bodies = list(_apart(self.table.head))
        single = [] if any(x.is_table for x in bodies) else list(_apart(self.table.head, 1))
        bodies = single if sum(x.size for x in single) > 2 * sum(x.size for x in bodies) else bodies
        if not bodies:
            remedy = f"If a long preamble comes first, give {flag('header_line')}."
            raise InputError(f"There are no numbers in its first lines. {remedy}")
        return bodies

    def _stated_body(self) -> Body:
        head, flags = self.table.head, self.flags
        below = head.first + ((flags.header_rows or 1) if flags.header_line else 0)
        rest = head.after(max(flags.first_line - 1, head.first) if flags.first_line else below)
        if not (body := next(bodies_in(rest), None) or next(bodies_in(rest, 1), None)):
            raise InputError("It has no rows of numbers below its header.")
        return Body(head, [i + rest.first - head.first for i in body.places], body.size)

    def _header(self, body: Body) -> Header:
        """It has no names if it cannot be told."""
        line, mark = body.line(body.places[0]) - 1, self.table.delimiter
        with suppress(InputError):
            return find_header(body, ReadFlags(), numbers_in(body.rows, mark, self.flags), mark)
        return Header([], line, [], False, [], range(line, line + 1))

    def _first_like_main(self, bodies: Iterable[Body]) -> Plan | None:
        """The plan for the first of these that is a block of the same experiment."""
        main, headless = self.plan, 0 if self.flags.header_line == 0 else None
        flags = replace(self.flags, header_line=headless, first_line=None, header_rows=None)
        flags = replace(flags, date_order=main.times.order)
        for body in (x for x in bodies if len(x.places) > 1):
            with suppress(InputError):
                header = find_header(body, flags, main.numbers, self.table.delimiter)
                if header.names == main.header.names and any(header.names):
                    return replace(main, header=header)
                plan = make_plan(self.table, header, main.numbers, flags)
                if plan.form == main.form and (any(header.names) or body.is_table):
                    return plan
        return None

    def first_plan(self) -> Plan:
        """A block that is much smaller than the main one may come before it."""
        return self._first_like_main(self._earlier) or self.plan

    def next_plan(self, line: int) -> Plan | None:
        return self._first_like_main(_apart(self.table.window(line)))

    def _refuse_several_tables(self) -> None:
        """A table that reaches the end of one window goes on in the next."""
        tables, line, last = dict[int, dict[str, object]](), 0, -1
        while line < _LISTED_LINES and (window := self.table.window(line)).rows:
            for body in _apart(window):
                goes_on = (first := body.line(body.places[0])) == last + 1 == line + 1
                if body.is_table and not goes_on:
                    tables[first] = self._header(body).settings()
                if body.is_table or goes_on:
                    tables[max(tables)]["last_line"] = last = body.line(body.places[-1])
            line += len(window.rows)
        if last == line >= _LISTED_LINES:
            del tables[max(tables)]["last_line"]
        cause = f"There are tables of different kinds, in lines {some(list(map(str, tables)))}."
        if len(tables) > 1:
            raise Unclear(cause, {f"the one in line {line}": x for line, x in tables.items()})

    def close(self, ledger: Ledger) -> None:
        """Refuse the file if more is left out than a summary would be. The user's own choice of
        lines needs no account."""
        flags, plan, end = self.flags, self.plan, ledger.gaps[-1][0]
        if stated := flags.header_line is not None or flags.first_line:
            del ledger.gaps[0]
        if ledger.counts[TIMELESS] >= ledger.rows and not flags.t:
            raise plan.columns.asking(f"Most rows have no {plan.t_name!r}.")
        ledger.count_the_rest(self.table, plan)
        lost, read = [x[2] for x in ledger.unread if x[1] > x[0]], ledger.rows * self._width
        main = self._size if self.table.head.whole else read
        if stated or not lost or (max(lost) < _COMPARABLE * main and sum(lost) < read):
            return
        self._refuse_several_tables()
        first, last, _ = max(ledger.unread, key=lambda stretch: stretch[2])
        others = {"only the others": plan.header.settings() | {"last_line": end}}
        raise Unclear(f"Lines {first} to {last} have values, but no time like the others.", others)
