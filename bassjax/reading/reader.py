"""One file as a stream of points."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
import polars as pl

from bassjax.reading.files.delimited import TextTable
from bassjax.reading.files.file_formats import Table
from bassjax.reading.files.typed import TypedTable
from bassjax.reading.headers.header import Header
from bassjax.reading.instructions import ReadFlags, Unclear
from bassjax.reading.layouts.plan import Plan, make_plan
from bassjax.reading.notation.cells import columns_of, tidy
from bassjax.reading.notation.number_formats import numbers_in
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.reading.points.blocks import Block, in_blocks, names_and_labels
from bassjax.reading.points.conversion import Conversion
from bassjax.reading.points.ledger import Ledger
from bassjax.reading.points.runs import Runs
from bassjax.reading.points.tables import Tables
from bassjax.support.limits import InputError


def _typed_plan(table: Table, flags: ReadFlags) -> Plan:
    names, rows = list(map(tidy, table.head.rows[0])), table.head.rows[1:]
    if not rows:
        raise InputError("It has no rows of data.")
    header = Header(names, 0, columns_of(rows, len(names)), table.head.whole, [names], range(1, 2))
    return make_plan(table, header, numbers_in(rows, None, flags), flags)


class Reader:
    """Iterating gives frames as `Conversion` does, and then leaves the curves' names and labels,
    their blocks, and the ledger."""

    def __init__(self, table: Table, flags: ReadFlags) -> None:
        self.table, self.flags = table, flags
        self.joined: dict[str, Ledger] = {}  # the further sheets in which its curves go on
        self._tables = Tables(table, flags) if isinstance(table, TextTable) else None
        self.plan = self._tables.plan if self._tables else _typed_plan(table, flags)
        self.times = TimeFormat("date") if flags.join_months else self.plan.times
        self._range = self.times.limits(flags.t_range)

    def of_partitions(self, which: slice) -> "Reader":
        """A reader of some of a folder's Parquet files, by the plan of the whole."""
        reader, table = copy(self), copy(cast(TypedTable, self.table))
        reader.table, table.parts = table, table.parts[which]
        reader.flags = replace(self.flags, samples=None)  # The sheet is joined to the whole.
        return reader

    def _in_range(self, points: pl.DataFrame) -> pl.DataFrame:
        if self.flags.t_range is not None:
            points = points.filter(pl.col("t").is_between(*self._range))
        if not self.flags.log_t:
            return points
        if len(bad := points.filter(pl.col("t") <= 0)):
            least = points.filter(pl.col("t") > 0)["t"].min() or 1
            kept = {"leave such points out": {"t_range": f"{least!r},"}}
            raise Unclear(f"A log scale cannot hold t = {bad['label'][0]}.", kept)
        return points.with_columns(t=np.log10(points["t"].to_numpy()))

    def __iter__(self) -> Iterator[pl.DataFrame]:
        self.blocks, self.ledger, self.earliest = list[Block](), Ledger(), np.inf
        tables, end = self._tables, 0
        plan: Plan | None = tables.first_plan() if tables else self.plan
        while plan:
            self.ledger.gaps.append((end, plan.header.top))
            runs, conversion = Runs(self.table, plan, self.ledger), Conversion(plan, self.ledger)
            for block, run in in_blocks(runs, self.blocks):
                points = conversion.points(block, run)
                if points is not None and len(points := self._in_range(points)):
                    self.earliest = min(self.earliest, points["t"].to_numpy().min())
                    yield points
            end, more = runs.end, runs.end < runs.last_read
            plan = tables.next_plan(end) if tables and more else None
        if tables:
            self.ledger.gaps += [(end, None if more else end)]
            tables.close(self.ledger)
        self.names, self.labels = names_and_labels(self.blocks)
