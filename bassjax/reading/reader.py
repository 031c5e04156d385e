"""One file as a stream of points: (curve, time as written, t, y, precision)."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.reading.file_formats import open_table
from bassjax.reading.header import COMMENT, find_header, is_value
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.layout import detect_layout
from bassjax.reading.number_formats import FAILED_READING, Numbers, detect_decimal, is_number
from bassjax.reading.time_formats import TimeFormat, date_order, detect_time_format
from bassjax.support.limits import InputError

SEPARATOR = "/"  # between the parts of a curve's name
_SPARE_COLUMNS = 2


@dataclass
class Tally:
    """How often something odd was met, with the first few places."""

    count: int = 0
    places: list[str] = field(default_factory=list)

    def add(self, count: int, places: Iterator[str]) -> None:
        self.count += count
        self.places += [
            place for _, place in zip(range(3 - len(self.places)), places, strict=False)
        ]

    def __str__(self) -> str:
        return "; ".join(self.places) + "; ..." * (self.count > len(self.places))


class Reader:
    """Iterating gives frames with the columns id, label, t and y, and w if there are precisions.

    `id` indexes `names`, which grows as new curves are met.
    """

    def __init__(self, path: Path, flags: ReadFlags, scratch: Path) -> None:
        self.flags, self.table = flags, open_table(path, flags, scratch)
        self.header = header = find_header(self.table, flags)
        cells = (cell for column in header.columns for cell in column[:500])
        numeric_names = [name for name in header.names if is_number(name)]
        decimal = flags.decimal or detect_decimal([*cells, *numeric_names], self.table.delimiter)
        self.numbers = Numbers(decimal, flags.missing)
        self.layout = detect_layout(header, flags, self.numbers, self.table.whole_in_head)
        self.times = self._time_format()
        self.names: list[str] = []
        self._keys: dict[object, int] = {}
        self._unreadable, self._timeless, self._remarks, self._footer = (Tally() for _ in range(4))
        self._row_word = "row" if self.table.named else "line"

    def _name(self, j: int) -> str:
        return self.header.names[j] or f"column {j + 1}"

    def _time_format(self) -> TimeFormat:
        t, names = self.layout.t, self.header.names
        cells = [names[j] for j in self.layout.y] if t is None else self.header.columns[t]
        times = detect_time_format(
            [c for c in cells if c], "The header" if t is None else repr(self._name(t))
        )
        if times.kind != "date":
            return times
        order = self.flags.date_order or date_order(pl.Series(cells))
        if order is None and t is not None:
            orders = (date_order(batch[:, t]) for _, batch in self._batches())
            order = next(filter(None, orders), None)
        example = max(cells, key=lambda cell: is_value(cell) and cell[:2] != cell[3:5])
        if order is None and example.count(".") < 2:  # only day-first countries write dots
            raise InputError(
                f"In dates such as {example!r}, either the day or the month could come first. "
                "Give --date-order dmy or --date-order mdy."
            )
        return dataclasses.replace(times, order=order or "dmy")

    def _batches(self) -> Iterator[tuple[pl.Series, pl.DataFrame]]:
        """Rows, with their line numbers."""
        line, last = 1 if self.table.named else self.header.start + 1, self.flags.last_line
        for batch in self.table.batches(self.header.start, len(self.header.names) + _SPARE_COLUMNS):
            batch = batch if last is None else batch.head(max(last - line + 1, 0))
            yield pl.int_range(line, line + batch.height, eager=True), batch
            line += batch.height

    def _stacked(self, batch: pl.DataFrame, columns: list[int]) -> pl.Series:
        parts = [batch.to_series(j) for j in columns]
        if len({part.dtype for part in parts}) > 1:
            numeric = all(part.dtype.is_numeric() for part in parts)
            parts = [part.cast(pl.Float64 if numeric else pl.String) for part in parts]
        return pl.concat(parts, rechunk=True)

    def _values(self, lines: pl.Series, batch: pl.DataFrame, columns: list[int]) -> pl.Series:
        """One column after another. What is neither a number nor a known blank is reported."""
        cells = self._stacked(batch, columns)
        values = self.numbers.parse(cells)
        odd = values.is_null().arg_true()
        odd = (
            odd.filter(~self.numbers.is_missing(cells[odd]))
            if cells.dtype == pl.String
            else odd[:0]
        )

        def place(i: int) -> str:
            column = self._name(columns[i // batch.height])
            return f"{cells[i]!r} in {self._row_word} {lines[i % batch.height]}, column {column!r}"

        text = cells[odd].cast(pl.String)
        as_point, as_comma = (Numbers(mark).parse(text).is_not_null() for mark in ".,")
        own, other = (as_point, as_comma) if self.numbers.decimal == "." else (as_comma, as_point)
        if (other & ~own).any():
            raise InputError(
                f"{place(odd.filter(other & ~own)[0])} has another decimal mark than "
                f"{self.numbers.decimal!r}. Give the right one with --decimal."
            )
        odd = odd.filter(~own)  # what is left of those are the user's codes for missing
        self._unreadable.add(len(odd), map(place, odd))
        return values

    def _label(self, cells: pl.Series) -> pl.Series:
        """Times as written, but for decimal commas, which the output does not use."""
        if cells.dtype != pl.String:
            return cells
        cells = cells.str.strip_chars()
        return (
            self.numbers.plain(cells)
            if self.times.kind == "number" and cells.str.contains("[^-+.eE0-9]").any()
            else cells
        )

    def _filled(self, batch: pl.DataFrame, columns: list[int]) -> np.ndarray:
        if not columns:
            return np.zeros(batch.height, bool)
        missing = self.numbers.is_missing(self._stacked(batch, columns))
        return np.logical_not(missing.to_numpy().reshape(len(columns), -1).all(axis=0))

    def _keep_rows(self, lines: pl.Series, batch: pl.DataFrame, is_data: np.ndarray) -> np.ndarray:
        """Rows that are not data may be blank, comments, without a time, or a footer."""
        width, layout = len(self.header.names), self.layout
        others = np.flatnonzero(~is_data)
        others = others[self._filled(batch[others], list(range(batch.width)))]
        ended = -1 if self._footer.count else None
        for i, row in zip(others.tolist(), batch[others].iter_rows(), strict=True):
            cells = ["" if cell is None else str(cell).strip() for cell in row]
            text = next(filter(None, cells))
            if COMMENT.match(text) or (
                layout.kind != "wide" and cells[:width] == self.header.names
            ):
                continue
            place = f"{self._row_word} {lines[i]}"
            time = "" if layout.t is None else cells[layout.t]
            blank_time = (
                FAILED_READING.fullmatch(time) or self.numbers.is_missing(pl.Series([time]))[0]
            )
            if blank_time and ended is None:
                has_values = any(is_number(cells[j]) for j in layout.y)
                (self._timeless if has_values else self._remarks).add(1, iter([place]))
            else:
                ended = i if ended is None else ended
                self._footer.add(1, iter([f"{place} ({(text if blank_time else time)[:40]!r})"]))
        if ended is not None and is_data[ended + 1 :].any():
            raise InputError(
                f"In {self._footer.places[0]} there is no time like those before, yet more data "
                "follows. Mend it, or read one table with --last-line or --header-line."
            )
        unnamed = [
            j
            for j in range(batch.width)
            if j >= width or not (self.header.names[j] or any(self.header.columns[j]))
        ]
        stray = np.flatnonzero(is_data & self._filled(batch, unnamed))
        if len(stray):
            raise InputError(
                f"Line {lines[int(stray[0])]} has more cells than the header has names. Name the "
                "column, or quote the cell that holds the delimiter."
            )
        return is_data

    def _curve_ids(self, batch: pl.DataFrame) -> np.ndarray:
        """The id of each row's first curve: a row has one for each column of y."""
        keys = batch[:, self.layout.by]
        keys = keys.with_columns(pl.col(pl.String).str.strip_chars())
        if not self.layout.by:
            distinct, codes = [()], np.zeros(batch.height, np.int64)
        else:
            change = keys.select(
                pl.any_horizontal(pl.all().ne_missing(pl.all().shift()))
            ).to_series()
            starts = np.union1d([0], change.arg_true().to_numpy())
            runs = keys[starts]
            unique = runs.unique(maintain_order=True)
            found = runs.join(
                unique.with_row_index("\0"),
                on=keys.columns,
                nulls_equal=True,
                maintain_order="left",
            )
            distinct = unique.select(pl.all().cast(pl.String).fill_null("")).rows()
            codes = np.repeat(found["\0"].to_numpy(), np.diff(starts, append=batch.height))
        y_names = [self._name(j) for j in self.layout.y]
        for key in distinct:
            if key not in self._keys:
                self._keys[key] = len(self.names)
                single = key and len(y_names) == 1
                self.names += [SEPARATOR.join(key if single else (*key, name)) for name in y_names]
        return np.array([self._keys[key] for key in distinct], np.int32)[codes]

    def _from_columns(
        self, lines: pl.Series, batch: pl.DataFrame, t_column: int
    ) -> pl.DataFrame | None:
        t = self.times.parse(batch.to_series(t_column), self.numbers)
        is_data = t.is_not_null().to_numpy(writable=True)
        if self.layout.by and not self.table.named:
            self._drop_counts_in_footer(batch, is_data)
        if not self._keep_rows(lines, batch, is_data).all():
            keep = pl.Series(is_data)
            lines, batch, t = lines.filter(keep), batch.filter(keep), t.filter(keep)
        if batch.is_empty():
            return None
        y, copies = self._values(lines, batch, self.layout.y), len(self.layout.y)
        columns = {
            "id": (self._curve_ids(batch) + np.arange(copies, dtype=np.int32)[:, None]).ravel(),
            "label": pl.concat([self._label(batch.to_series(t_column))] * copies),
            "t": pl.concat([t] * copies),
            "y": y,
        }
        if precision := self.layout.precision:
            columns["w"] = pl.concat(
                [self._values(lines, batch, precision)] * (copies // len(precision))
            )
            if (negative := (columns["w"] < 0) & y.is_not_null()).any():
                line = lines[negative.arg_true()[0] % batch.height]
                raise InputError(
                    f"{self._row_word.title()} {line} has a negative weight or standard error. "
                    "Blank it, or name its value with --missing."
                )
        return pl.DataFrame(columns)

    def _drop_counts_in_footer(self, batch: pl.DataFrame, is_data: np.ndarray) -> None:
        """A last line such as `rows,120` has a number where t is, a name of its own and no y."""
        key = batch.to_series(self.layout.by[0])
        for i in np.flatnonzero(is_data)[:-6:-1].tolist():
            short = batch.row(i)[self.layout.y[0]] in (None, "")
            if not (
                short
                and i > 0
                and key.eq_missing(key[i]).sum() == 1
                and (key[i],) not in self._keys
            ):
                break
            is_data[i] = False

    def _from_rows(self, lines: pl.Series, batch: pl.DataFrame) -> pl.DataFrame | None:
        layout = self.layout
        cells = self._stacked(batch, layout.y)
        has_values = (
            self.numbers.parse(cells)
            .is_not_null()
            .to_numpy()
            .reshape(len(layout.y), -1)
            .any(axis=0)
        )
        written = (
            (cells.cast(pl.String).str.len_bytes() > 0).fill_null(False)
            if cells.dtype == pl.String
            else None
        )
        # A curve with no values is still a curve, unless only a footer's kind of line follows.
        is_data = has_values.copy()
        if written is not None:
            is_data |= written.to_numpy().reshape(len(layout.y), -1).all(axis=0)
        before_last = np.arange(batch.height) < np.flatnonzero(has_values).max(initial=0)
        is_data |= self._filled(batch, layout.by) & (before_last | self.table.named)
        first = batch.to_series(0).cast(pl.String).fill_null("")
        is_data &= has_values | ~first.str.contains("^(#|//)").to_numpy()
        keep = pl.Series(self._keep_rows(lines, batch, is_data))
        lines, batch = lines.filter(keep), batch.filter(keep)
        if batch.is_empty():
            return None
        labels = pl.Series([self.header.names[j] for j in layout.y])
        t = self.times.parse(labels, self.numbers)
        if t.has_nulls():
            raise InputError(
                f"The header's {labels.filter(t.is_null())[0]!r} is not a time like the others. "
                "Leave it out with --exclude."
            )
        start, keys = (
            len(self.names),
            batch[:, layout.by].select(pl.all().cast(pl.String).str.strip_chars().fill_null("")),
        )
        self.names += (
            map(SEPARATOR.join, keys.rows())
            if layout.by
            else (f"row {start + i + 1}" for i in range(batch.height))
        )
        order = np.arange(batch.height * len(t)).reshape(len(t), -1).T.ravel()
        place = np.tile(np.arange(len(t), dtype=np.uint32), batch.height)
        ids = np.repeat(np.arange(start, start + batch.height, dtype=np.int32), len(t))
        y = self._values(lines, batch, layout.y).gather(order)
        return pl.DataFrame(
            {"id": ids, "label": self._label(labels).gather(place), "t": t.gather(place), "y": y}
        )

    def __iter__(self) -> Iterator[pl.DataFrame]:
        t = self.layout.t
        for lines, batch in self._batches():
            points = (
                self._from_rows(lines, batch) if t is None else self._from_columns(lines, batch, t)
            )
            if points is not None:
                yield points

    def description(self) -> str:
        """How the file was read, once it has been."""
        layout, parts = self.layout, [self.table.words]
        if self.numbers.decimal == ",":
            parts.append("decimal commas")
        if self.header.line != 1:
            parts.append(f"header in line {self.header.line}" if self.header.line else "no header")

        def listed(columns: list[int]) -> str:
            names = [
                repr(self._name(j))
                for j in (columns if len(columns) < 4 else [columns[0], columns[-1]])
            ]
            return (", " if len(columns) < 4 else " to ").join(names)

        count = f"{len(self.names):,} curve{'s' * (len(self.names) != 1)}"
        shape = {"wide": "one per column", "rows": "one per row", "long": f"by {listed(layout.by)}"}
        words = self.times.words + f" ({self.times.order})" * (
            self.times.kind == "date" and self.times.order == "mdy"
        )
        time = "the header" if layout.t is None else listed([layout.t])
        parts = [
            ", ".join(parts),
            f"{count}, {shape[layout.kind]}",
            f"t is {time}" + f" ({words})" * bool(words),
        ]
        if layout.t is not None:
            parts.append(f"y is {listed(layout.y)}")
        if layout.precision:
            parts.append(
                f"{'yerr' if self.flags.yerr else 'weights'} from {listed(layout.precision)}"
            )
        if layout.left_out:
            shown = [f"{self._name(j)!r} ({why})" for j, why in layout.left_out.items()]
            parts.append(
                "left out "
                + ", ".join(shown[:5])
                + f" and {len(shown) - 5} more" * (len(shown) > 5)
            )
        if self._remarks.count:
            parts.append(
                f"skipped {self._remarks.count:,} line(s) without values, from "
                f"{self._remarks.places[0]}"
            )
        if self._footer.count:
            parts.append(f"skipped a footer from {self._footer.places[0]}")
        return "; ".join(parts)

    def warnings(self) -> list[str]:
        tallies = {
            "cell(s) hold no number and count as missing": self._unreadable,
            "row(s) have values but no time, and were skipped": self._timeless,
        }
        doubts = self.table.doubts + [
            f"the values under {self._name(j)!r} are left out: that header is not a time"
            for j in self.layout.left_out
            if self.layout.kind == "rows" and any(map(is_number, self.header.columns[j]))
        ]
        return doubts + [
            f"{tally.count:,} {what}: {tally}" for what, tally in tallies.items() if tally.count
        ]
