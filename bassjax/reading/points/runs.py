"""One table as runs of rows of data. Every line between them is accounted for."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.reading.files.file_formats import Table
from bassjax.reading.instructions import Unclear
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import COMMENT, Row, first_cell, is_text, is_value, reach
from bassjax.reading.notation.column_names import TOTAL_NAME
from bassjax.reading.notation.number_formats import is_no_reading, is_number
from bassjax.reading.points.data_rows import as_row, data_rows, heads_a_table, written
from bassjax.reading.points.ledger import FILTERED, REMARKS, TIMELESS, TOTALS, Ledger
from bassjax.support.limits import InputError

_SPARE_COLUMNS = 2  # to notice cells beyond the header
_MOST_REMARKS = 100  # in a row, after which the table has ended


class Run(NamedTuple):
    cells: pl.DataFrame
    lines: np.ndarray
    sections: np.ndarray  # It rises at each interruption, such as a blank line or a comment.
    labels: pl.Series  # the times as they are written
    t: np.ndarray

    def where(self, keep: np.ndarray) -> "Run":
        return self if keep.all() else Run._make(x[np.flatnonzero(keep)] for x in self)

    def split(self, cuts: Iterable[int]) -> Iterator["Run"]:
        for first, stop in pairwise(ends := sorted({0, *map(int, cuts), len(self.lines)})):
            yield Run._make(x[first:stop] for x in self) if ends[2:] else self


def too_many_cells(line: int) -> InputError:
    remedy = "Name the column, or quote the cell that holds the delimiter."
    return InputError(f"Line {line} has more cells than the header has names. {remedy}")


def _no_time(line: int, row: Row) -> Unclear:
    above, below = {"last_line": line - 1}, {"first_line": line + 1}
    cause = f"In line {line} ({first_cell(row)[:40]!r}) there is no time like the others."
    return Unclear(cause, {"what is above it": above, "what is below": below})


class Runs:
    """A remark parts one run from the next, and a header ends the table."""

    def __init__(self, table: Table, plan: Plan, ledger: Ledger) -> None:
        self.table, self.plan, self.ledger = table, plan, ledger
        self.end = self.last_read = plan.header.start  # The lines to `end` are accounted for.
        self.last_remark = 0
        self.texts: dict[int, Row] = {}  # the lines between, which may name a block
        self._others = deque[tuple[int, Row, str]]()  # each with its line and its kind

    def _kind(self, line: int, row: Row, time: str) -> str:
        """What a row without data is. A comment, or a row with no time and no value, is nothing."""
        plan, missing = self.plan, is_no_reading(time) or time in self.plan.flags.missing
        if TOTAL_NAME.fullmatch(first_cell(row)):
            return TOTALS
        if plan.typed and not missing:
            raise InputError(f"In row {line}, {time!r} is not a time like the others.")
        if not plan.typed and COMMENT.match(first_cell(row)):
            return ""
        heads = heads_a_table(plan, row) if plan.layout.y[1:] else plan.header.is_again(row)
        if not plan.typed and (heads or not (missing and plan.layout.t)):
            return REMARKS
        return TIMELESS if any(is_number(row[j]) for j in plan.layout.y) else ""

    def _note(self, others: Run) -> None:
        run = others if self.plan.typed else others.where(written(others.cells) > 0)
        rows = map(as_row, run.cells.rows())
        for line, row, time in zip(run.lines, rows, as_row(run.labels), strict=True):
            self._others.append((int(line), row, kind := self._kind(line, row, time)))
            self.texts |= {} if self.plan.typed or kind in (TOTALS, TIMELESS) else {line: row}

    def _pass(self, stop: float) -> None:
        """Account for the lines before this one."""
        while self._others and self._others[0][0] < stop:
            line, row, kind = self._others.popleft()
            valued = kind == REMARKS and sum(is_value(row[j]) for j in self.plan.layout.y) > 1
            self.ledger.add(TIMELESS if valued else kind, [line], self.plan.place)
            self.end = max(self.end, line if kind else 0)
            self.last_remark = line if kind == REMARKS else self.last_remark

    def _remarks(self, stop: float = np.inf) -> list[tuple[int, Row]]:
        waiting = takewhile(lambda other: other[0] < stop, self._others)
        return [(line, row) for line, row, kind in waiting if kind == REMARKS]

    def _goes_on(self, run: Run) -> bool:
        """Whether the run is more of this table. Data with no time must not be passed over."""
        plan, y, remarks = self.plan, self.plan.layout.y, self._remarks(run.lines[0])
        last = list(filter(None, remarks[-1][1])) if remarks else []
        narrower = 1 < len(last) == reach(as_row(run.cells.row(0))) != len(plan.header.names)
        if narrower and all(map(is_text, last)):
            return False
        if self.end > plan.header.start and any(heads_a_table(plan, row) for _, row in remarks):
            return False
        for line, row in remarks if plan.layout.kind != "rows" else ():
            # Between spaces, any value may have been pushed on, and a title may have a number.
            pushed = sum(bool(x) and not is_text(x) for x in row) > len(y)
            if pushed if plan.header.spaced else 3 * sum(is_value(row[j]) for j in y) > len(y):
                raise _no_time(line, row)
        return True

    def _all(self) -> Iterator[Run]:
        plan, count = self.plan, 0
        for batch in self.table.batches(self.end, len(plan.header.names) + _SPARE_COLUMNS):
            lines = self.last_read + 1 + np.arange(batch.height)
            self.last_read += batch.height
            is_data, labels, t = data_rows(plan, batch, lines)
            skipped = lines - plan.header.spacing * (count + np.cumsum(is_data))
            rows = Run(batch, lines, skipped * (not plan.typed), labels, t)
            if not is_data.all():
                self._note(rows.where(~is_data))
            data, count = rows.where(is_data), count + is_data.sum()
            yield from data.split(data.lines.searchsorted([line for line, _ in self._remarks()]))
            if len(self._remarks()) > _MOST_REMARKS:
                return

    def __iter__(self) -> Iterator[Run]:
        """Afterwards, the ledger has a footer if any remarks follow the table."""
        plan, ledger = self.plan, self.ledger
        for run in takewhile(self._goes_on, self._all()):
            self._pass(run.lines[-1])
            self.end, ledger.rows = int(run.lines[-1]), ledger.rows + len(run.lines)
            wanted = plan.columns.passing(run.cells)
            ledger.add(FILTERED, run.lines[~wanted], plan.place)
            if wanted.any():
                yield run.where(wanted)
        line, row = next(iter(self._remarks()), (0, []))
        if row and self.end == plan.header.start:
            raise _no_time(line, row)
        spilt = any(map(is_value, row[len(plan.header.names) :])) and sum(map(is_value, row)) > 1
        if spilt and (line == self.end + 1 or plan.header.spaced) and not heads_a_table(plan, row):
            raise too_many_cells(line)
        self._pass(line or np.inf)
        ledger.footer = f"line {line} ({first_cell(row)[:40]!r})" if row else ""
