"""A run of rows as points. Each cell is converted, or else reported."""

from dataclasses import replace

import numpy as np
import polars as pl

from bassjax.reading.instructions import QUOTE_NAMES, Unclear, flag
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import cell_text, is_text
from bassjax.reading.notation.number_formats import FLAGGED, MISSING, Numbers, is_number
from bassjax.reading.points.blocks import Block
from bassjax.reading.points.data_rows import as_row, per_row, stacked, written
from bassjax.reading.points.ledger import LETTERED, REMARKS, TIMELESS, UNREADABLE, Ledger
from bassjax.reading.points.runs import Run, too_many_cells
from bassjax.support.limits import InputError

COVARIATE = "x:"  # before its name, in a frame of points


class Conversion:
    """Its frames have the columns id, label, t and y, w for any precisions, and any covariates."""

    def __init__(self, plan: Plan, ledger: Ledger) -> None:
        self.plan, self.ledger = plan, ledger
        self.layout, self.numbers, self.flags = plan.layout, plan.numbers, plan.flags

    def _check_cells_agree(self, run: Run) -> None:
        """A cell too many, or too few between spaces, would put values in the wrong columns."""
        header, y, by_row = self.plan.header, self.layout.y, self.layout.kind == "rows"
        known = set(self.plan.columns.present) | set(y)
        unnamed, last = [j for j in range(run.cells.width) if j not in known], max(known)
        blanks = {""} if header.spaced else MISSING.union(map(str.lower, self.numbers.missing))
        spilt = run.where(written(run.cells, unnamed) > 0)
        for line, row in zip(spilt.lines, map(as_row, spilt.cells.iter_rows()), strict=True):
            extra = [j for j in unnamed if row[j].lower() not in blanks]
            remark = is_number(row[last]) and all(j > last and is_text(row[j]) for j in extra)
            if extra and not remark:
                raise too_many_cells(line)
        firsts = as_row(run.cells[:, y[0]]) if header.spaced and by_row else []
        if any(words := [is_text(cell) and cell not in self.flags.missing for cell in firsts]):
            raise InputError(f"Line {run.lines[words][0]} has a word for a value. {QUOTE_NAMES}")
        if header.spaced and (any(header.names) or not by_row):
            remedy = "Write NA for those that are missing, or save it with commas or tabs."
            if len(short := run.lines[written(run.cells, y) % len(y) > 0]):
                raise InputError(f"Line {short[0]} has too few cells between its spaces. {remedy}")

    def _values(self, run: Run, columns: list[int]) -> pl.Series:
        """The columns' numbers, end to end. Cells that hold other text are reported."""
        values = self.numbers.parse(cells := stacked(run.cells, columns))
        if values.null_count() == cells.null_count() or cells.dtype != pl.String:
            return values
        odd = values.is_null().arg_true()
        if (odd := odd.filter(~self.numbers.is_missing(cells[odd]))).is_empty():
            return values

        def place(i: int) -> str:
            column, row = divmod(i, len(run.lines))
            name = self.plan.columns.name(columns[column])
            return f"{cells[i]!r} in {self.plan.place(run.lines[row])}, column {name!r}"

        bare = cells[odd].str.strip_chars().str.extract(FLAGGED)
        lettered, odd = odd.filter(bare.is_not_null()), odd.filter(bare.is_null())
        self.ledger.add(LETTERED, lettered, place)
        # What this mark reads are the user's codes for missing.
        odd = odd.filter(Numbers(self.numbers.decimal).parse(cells[odd]).is_null())
        other = Numbers("," if self.numbers.decimal == "." else ".").parse(cells[odd])
        if len(marked := odd.filter(other.is_not_null())):
            cause = f"{place(marked[0])} has another decimal mark than {self.numbers.decimal!r}."
            raise InputError(f"{cause} Give the right one with {flag('decimal')}.")
        self.ledger.add(UNREADABLE, odd, place)
        return values.scatter(lettered, self.numbers.parse(bare.drop_nulls()))

    def _labels(self, cells: pl.Series) -> pl.Series:
        """Times as written, but for decimal commas, which the output does not use."""
        if cells.dtype != pl.String or not cells.cast(pl.Float64, strict=False).has_nulls():
            return cells
        cells, numeric = cells.str.strip_chars(), self.plan.times.kind == "number"
        return self.numbers.plain(cells).fill_null(cells) if numeric else cells

    def _counted(self, places: np.ndarray) -> tuple[pl.Series, np.ndarray]:
        t = np.round(places * self.plan.interval, 12)
        return replace(self.plan.times, log=False).write(t), t

    def _passes_midnight(self, t: np.ndarray, steps: np.ndarray) -> np.ndarray:
        orderly = t.max() < 24 and not np.any((steps < 0) & (steps >= -12))
        if not self.flags.clock and orderly and np.any(steps < -12):
            daily, elapsed = {"clock": "time-of-day"}, {"clock": "elapsed"}
            readings = {"they pass midnight": daily, "the rows are only out of order": elapsed}
            raise Unclear("The clock times jump back by over 12 hours.", readings)
        return (steps < 0) & (self.flags.clock == "time-of-day")

    def _check_restarts(self, run: Run) -> None:
        """Below the sample, t must not start again just where a constant column changes."""
        by, columns, place = self.layout.by, self.plan.columns, self.plan.place
        for line, row in zip(run.lines[:100], run.cells.iter_rows(), strict=False):
            usual = ((j, ("", columns.cells[j][0])) for j in self.layout.watched)
            if changed := [j for j, cells in usual if cell_text(row[j]) not in cells]:
                apart = {"by": columns.spell(sorted(by + changed))}
                together = {"by": columns.spell(by)} if by else {"layout": "wide"}
                cause = f"In {place(line)}, t starts again and {columns.listed(changed)} changes."
                raise Unclear(cause, {"a curve for each": apart, "those rows together": together})

    def _times_across(self) -> tuple[pl.Series, np.ndarray]:
        if not self.layout.across:
            return self._counted(np.arange(len(self.layout.y)))
        labels = pl.Series([self.plan.header.names[j] for j in self.layout.y])
        if np.isnan(t := self.plan.times.parse(labels, self.numbers).to_numpy()).any():
            odd = f"The header's {labels.filter(np.isnan(t))[0]!r} is not a time like the others."
            raise InputError(f"{odd} Leave it out with {flag('exclude')}.")
        if self.plan.times.kind == "clock":
            t = t + 24 * np.cumsum(self._passes_midnight(t, np.diff(t, prepend=t[0])))
        return self._labels(labels), np.floor(t) if self.layout.replicated else t

    def _along_rows(self, block: Block, run: Run, groups: np.ndarray) -> pl.DataFrame:
        (labels, t), first = self._times_across(), len(block.rows)
        block.note_labels(run.cells, first + np.arange(len(groups)))
        block.rows += groups.tolist()
        row, place = np.indices((len(groups), len(t)), np.int32).reshape(2, -1)
        y = self._values(run, self.layout.y).gather(row + len(groups) * place)
        ids = block.first_id + first + row
        return pl.DataFrame({"id": ids, "label": labels.gather(place), "t": t[place], "y": y})

    def _times_down(self, block: Block, run: Run, groups: np.ndarray) -> list[pl.Series]:
        """The labels and the times of each column of values, end to end."""
        layout, labels, t = self.layout, self._labels(run.labels), run.t
        if layout.own_times:
            cells = stacked(run.cells, layout.own_times)
            return [self._labels(cells), self.plan.times.parse(cells, self.numbers)]
        if self.flags.join_months:
            months = 12 * (t.astype(int) - 1970) + np.arange(12)[:, None]
            days = months.ravel().astype("M8[M]").astype("M8[D]")
            return [pl.Series(days), pl.Series(days.astype(float))]
        if layout.watched:
            self._check_restarts(run.where(block.steps(groups, t) * layout.direction < 0))
        if not layout.t:
            labels, t = self._counted(block.count(groups, np.ones(len(t))) - 1)
        elif self.plan.times.kind == "clock":
            passes = self._passes_midnight(t, block.steps(groups, t))
            t = t + 24 * block.count(groups, passes) if self.flags.clock else t
        return [pl.concat([x] * len(layout.y)) for x in (labels, pl.Series(t))]

    def _down_columns(self, block: Block, run: Run, groups: np.ndarray) -> pl.DataFrame:
        layout, copies, plan = self.layout, len(self.layout.y), self.plan
        block.note_labels(run.cells, groups)
        (labels, t), y = self._times_down(block, run, groups), self._values(run, layout.y)
        ids = (groups * copies + np.arange(copies, dtype=np.int32)[:, None]).ravel()
        ids = ids // copies if self.flags.join_months else ids
        columns = {"id": block.first_id + ids, "label": labels, "t": t, "y": y}
        if layout.precision:
            w = pl.concat([self._values(run, layout.precision)] * (copies // len(layout.precision)))
            if len(negative := ((w < 0) & y.is_not_null()).arg_true() % len(groups)):
                place = plan.place(run.lines[negative[0]])
                remedy = f"Blank it, or name its value with {flag('missing')}."
                raise InputError(f"{flag(plan.flags.companion)} is negative in {place}. {remedy}")
            columns["w"] = w
        for name, j in zip(plan.covariate_names, layout.covariates, strict=True):
            cells, is_category = run.cells[:, j], j in plan.categories
            x = cells.cast(pl.String).str.strip_chars() if is_category else self._values(run, [j])
            columns[COVARIATE + name] = pl.concat([x] * copies)
        frame = pl.DataFrame(columns)
        if layout.own_times:
            lost = (t.is_null() & y.is_not_null()).arg_true() % len(groups)
            self.ledger.add(TIMELESS, run.lines[lost], plan.place)
            return frame.drop_nulls("t")
        return frame.sort("id", "t") if self.flags.join_months else frame

    def _without_unused_rows(self, block: Block, run: Run) -> Run:
        """A stopped run leaves rows at a time of zero: with no values, or with zeros at its end."""
        before = np.append(block.time if block.groups else np.nan, run.t[:-1])
        if (unused := (run.t == 0) & (np.fmax.accumulate(before) > 0)).any():
            y = self.numbers.parse(stacked(run.cells, self.layout.y))
            zeros = unused & (per_row(y.fill_null(0) != 0, run.cells) == 0)
            last = np.logical_and.accumulate(zeros[::-1])[::-1]
            unused &= last | (per_row(y.is_not_null(), run.cells) == 0)
            self.ledger.add(REMARKS, run.lines[unused], self.plan.place)
        return run.where(~unused)

    def points(self, block: Block, run: Run) -> pl.DataFrame | None:
        if not self.plan.typed:
            self._check_cells_agree(run)
            if self.layout.kind == "wide" and self.layout.t and self.layout.direction > 0:
                run = self._without_unused_rows(block, run)
        if not len(run.lines):
            return None
        convert = self._along_rows if self.layout.kind == "rows" else self._down_columns
        points = convert(block, run, groups := block.groups_of(run.cells))
        block.time[groups] = run.t
        return points
