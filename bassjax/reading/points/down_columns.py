"""The points of a table whose curves run down its columns: wide, or long."""

import numpy as np
import polars as pl

from bassjax.reading.headers.naming import SEPARATOR
from bassjax.reading.instructions import Settings, Unclear, flag
from bassjax.reading.layouts.filters import passing
from bassjax.reading.layouts.time_columns import time_cells
from bassjax.reading.notation.cells import COMMENT, cell_text, is_text, is_value, tidy
from bassjax.reading.notation.column_names import TOTAL_NAME
from bassjax.reading.notation.number_formats import FAILED_READING, MISSING, is_number
from bassjax.reading.points.stream import (
    COVARIATE,
    Stream,
    as_row,
    check_midnight,
    stacked,
    too_many_cells,
)
from bassjax.support.limits import InputError

Key = tuple[str, ...]


class DownColumns(Stream):
    _spacing: int | None = None  # the usual step in lines from one row of data to the next
    _seen_data = False
    _end_before = 0  # the block's, before this batch
    # The groups of keys that came in several batches, as all do in rows that are sorted by time.
    _recurring: pl.DataFrame | None = None

    def _is_data(self, batch: pl.DataFrame, t: pl.Series | None) -> np.ndarray:
        if t is not None:
            return t.is_not_null().to_numpy(writable=True)
        # Without times, a row keeps its place in the count even if its values are missing.
        cells = [batch.to_series(j).cast(pl.String).str.strip_chars() for j in self.layout.y]
        values = np.any([self.numbers.parse(x).is_not_null() for x in cells], axis=0)
        marked = np.all([self.numbers.is_missing(x) for x in cells], axis=0)
        return values | marked

    def _end_of_table(
        self, lines: np.ndarray, batch: pl.DataFrame, cells: pl.Series, is_data: np.ndarray
    ) -> int:
        """The first row with other text where a time should be. Rows that merely lack a time, and
        comments, are passed over."""
        others = np.flatnonzero(~is_data)
        others = others[self.filled(batch[others], list(range(batch.width))).any(axis=0)]
        spellings = {*MISSING, *map(str.lower, self.flags.missing)}
        rows = zip(
            others.tolist(), batch[others].iter_rows(), as_row(tuple(cells[others])), strict=True
        )
        for i, written, time in rows:
            row, place = as_row(written), f"{self.row_word} {lines[i]}"
            text = next(filter(None, row))
            if COMMENT.match(text):
                continue
            if TOTAL_NAME.fullmatch(text):
                self.notes.totals.add(1, [place])
            elif not (time.lower() in spellings or FAILED_READING.fullmatch(time)):
                spilt = [x for x in row[len(self.plan.header.names) :] if x]
                if len(spilt) > 1 and i and not is_data[i - 1]:
                    return i  # a wider table
                if (
                    spilt
                    and not is_text(spilt[-1])
                    and sum(map(is_value, row)) > (not self.layout.by)
                ):
                    raise too_many_cells(lines[i])
                if not self.table.named:
                    return i
                raise InputError(f"In {place}, {time!r} is not a time like the others.")
            elif any(is_number(row[j]) for j in self.layout.y):
                self.notes.timeless.add(1, [place])
            elif not (self.block.names or is_data[:i].any()):
                self.block.titles.insert(0, " ".join(filter(None, row)))
        return batch.height

    def _drop_counts_in_footer(self, batch: pl.DataFrame, is_data: np.ndarray) -> None:
        """A last line such as `rows,120` has a number where t is, a name of its own and no y."""
        key = batch.to_series(self.layout.by[0])
        for i in np.flatnonzero(is_data)[:-6:-1].tolist():
            short = batch.row(i)[self.layout.y[0]] in (None, "")
            alone = key.eq_missing(key[i]).sum() == 1 and (key[i],) not in self.block.groups
            if not (short and i > 0 and alone):
                break
            is_data[i] = False

    def _groups(self, batch: pl.DataFrame) -> tuple[np.ndarray, list[Key]]:
        """Each row's group, and the keys of those that are new, which are numbered next."""
        if not self.layout.by:
            return np.zeros(batch.height, np.int32), [] if () in self.block.groups else [()]
        keys = batch[:, self.layout.by]
        change = keys.select(pl.any_horizontal(pl.all().ne_missing(pl.all().shift())))
        starts = np.flatnonzero(np.append(True, change.to_series().to_numpy()[1:]))
        runs = keys[starts]
        unique = runs.unique(maintain_order=True)
        joined = runs.join(
            unique.with_row_index("\0"), on=keys.columns, nulls_equal=True, maintain_order="left"
        )
        numbers, new = self._numbered(unique.select(pl.all().cast(pl.String).fill_null("")))
        return np.repeat(
            numbers[joined["\0"].to_numpy()], np.diff(starts, append=batch.height)
        ), new

    def _numbered(self, keys: pl.DataFrame) -> tuple[np.ndarray, list[Key]]:
        """The same for a batch's distinct keys, as text."""
        seen = keys.clear().with_row_index("\0") if self._recurring is None else self._recurring
        others = keys.join(seen, on=keys.columns, how="anti", maintain_order="left")
        others = others.unique(maintain_order=True)
        known, distinct = self.block.groups, [tuple(map(tidy, key)) for key in others.rows()]
        new = {key: 0 for key in distinct if key not in known}
        new = {key: len(known) + k for k, key in enumerate(new)}
        numbers = [known[key] if key in known else new[key] for key in distinct]
        numbered = pl.concat([seen, others.insert_column(0, pl.Series("\0", numbers, pl.UInt32))])
        self._recurring = numbered.filter(pl.col("\0") < len(known))
        joined = keys.join(numbered, on=keys.columns, how="left", maintain_order="left")
        return joined["\0"].to_numpy().astype(np.int32), list(new)

    def _register(self, keys: list[Key]) -> None:
        names = [self.plan.columns.name(j) for j in self.layout.y]
        names = ["monthly"] if self.flags.join_months else names
        for key in keys:
            self.block.groups[key] = len(self.block.groups)
            single = key and len(names) == 1
            self.block.names += [SEPARATOR.join(key if single else (*key, x)) for x in names]

    def _sections(self, lines: np.ndarray) -> np.ndarray:
        """For each row of data, how many blank lines, comments or titles have interrupted them."""
        steps = np.diff(lines, prepend=self.block.end if self._seen_data else lines[0])
        if self._spacing is None and len(lines) > 1:
            self._spacing = int(steps[1:].min())
        return np.cumsum(steps > (self._spacing or 1))

    def _past_midnight(self, groups: np.ndarray, t: np.ndarray) -> np.ndarray:
        steps = t - self.block.time.before(groups, t)
        if self.flags.clock == "time-of-day":
            days = self.block.count.running(groups, steps < 0)
            self.block.count.update(groups, days)
            return t + 24 * days
        check_midnight(t, steps, self.flags)
        return t

    def _unused_rows(self, batch: pl.DataFrame, groups: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A run that was stopped leaves rows with no values, at a time of zero."""
        unused = (t == 0) & (self.layout.direction > 0) & (not self.layout.by)
        if (unused := unused & (self.block.time.before(groups, t) >= 0)).any():
            unused[unused] = ~self.filled(batch.filter(unused), self.layout.y).any(axis=0)
        return unused

    def _data_rows(
        self, lines: np.ndarray, batch: pl.DataFrame, cells: pl.Series, t: pl.Series | None
    ) -> np.ndarray:
        """The places of the batch's rows of data, up to the table's end."""
        is_data, text = self._is_data(batch, t), not self.table.named
        if self.layout.by and text:
            self._drop_counts_in_footer(batch, is_data)
        if self.layout.by and self.table.delimiter == " ":
            # A title such as `Plate 2` has a name and a number too.
            is_data &= self.written(batch, self.layout.y[:1])[0]
        if not is_data.all():
            stop = self._end_of_table(lines, batch, cells, is_data)
            is_data[stop:], self.ended = False, stop < batch.height
        if t is None and text:
            is_data &= self._counts_as_row(batch, is_data)
        return np.flatnonzero(is_data)

    def _check_restarts(
        self, lines: np.ndarray, batch: pl.DataFrame, groups: np.ndarray, t: np.ndarray
    ) -> None:
        """Below the sample, t must not start again just where a constant column changes."""
        layout, columns = self.layout, self.plan.columns
        restarts = np.flatnonzero((t - self.block.time.before(groups, t)) * layout.direction < 0)
        for i, row in zip(restarts[:100], batch[restarts[:100]].iter_rows(), strict=True):
            changed = [
                j for j in layout.watched if cell_text(row[j]) not in ("", columns.cells[j][0])
            ]
            if changed:
                together: Settings = (
                    {"by": columns.spell(layout.by)} if layout.by else {"layout": "wide"}
                )
                raise Unclear(
                    f"In {self.row_word} {lines[i]}, t starts again and "
                    f"{columns.listed(changed)} changes.",
                    {
                        "a curve for each": {"by": columns.spell(sorted(layout.by + changed))},
                        "those rows together": together,
                    },
                )

    def _times(self, groups: np.ndarray, written: np.ndarray) -> pl.Series:
        t = self._past_midnight(groups, written) if self.plan.times.kind == "clock" else written
        if not self.table.named or self.layout.watched or self.plan.times.kind == "clock":
            self.block.time.update(groups, written)
        return pl.Series(t)

    def points(self, lines: np.ndarray, batch: pl.DataFrame) -> pl.DataFrame | None:
        layout, block, text = self.layout, self.block, not self.table.named
        cells = time_cells(batch, layout.t) if layout.t else batch.to_series(layout.y[0])
        if layout.own_times:  # The first trace may be the first to end.
            each = (pl.nth(j).cast(pl.String).replace("", None) for j in layout.own_times)
            cells = batch.select(pl.coalesce(each)).to_series()
        parsed = self.plan.times.parse(cells, self.numbers) if layout.t else None
        if not len(rows := self._data_rows(lines, batch, cells, parsed)):
            return None

        def chosen() -> pl.DataFrame:
            return batch if len(rows) == batch.height else batch[rows]

        sections = self._sections(lines[rows]) if text else rows
        self._end_before, block.end, self._seen_data = block.end, int(lines[rows[-1]]), True
        if self.plan.filters:
            keep = passing(self.plan.filters, chosen())
            self.notes.filtered += int(np.sum(~keep))
            if not len(rows := rows[keep]):
                return None
            sections = sections[keep]
        groups, new = self._groups(chosen())
        if parsed is None:
            counts = block.count.running(groups, np.ones(len(groups)))
            block.count.update(groups, counts)
            t, labels = self.counted(counts - 1)
        else:
            times = (parsed if len(rows) == len(parsed) else parsed[rows]).to_numpy()
            if text:
                keep = self._in_this_block(lines[rows], chosen(), groups, times, sections)
                if not len(rows := rows[keep]):
                    return None
                groups, times = groups[keep], times[keep]
            if layout.watched:
                self._check_restarts(lines[rows], chosen(), groups, times)
            t = self._times(groups, times)
            labels = self.labels(cells if len(rows) == len(cells) else cells[rows])
        self._register(new[: max(int(groups.max()) + 1 - len(block.groups), 0)])
        return self._frame(lines[rows], chosen(), groups, labels, t)

    def _counts_as_row(self, batch: pl.DataFrame, is_data: np.ndarray) -> np.ndarray:
        """Without times, an empty line could be a missing reading, or just a blank line."""
        written = self.written(batch, list(range(batch.width))).sum(axis=0) > 0
        inner = np.flatnonzero(is_data & written)
        blank = np.sum((is_data & ~written)[inner[0] : inner[-1]]) if len(inner) else 0
        if blank and np.diff(inner).min() == 1:
            raise InputError(
                f"There are no times, and {blank} empty line(s) among the rows. Write NA in those "
                "that are missing readings, and remove the others."
            )
        return written

    def _in_this_block(
        self,
        lines: np.ndarray,
        batch: pl.DataFrame,
        groups: np.ndarray,
        t: np.ndarray,
        sections: np.ndarray,
    ) -> np.ndarray:
        """Another block begins where t starts again right after an interruption."""
        interrupted = np.diff(sections, prepend=0) > 0
        keep = interrupted | ~self._unused_rows(batch, groups, t)
        restarts = interrupted
        if interrupted.any():
            steps = t - self.block.time.before(groups, t)
            restarts = interrupted & (steps * self.layout.direction < 0)
        if restarts.any() and not (self.flags.join_blocks or self.flags.clock == "time-of-day"):
            stop = int(restarts.argmax())
            keep[stop:], self.ended = False, True
            self.block.end = int(lines[stop - 1]) if stop else self._end_before
        else:
            stop = len(keep)
        unused = lines[:stop][~keep[:stop]]
        self.notes.remarks.add(len(unused), (f"{self.row_word} {line}" for line in unused))
        return keep

    def _frame(
        self,
        lines: np.ndarray,
        batch: pl.DataFrame,
        groups: np.ndarray,
        labels: pl.Series,
        t: pl.Series,
    ) -> pl.DataFrame:
        self.check_cells_agree(lines, batch)
        self.note_labels(batch, groups, self.layout.labels)
        y, copies = self.values(lines, batch, self.layout.y), len(self.layout.y)
        first = self.block.first_id + groups * copies
        columns = {
            "id": (first + np.arange(copies, dtype=np.int32)[:, None]).ravel(),
            "label": pl.concat([labels] * copies),
            "t": pl.concat([t] * copies),
            "y": y,
        }
        if self.flags.join_months:
            years = np.tile(t.to_numpy().astype(int) - 1970, copies)
            days = (
                (12 * years + np.repeat(np.arange(copies), len(t))).astype("M8[M]").astype("M8[D]")
            )
            columns["id"] = np.tile(self.block.first_id + groups, copies)
            columns["label"], columns["t"] = pl.Series(days), pl.Series(days.astype(float))
        if precision := self.layout.precision:
            w = pl.concat([self.values(lines, batch, precision)] * (copies // len(precision)))
            if (negative := (w < 0) & y.is_not_null()).any():
                line = lines[negative.arg_true()[0] % batch.height]
                sized = self.flags.exposure or self.flags.trials
                what = "exposure or number of trials" if sized else "weight or standard error"
                raise InputError(
                    f"{self.row_word.title()} {line} has a negative {what}. "
                    f"Blank it, or name its value with {flag('missing')}."
                )
            columns["w"] = w
        for name, j in zip(self.plan.covariate_names, self.layout.covariates, strict=True):
            if j in self.layout.categories:
                values = batch.to_series(j).cast(pl.String).str.strip_chars()
            else:
                values = self.values(lines, batch, [j])
            columns[COVARIATE + name] = pl.concat([values] * copies)
        if self.layout.own_times:
            written = stacked(batch, self.layout.own_times)
            t = self.plan.times.parse(written, self.numbers)
            lost = (t.is_null() & y.is_not_null()).arg_true()
            self.notes.timeless.add(len(lost), (f"line {lines[i % len(lines)]}" for i in lost))
            return pl.DataFrame(columns | {"label": self.labels(written), "t": t}).drop_nulls("t")
        frame = pl.DataFrame(columns)
        return frame.sort("id", "t") if self.flags.join_months else frame
