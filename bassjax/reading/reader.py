"""One file as a stream of points."""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.data.labels import Cells
from bassjax.reading.files.delimited import TextTable
from bassjax.reading.files.file_formats import open_table
from bassjax.reading.files.parquet import ParquetTable
from bassjax.reading.headers.header import typed_header
from bassjax.reading.instructions import ReadFlags, Unclear
from bassjax.reading.layouts.plan import Plan, make_plan, numbers_in
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.reading.points.along_rows import AlongRows
from bassjax.reading.points.blocks import Block, Notes, curve_labels, curve_names
from bassjax.reading.points.continuing import continues, no_time
from bassjax.reading.points.down_columns import DownColumns
from bassjax.reading.points.stream import Stream
from bassjax.reading.points.tables import Tables
from bassjax.support.limits import InputError


class Reader:
    """Iterating gives frames as `Stream` does. The names, labels and notes are complete then."""

    def __init__(self, path: Path, flags: ReadFlags, scratch: Path) -> None:
        self.flags, self.table = flags, open_table(path, flags, scratch)
        self.blocks: list[Block] = []
        self.notes, self.earliest = Notes(), np.inf
        self.further_sheets: list[str] = []  # in which its curves go on
        self.tables = Tables(self.table, flags) if isinstance(self.table, TextTable) else None
        if self.tables:
            self.plan = self.tables.plan
        else:
            numbers = numbers_in(self.table.head.rows, None, flags)
            self.plan = make_plan(self.table, typed_header(self.table.head), numbers, flags)
        self.times = TimeFormat("date") if flags.join_months else self.plan.times
        self._range = self.times.limits(flags.t_range)

    def of_partitions(self, which: slice) -> "Reader":
        """A reader of some of a folder's Parquet files, by the plan of the whole."""
        assert isinstance(self.table, ParquetTable)
        reader = copy.copy(self)
        reader.table = self.table.of_partitions(which)
        return reader

    def afresh(self) -> "Reader":
        """A copy that has read nothing yet."""
        reader = copy.copy(self)
        reader.blocks, reader.notes = [], Notes()
        return reader

    @property
    def footer(self) -> str | None:
        return self.tables.footer if self.tables else None

    @property
    def names(self) -> list[str]:
        return curve_names(self.blocks)

    @cached_property
    def labels(self) -> dict[str, Cells]:
        return curve_labels(self.blocks)

    def _in_range(self, points: pl.DataFrame) -> pl.DataFrame:
        if self.flags.t_range is not None:
            points = points.filter(pl.col("t").is_between(*self._range))
        if not self.flags.log_t:
            return points
        if len(bad := points.filter(pl.col("t") <= 0)):
            least = points.filter(pl.col("t") > 0)["t"].min() or 1
            raise Unclear(
                f"A log scale cannot hold t = {bad['label'][0]}.",
                {"leave such points out": {"t_range": f"{least!r},"}},
            )
        return points.with_columns(t=np.log10(points["t"].to_numpy()))

    def _stream(self, plan: Plan, goes_on: bool) -> Stream:
        if not goes_on:
            first_id = self.blocks[-1].first_id + len(self.blocks[-1].names) if self.blocks else 0
            self.blocks.append(Block(plan, first_id, list(plan.header.titles)))
        self.blocks[-1].end = plan.header.start
        kind = AlongRows if plan.layout.kind == "rows" else DownColumns
        return kind(self.table, plan, self.blocks[-1], self.flags, self.notes)

    def _streams(self) -> Iterator[Stream]:
        """Each must be used up before the next is asked for, which begins where it ended."""
        tables = self.tables
        yield (stream := self._stream(tables.first_plan() if tables else self.plan, False))
        while tables and not (block := stream.block).end == stream.lines_read > 0:
            if not stream.lines_read:
                raise InputError(f"It has no line {block.end + 1}.")
            if block.end == stream.plan.header.start:
                raise no_time(tables.table.window(block.end), 0)
            if (following := tables.next_plan(block)) is None:
                break
            plan, headed = following
            goes_on = continues(tables.table, plan, block, headed, self.flags)
            if goes_on and not headed and plan.header.titles:
                self.notes.remarks.add(1, [f"line {plan.header.start}"])
            yield (stream := self._stream(plan, goes_on))
        if tables:
            tables.account_for_the_rest(self.blocks)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        for points in map(self._in_range, chain.from_iterable(self._streams())):
            if not points.is_empty():
                if self.times.first_year:
                    self.earliest = min(self.earliest, points["t"].to_numpy().min())
                yield points
