"""The points of a table with one row for each curve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.reading.headers.header import corners_of
from bassjax.reading.headers.naming import SEPARATOR
from bassjax.reading.instructions import QUOTE_NAMES, flag
from bassjax.reading.layouts.filters import passing
from bassjax.reading.notation.cells import COMMENT, family, in_series, is_text, is_value, tidy
from bassjax.reading.notation.column_names import TIME_NAMES, TOTAL_NAME, time_rank
from bassjax.reading.notation.evidence import is_scheduled, values_of
from bassjax.reading.points.stream import Stream, as_row, check_midnight, stacked
from bassjax.support.limits import InputError


class _Row(NamedTuple):
    line: int
    place: int  # in its batch
    name: str
    corner: str  # its first cell
    first: str  # the cell of its first value
    values: int
    filled: int  # cells with anything in the values' place, as with a mark for missing
    wanted: bool  # by the filters


class AlongRows(Stream):
    """A row with a name and no values may be an empty curve, a title or a footer. It waits until
    the rows after it show which."""

    def __iter__(self) -> Iterator[pl.DataFrame]:
        layout, header = self.layout, self.plan.header
        self._waiting: list[_Row] = []
        self._previous = header.start  # the line of the last curve
        self._spacing: int | None = None  # the usual step in lines
        self._first_name: str | None = None
        self._stop, self._spaced = 0, header.spaced
        columns = [header.columns[j][:200] for j in layout.by]
        self._known = [SEPARATOR.join(map(tidy, x)) for x in zip(*columns, strict=True)]
        self._families = set(map(family, self._known))
        self._numbered = all("9" in x for x in self._families)
        self._corners = corners_of(header.rows)
        self._t, self._labels = self._times()
        return super().__iter__()

    def _times(self) -> tuple[pl.Series, pl.Series]:
        if not self.layout.across:
            return self.counted(np.arange(len(self.layout.y)))
        labels = pl.Series([self.plan.header.names[j] for j in self.layout.y])
        t = self.plan.times.parse(labels, self.numbers)
        if t.has_nulls():
            raise InputError(
                f"The header's {labels.filter(t.is_null())[0]!r} is not a time like the others. "
                f"Leave it out with {flag('exclude')}."
            )
        if self.plan.times.kind == "clock":
            steps = t.diff().to_numpy()
            check_midnight(t.to_numpy(), steps, self.flags)
            t += pl.Series(24.0 * np.cumsum(steps < 0) * (self.flags.clock == "time-of-day"))
        return t.floor() if self.layout.replicated else t, self.labels(labels)

    def _is_header(self, batch: pl.DataFrame, row: _Row) -> bool:
        name, times = row.name, self.plan.header.names
        says_time = TIME_NAMES[0].match(name) and time_rank(name) == 0
        if row.corner in self._corners or (says_time and not in_series(name, self._known)):
            return True
        if row.first != times[self.layout.y[0]] and (name or not self.layout.by):
            return False
        cells = self._cells(batch, row)
        if cells[:6] == [times[j] for j in self.layout.y[:6]]:
            return True
        return not name and is_scheduled(values_of(cells, self.numbers))

    def _cells(self, batch: pl.DataFrame, row: _Row) -> list[str]:
        cells = as_row(batch.row(row.place))
        return [cells[j] for j in self.layout.y]

    def _is_text(self, batch: pl.DataFrame, row: _Row) -> bool:
        """Whether it has words or dates, and no numbers, in the values' place."""
        if row.values or in_series(row.name, self._known):
            return False
        cells = (x for x in self._cells(batch, row) if x not in self.flags.missing)
        return 2 * sum(is_text(x) or is_value(x) for x in cells) >= row.filled

    def _is_title(self, row: _Row, rows: list[_Row]) -> bool:
        """Whether a row right under the header is a title. Curves' names recur in each block."""
        if row.filled:
            return self._spaced and self._is_lone(row)
        later = [x.name for x in rows[row.place + 1 :] if x.name]
        only_once = row.name not in later and bool(later) and later.count(later[0]) > 1
        return only_once or not self._is_curve(row)

    def _interrupted(self, line: int) -> bool:
        """Whether a blank line or a comment has come since the last row with a name."""
        previous = self._waiting[-1].line if self._waiting else self._previous
        return line - previous > (self._spacing or line)

    def _is_curve(self, row: _Row) -> bool:
        return family(row.name) in self._families

    def _settle(self, at_end: bool) -> list[_Row]:
        """Return the waiting rows that have proved to be empty curves."""
        settled, previous = [], self._previous
        for row in self._waiting:
            apart = self._spacing is not None and row.line - previous > self._spacing
            if at_end and not self._is_curve(row):
                break
            if self._is_curve(row) or not (apart or self._numbered):
                settled.append(row)
            else:
                self.notes.remarks.add(1, [f"{self.row_word} {row.line}"])
            previous = row.line
        if at_end and self.ended and settled and settled[-1] is self._waiting[-1]:
            name, titles = settled[-1].name, self.block.titles[:1]
            could_be = family(name) in map(family, titles) or not in_series(name, self._known)
            if titles and could_be and not self._interrupted(self._stop):
                settled.pop()  # it is the next block's title
        self._waiting = []
        return settled

    def _starts_again(self, line: int, name: str) -> bool:
        if name != self._first_name or not name or self.flags.join_blocks:
            return False
        titled = bool(self._waiting) and not in_series(self._waiting[-1].name, self._known)
        return titled or self._interrupted(line)

    def _rows(self, lines: np.ndarray, batch: pl.DataFrame) -> list[_Row]:
        layout = self.layout
        cells, shape = stacked(batch, layout.y), (len(layout.y), batch.height)
        has_value = self.numbers.parse(cells).is_not_null().to_numpy().reshape(shape)
        written = (
            has_value
            if cells.dtype != pl.String
            else (cells.fill_null("") != "").to_numpy().reshape(shape)
        )
        keys = batch[:, layout.by].select(pl.all().cast(pl.String).fill_null(""))
        names = [SEPARATOR.join(map(tidy, key)) for key in keys.rows()] or [""] * batch.height
        firsts = as_row(tuple(cells[: batch.height]))
        filled = written.sum(axis=0)
        columns = (
            lines.tolist(),
            range(batch.height),
            names,
            as_row(tuple(batch.to_series(0))),
            firsts,
            has_value.sum(axis=0).tolist(),
            filled.tolist(),
            passing(self.plan.filters, batch).tolist(),
        )
        return list(map(_Row._make, zip(*columns, strict=True)))

    def _is_lone(self, row: _Row) -> bool:
        """A setting, or a title with a space in it, has one cell where a curve has many."""
        alone = row.filled == 1 and bool(row.first) and len(self.layout.y) > 3
        return alone and not in_series(row.name, self._known)

    def _ends_table(self, batch: pl.DataFrame, row: _Row) -> bool:
        if self._starts_again(row.line, row.name):
            return True
        foreign = row.line > self._previous + 1 and not self._is_curve(row)
        set_off = self._spaced or self._waiting or foreign or self._interrupted(row.line)
        if self._is_lone(row) and set_off:
            return True
        return bool(row.filled) and (self._is_header(batch, row) or self._is_text(batch, row))

    def points(self, lines: np.ndarray, batch: pl.DataFrame) -> pl.DataFrame | None:
        rows, curves = self._rows(lines, batch), []
        if self.table.named:
            return self._frame([x for x in rows if x.filled or x.name or not self.layout.by], batch)
        for row in rows:
            blank = not (row.filled or row.name.strip(SEPARATOR))
            if blank or (COMMENT.match(row.corner) and 2 * row.values <= row.filled):
                continue
            if self._first_name is not None and self._ends_table(batch, row):
                self.ended, self._stop = True, row.line
                break
            if self._first_name is None and self._is_title(row, rows):
                self.block.titles.insert(0, " ".join(filter(None, as_row(batch.row(row.place)))))
                self._previous = row.line
                continue
            if not row.filled:
                self._waiting.append(row)
            else:
                curves += self._settle(at_end=False)
                step = row.line - (curves[-1].line if curves else self._previous)
                if self._first_name is not None:
                    self._spacing = min(self._spacing or step, step)
                self._previous = row.line
                curves.append(row)
            self._first_name = row.name if self._first_name is None else self._first_name
        return self._frame(curves, batch)

    def _check_names_are_single_words(self, lines: np.ndarray, rows: pl.DataFrame) -> None:
        """Between spaces, a name's second word would push every value one place on."""
        if not self._spaced:
            return
        for line, cell in zip(lines, as_row(tuple(rows.to_series(self.layout.y[0]))), strict=True):
            if is_text(cell) and cell not in self.flags.missing:
                raise InputError(
                    f"Line {line} has {cell!r} in place of its first value. {QUOTE_NAMES}"
                )

    def last_points(self) -> pl.DataFrame | None:
        return self._frame(self._settle(at_end=True), None)

    def _frame(self, curves: list[_Row], batch: pl.DataFrame | None) -> pl.DataFrame | None:
        block, count = self.block, len(self._t)
        block.end = curves[-1].line if curves else block.end
        self.notes.filtered += sum(not row.wanted for row in curves)
        curves = [row for row in curves if row.wanted]
        if not self.plan.filters and len(self._known) > 1:
            totals = [
                row for row in curves if any(map(TOTAL_NAME.fullmatch, row.name.split(SEPARATOR)))
            ]
            self.notes.totals.add(len(totals), (f"{self.row_word} {row.line}" for row in totals))
            curves = [row for row in curves if row not in totals] if totals else curves
        if not curves:
            return None
        start, present = len(block.names), [row for row in curves if row.filled]
        block.names += [
            row.name if self.layout.by else f"row {start + k + 1}" for k, row in enumerate(curves)
        ]
        y = pl.repeat(None, len(curves) * count, dtype=pl.Float64, eager=True)
        if batch is not None and present:
            lines, rows = np.array([x.line for x in present]), batch[[x.place for x in present]]
            self.check_cells_agree(lines, rows)
            self._check_names_are_single_words(lines, rows)
            values = self.values(lines, rows, self.layout.y)
            has_row = np.array([row.filled > 0 for row in curves])
            named_by = self.layout.by if len(self.layout.by) > 1 else []
            self.note_labels(rows, start + np.flatnonzero(has_row), named_by + self.layout.labels)
            places = (np.cumsum(has_row) - 1)[:, None] + len(present) * np.arange(count)
            y = values.extend_constant(None, 1).gather(
                np.where(has_row[:, None], places, len(values)).ravel()
            )
        place = np.tile(np.arange(count, dtype=np.uint32), len(curves))
        ids = np.repeat(block.first_id + np.arange(start, len(block.names), dtype=np.int32), count)
        return pl.DataFrame(
            {"id": ids, "label": self._labels.gather(place), "t": self._t.gather(place), "y": y}
        )
