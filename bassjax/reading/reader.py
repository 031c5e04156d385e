"""One file as a stream of points. Every table in it is read, or else accounted for."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.reading.along_rows import AlongRows
from bassjax.reading.blocks import Block, Notes, curve_names
from bassjax.reading.bodies import Body, bodies_in
from bassjax.reading.cells import Row, cell_at, in_series, is_comment, is_text, is_value, tidy
from bassjax.reading.column_names import time_rank
from bassjax.reading.delimited import TextTable, Window
from bassjax.reading.down_columns import DownColumns
from bassjax.reading.file_formats import open_table
from bassjax.reading.header import find_header, titles_in, typed_header
from bassjax.reading.instructions import ReadFlags, Settings, Unclear, flag
from bassjax.reading.naming import SEPARATOR
from bassjax.reading.number_formats import Numbers, detect_decimal
from bassjax.reading.plan import Plan, make_plan
from bassjax.reading.time_columns import time_cells
from bassjax.reading.time_formats import kind_of
from bassjax.support.limits import InputError

_COMPARABLE = 0.25  # a table of this share of the main one's values cannot pass for notes


class Reader:
    """Iterating gives frames as `Stream` does. `names` and the notes are complete after that."""

    def __init__(self, path: Path, flags: ReadFlags, scratch: Path) -> None:
        self.flags, self.table = flags, open_table(path, flags, scratch)
        self.blocks: list[Block] = []
        self.notes, self.unread = Notes(), list[Body]()
        self.footer: str | None = None
        self.earliest = np.inf
        self._earlier: list[Body] = []
        if isinstance(self.table, TextTable):
            self._main = self._main_body()
            numbers = self._numbers(self._main.rows)
            header = find_header(self._main, flags, numbers, self.table.delimiter)
        else:
            header, numbers = typed_header(self.table.head), self._numbers(self.table.head.rows)
        self.plan = make_plan(self.table, header, numbers, flags)
        self.times = self.plan.times
        self._range = self._t_range()

    @property
    def names(self) -> list[str]:
        return curve_names(self.blocks)

    def _numbers(self, rows: list[Row]) -> Numbers:
        cells = (cell for row in rows[:500] for cell in row)
        decimal = self.flags.decimal or detect_decimal(cells, self.table.delimiter)
        return Numbers(decimal, self.flags.missing)

    def _t_range(self) -> tuple[float, float]:
        if self.flags.t_range is None:
            return -np.inf, np.inf
        ends = [text.strip() for text in self.flags.t_range.split(",")]
        found = [
            self.times.typed([x]) if x else [y]
            for x, y in zip(ends, (-np.inf, np.inf), strict=False)
        ]
        if len(ends) != 2 or not (found[0] and found[1]) or found[0] > found[1]:
            raise InputError(
                f"{flag('t_range')} is FIRST,LAST in times like the data's "
                f"({self.times.words or 'numbers'}), not {self.flags.t_range!r}. "
                "Either may be left out."
            )
        return found[0][0], found[1][0]

    def _main_body(self) -> Body:
        head, flags = self.table.head, self.flags
        if not any(map(any, head.rows)):
            raise InputError(
                "It is empty." if head.first == 0 else f"It has no line {head.first + 1}."
            )
        if flags.header_line is not None:
            return self._stated_body(head)
        found = list(bodies_in(head))
        if not any(body.is_table for body in found):
            single = list(bodies_in(head, 1))
            if sum(x.size for x in single) > 2 * sum(x.size for x in found):
                found = single
        if not found:
            raise InputError(
                "There are no numbers in its first lines. If a long preamble comes first, give "
                f"{flag('header_line')}."
            )
        largest = max(body.size for body in found)
        main = next(
            body
            for body in found
            if body.size == largest or (body.is_table and body.size >= _COMPARABLE * largest)
        )
        self._earlier = found[: found.index(main)]
        # What lies above the table before it is none of its header.
        above = (
            self._earlier[-1].places[-1] + 1 if self._earlier and self._earlier[-1].is_table else 0
        )
        return _within(main, above)

    def _stated_body(self, head: Window) -> Body:
        flags = self.flags
        skipped = (
            flags.first_line - 1 - head.first
            if flags.first_line
            else (flags.header_rows or 1) * bool(flags.header_line)
        )
        rest = head.after(head.first + max(skipped, 0))
        found = next(bodies_in(rest), None) or next(bodies_in(rest, 1), None)
        if found is None:
            raise InputError("It has no rows of numbers below its header.")
        places = [i + rest.first - head.first for i in found.places]
        return Body(head, places, found.size)

    def _plan_like_main(self, body: Body) -> Plan | None:
        """Of another table of the file, if it is a block of the same experiment."""
        unplaced = replace(self.flags, header_line=None, first_line=None, header_rows=None)
        flags = replace(unplaced, header_line=0) if self.flags.header_line == 0 else unplaced
        try:
            header = find_header(body, flags, self.plan.numbers, self.table.delimiter or "")
            if header.names == self.plan.header.names and any(header.names):
                return replace(self.plan, header=header)
            if self.times.kind == "date" and not flags.date_order:
                flags = replace(flags, date_order="mdy" if self.times.order == "mdy" else "dmy")
            plan = make_plan(self.table, header, self.plan.numbers, flags)
        except InputError:
            return None
        return plan if plan.is_like(self.plan) else None

    def _leave_unread(self, body: Body) -> None:
        if not body.is_table:
            return
        if body.size >= _COMPARABLE * self._main.size and self.flags.header_line is None:
            bodies = sorted([self._main, body], key=lambda x: x.lines)
            raise Unclear(
                f"There are tables of different kinds, in lines {bodies[0].lines[0]} and "
                f"{bodies[1].lines[0]}.",
                {f"the one in line {x.lines[0]}": self._lines_of(x) for x in bodies},
            )
        self.unread.append(body)

    def _lines_of(self, body: Body) -> Settings:
        try:
            header = find_header(body, ReadFlags(), self.plan.numbers, self.table.delimiter or "")
            found = header.settings()
        except InputError:
            found = {"header_line": max(body.lines[0] - 1, 0)}
        open_ended = not body.window.whole and body.places[-1] >= len(body.window.rows) - 2
        return found if open_ended else found | {"last_line": body.lines[1]}

    def _first_row_like(self, block: Block, window: Window) -> int | None:
        """Where rows of the same table go on after some lines, with no header of their own."""
        layout, header, stray = block.plan.layout, block.plan.header, None
        corners = {row[0] for row in header.rows if row and is_text(row[0])}
        corners |= {corner.split()[0] for corner in corners if header.spaced}
        labels = [name.split(SEPARATOR)[0] for name in block.names[:400]] if layout.by else []
        for i, row in enumerate(window.rows):
            if not any(row) or is_comment(row):
                continue
            cells = [cell_at(row, j) for j in layout.y]
            values, label = sum(map(is_value, cells)), cell_at(row, (layout.by or [0])[0])
            titled = self.table.delimiter == " " and len(row) != len(header.names)
            if row[0] in corners or (2 * sum(map(is_text, cells)) > len(cells) and not titled):
                return None
            known = label in labels or in_series(label, labels)
            if layout.kind == "rows":
                heads = time_rank(label) is not None or cells[:4] == [
                    header.names[j] for j in layout.y[:4]
                ]
                if values > 1 and (heads or (labels and not label)) and not known:
                    return None
                if known or (values > 1 and (label or not labels)):
                    return i
                continue
            times = [kind_of(cell_at(row, j)) for j in layout.t.values()]
            timed = times == [block.plan.times.kind] if len(times) == 1 else any(times) or not times
            if timed and (any(cells) or (known and not titled)) and not (titled and not layout.t):
                if stray is not None:
                    raise _no_time(window, stray)
                return i
            if values and not titled and stray is None and len(layout.y) < 3 * values:
                stray = i
        return None

    def _continues(self, table: TextTable, plan: Plan, previous: Block, headed: bool) -> bool:
        """Whether this table adds points, or rows, to the curves of the one before."""
        layout, header, old = plan.layout, plan.header, previous.plan
        if (header.names, layout.y, layout.by) != (old.header.names, old.layout.y, old.layout.by):
            return False
        if self.flags.join_blocks:
            return True
        row = next(filter(any, table.window(header.start).rows))
        first = [cell_at(row, j) for j in range(len(header.names))]
        key = tuple(tidy(first[j]) for j in layout.by)
        titled = header.titles[:1] not in ([], previous.titles[:1])
        if layout.kind == "rows":
            return SEPARATOR.join(key) not in previous.names and not (titled and headed)
        if not layout.t:
            return not (titled or headed)
        if key not in previous.groups:
            return True
        cell = time_cells(pl.DataFrame({str(j): [x] for j, x in enumerate(first)}), layout.t)
        step = (
            plan.times.parse(cell, plan.numbers).to_numpy()
            - previous.time[np.array([previous.groups[key]])]
        )
        restarts = step[0] * layout.direction <= 0 and self.flags.clock != "time-of-day"
        return not (
            restarts
            or (titled and layout.kind == "wide" and (headed or previous.plan.header.titled))
        )

    def _next_plan(self, table: TextTable, previous: Block) -> tuple[Plan, bool] | None:
        """The next table that belongs with the others, and whether it has a header of its own."""
        line, plan = previous.end, previous.plan
        while (window := table.window(line)).rows:
            if line == previous.end and (i := self._first_row_like(previous, window)) is not None:
                titles = titles_in(window.rows[:i])
                header = replace(plan.header, start=line + i, titles=titles, titled=bool(titles))
                return replace(plan, header=header), False
            # Settings between the blocks may name the next, so they stay in view.
            for body in bodies_in(window):
                if len(body.places) > 1 and (
                    found := self._plan_like_main(_within(body, line - window.first))
                ):
                    return found, True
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

    def _first_plan(self) -> Plan:
        """A block that is much smaller than the main one may come before it."""
        above = 0
        for body in self._earlier:
            plan = len(body.places) > 1 and self._plan_like_main(_within(body, above))
            if plan and (any(plan.header.names) or body.is_table):
                return plan
            self._leave_unread(body)
            above = body.places[-1] + 1 if body.is_table else above
        return self.plan

    def _in_range(self, points: pl.DataFrame) -> pl.DataFrame:
        if self.flags.t_range is not None:
            points = points.filter(pl.col("t").is_between(*self._range))
        if not self.flags.log_t:
            return points
        if len(bad := points.filter(pl.col("t") <= 0)):
            least = points.filter(pl.col("t") > 0)["t"].min() or 1
            raise Unclear(
                f"A log scale has no place for t = {bad['label'][0]}.",
                {"leave such points out": {"t_range": f"{least!r},"}},
            )
        return points.with_columns(t=np.log10(points["t"].to_numpy()))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        following: tuple[Plan, bool] | None = (self._first_plan(), True)
        while following:
            (plan, headed), blocks = following, self.blocks
            table = self.table
            if not (
                blocks
                and isinstance(table, TextTable)
                and self._continues(table, plan, blocks[-1], headed)
            ):
                first_id = blocks[-1].first_id + len(blocks[-1].names) if blocks else 0
                blocks.append(Block(plan, first_id, list(plan.header.titles)))
            elif not headed and plan.header.titles:
                self.notes.remarks.add(1, [f"line {plan.header.start}"])
            block = blocks[-1]
            block.end = plan.header.start
            stream = AlongRows if plan.layout.kind == "rows" else DownColumns
            for points in stream(self.table, plan, block, self.flags, self.notes):
                if not (points := self._in_range(points)).is_empty():
                    if self.times.first_year:
                        self.earliest = min(self.earliest, points["t"].to_numpy().min())
                    yield points
            if not isinstance(self.table, TextTable):
                return
            if block.end == plan.header.start:
                raise _no_time(self.table.window(block.end), 0)
            following = self._next_plan(self.table, block)


def _within(body: Body, first: int) -> Body:
    """The same body, in a window that starts at this place of its own."""
    window = body.window.after(body.window.first + first)
    return Body(window, [i - first for i in body.places], body.size)


def _no_time(window: Window, i: int) -> Unclear:
    i = next((k for k in range(i, len(window.rows)) if any(window.rows[k])), i)
    line, text = window.first + i + 1, next(filter(None, window.rows[i]), "")
    return Unclear(
        f"In line {line} ({text[:40]!r}) there is no time like the others, yet more data follows. "
        "Mend it, or leave a part out.",
        {"what is above it": {"last_line": line - 1}, "what is below": {"first_line": line + 1}},
    )
