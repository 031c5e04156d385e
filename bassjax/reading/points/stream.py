"""What the layouts share in turning a table's rows into points."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from bassjax.reading.files.file_formats import Table
from bassjax.reading.instructions import ReadFlags, Unclear, flag
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import Row, is_text
from bassjax.reading.notation.number_formats import FLAGGED, Numbers, is_number
from bassjax.reading.points.blocks import Block, Notes
from bassjax.support.limits import InputError

COVARIATE = "x:"  # before its name, in a frame of points


def stacked(batch: pl.DataFrame, columns: list[int]) -> pl.Series:
    parts = [batch.to_series(j) for j in columns]
    if len({part.dtype for part in parts}) > 1:
        numeric = all(part.dtype.is_numeric() for part in parts)
        parts = [part.cast(pl.Float64 if numeric else pl.String) for part in parts]
    return pl.concat(parts, rechunk=True)


def as_row(cells: tuple[object, ...]) -> Row:
    return ["" if cell is None else str(cell).strip() for cell in cells]


def _only_plain_numbers(cells: pl.Series) -> bool:
    return cells.cast(pl.Float64, strict=False).null_count() == cells.null_count()


def too_many_cells(line: int) -> InputError:
    return InputError(
        f"Line {line} has more cells than the header has names. Name the column, or quote the "
        "cell that holds the delimiter."
    )


def check_midnight(t: np.ndarray, steps: np.ndarray, flags: ReadFlags) -> None:
    orderly = t.max() < 24 and not np.any((steps < 0) & (steps >= -12))
    if not flags.clock and orderly and np.any(steps < -12):
        raise Unclear(
            "The clock times jump back by over 12 hours.",
            {
                "they pass midnight": {"clock": "time-of-day"},
                "the rows are only out of order": {"clock": "elapsed"},
            },
        )


class Stream(ABC):
    """Iterating gives frames with the columns id, label, t and y, w for any precisions, and any
    covariates. It stops where the table does, and leaves that line in `block.end`."""

    def __init__(
        self, table: Table, plan: Plan, block: Block, flags: ReadFlags, notes: Notes
    ) -> None:
        self.table, self.plan, self.block, self.flags, self.notes = table, plan, block, flags, notes
        self.layout, self.numbers, self.ended = plan.layout, plan.numbers, False
        self.lines_read = 0
        self.row_word = "row" if table.named else "line"

    @abstractmethod
    def points(self, lines: np.ndarray, batch: pl.DataFrame) -> pl.DataFrame | None:
        """The points in rows with these line numbers. It sets `ended` at the table's end."""

    def last_points(self) -> pl.DataFrame | None:
        return None

    def __iter__(self) -> Iterator[pl.DataFrame]:
        line = self.plan.header.start + 1
        for batch in self.table.batches(line - 1, self.plan.width):
            if (
                batch.height
                and (points := self.points(line + np.arange(batch.height), batch)) is not None
            ):
                yield points
            line += batch.height
            self.lines_read = line - 1
            if self.ended:
                break
        if (points := self.last_points()) is not None:
            yield points

    def note_labels(self, batch: pl.DataFrame, groups: np.ndarray, columns: list[int]) -> None:
        for j in columns:
            self.block.label_columns.add(self.plan.columns.name(j), groups, batch.to_series(j))

    def written(self, batch: pl.DataFrame, columns: list[int]) -> np.ndarray:
        """Like `filled`, for text, except that a mark for missing counts."""
        return (stacked(batch, columns).fill_null("") != "").to_numpy().reshape(len(columns), -1)

    def filled(self, batch: pl.DataFrame, columns: list[int]) -> np.ndarray:
        """Whether each cell holds more than a mark for missing, shaped (columns, rows)."""
        if not columns:
            return np.zeros((0, batch.height), bool)
        cells = stacked(batch, columns)
        if cells.null_count() == len(cells):
            return np.zeros((len(columns), batch.height), bool)
        return ~self.numbers.is_missing(cells).to_numpy().reshape(len(columns), -1)

    def check_cells_agree(self, lines: np.ndarray, batch: pl.DataFrame) -> None:
        """A cell too many, or too few between spaces, would put values in the wrong columns."""
        header, plan = self.plan.header, self.plan
        if self.table.named:
            return
        known = set(plan.columns.present) | set(self.layout.y)
        unnamed, last = [j for j in range(batch.width) if j not in known], max(known)
        spaced = self.table.delimiter == " "
        spilt = self.written(batch, unnamed) if spaced else self.filled(batch, unnamed)
        for i in np.flatnonzero(spilt.any(axis=0)).tolist():
            row = as_row(batch.row(i))
            remark = is_number(row[last]) and not any(
                row[j] and (j < last or not is_text(row[j])) for j in unnamed
            )
            if not remark:
                raise too_many_cells(lines[i])
        if spaced and (self.layout.kind != "rows" or any(header.names)):
            written = self.written(batch, self.layout.y)
            if len(short := np.flatnonzero(written.any(axis=0) & ~written.all(axis=0))):
                raise InputError(
                    f"Line {lines[short[0]]} has too few cells, and spaces do not show which are "
                    "missing. Write NA for those, or save the file with commas or tabs."
                )

    def values(self, lines: np.ndarray, batch: pl.DataFrame, columns: list[int]) -> pl.Series:
        """The columns' numbers, end to end. Cells that hold other text are reported."""
        cells = stacked(batch, columns)
        values = self.numbers.parse(cells)
        if values.null_count() == cells.null_count():
            return values
        odd = values.is_null().arg_true()
        odd = (
            odd.filter(~self.numbers.is_missing(cells[odd]))
            if cells.dtype == pl.String
            else odd[:0]
        )
        if odd.is_empty():
            return values

        def place(i: int) -> str:
            column = self.plan.columns.name(columns[i // batch.height])
            return f"{cells[i]!r} in {self.row_word} {lines[i % batch.height]}, column {column!r}"

        bare = cells[odd].str.strip_chars().str.extract(FLAGGED)
        if (flagged := bare.is_not_null()).any():
            self.notes.flagged.add(int(flagged.sum()), map(place, odd.filter(flagged)))
            values = values.scatter(odd.filter(flagged), self.numbers.parse(bare.drop_nulls()))
            odd = odd.filter(~flagged)
        as_point, as_comma = (Numbers(mark).parse(cells[odd]).is_not_null() for mark in ".,")
        expected, other = (
            (as_point, as_comma) if self.numbers.decimal == "." else (as_comma, as_point)
        )
        if (other & ~expected).any():
            raise InputError(
                f"{place(odd.filter(other & ~expected)[0])} has another decimal mark than "
                f"{self.numbers.decimal!r}. Give the right one with {flag('decimal')}."
            )
        odd = odd.filter(~expected)  # what is left of those are the user's codes for missing
        self.notes.unreadable.add(len(odd), map(place, odd))
        return values

    def labels(self, cells: pl.Series) -> pl.Series:
        """Times as written, but for decimal commas, which the output does not use."""
        if cells.dtype != pl.String:
            return cells
        numeric = self.plan.times.kind == "number"
        if numeric and _only_plain_numbers(cells):
            return cells
        cells = cells.str.strip_chars()
        odd = numeric and not _only_plain_numbers(cells)
        return self.numbers.plain(cells).fill_null(cells) if odd else cells

    def counted(self, places: np.ndarray) -> tuple[pl.Series, pl.Series]:
        """The times and their labels, where the file holds none."""
        t = np.round(places * self.plan.interval, 12)
        return pl.Series(t), replace(self.plan.times, log=False).write(t)
