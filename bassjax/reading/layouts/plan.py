"""Everything about how one table of a file is read, and the flags that say so."""

import datetime
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from bassjax.reading.files.file_formats import Table
from bassjax.reading.headers.header import Header, distinct, is_units
from bassjax.reading.instructions import ReadFlags, Unclear, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.layout import Layout, columns_layout, traces_layout
from bassjax.reading.layouts.row_wise import is_row_wise, rows_layout
from bassjax.reading.layouts.time_columns import sample_times, time_cells
from bassjax.reading.notation import time_formats
from bassjax.reading.notation.cells import cell_at, is_value
from bassjax.reading.notation.column_names import time_rank
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat, date_orders, detect_time_format
from bassjax.support.limits import InputError

_FIRST_PART = {"dmy": "day", "mdy": "month", "ymd": "year"}


@dataclass(frozen=True)
class Plan:
    flags: ReadFlags
    typed: bool  # as a dataframe is, which has rows of data and no other lines
    header: Header
    numbers: Numbers
    columns: Columns
    layout: Layout
    times: TimeFormat
    interval: float  # between readings, where the file holds no times
    categories: list[int]  # among the covariates

    def place(self, line: int) -> str:
        return f"{'row' if self.typed else 'line'} {line}"

    @property
    def t_name(self) -> str:
        parts, names = list(self.layout.t.values()), self.header.names
        if self.layout.across:
            j, rows = self.layout.y[0], self.header.rows
            corner = next((x for x in rows if cell_at(x, j) == names[j]), rows[0])[:j]
            return next((x for x in corner[::-1] if time_rank(x) is not None), "t")
        if len(parts) == 1 and names[parts[0]]:
            return self.with_unit(parts[0])
        return "date" if parts[1:] else "t"

    @property
    def covariate_names(self) -> list[str]:
        return distinct([self.columns.name(j) for j in self.layout.covariates])

    def with_unit(self, j: int) -> str:
        unit = cell_at(next(filter(is_units, self.header.rows[1:]), []), j).strip("()[]")
        return self.columns.name(j) + ("" if unit in ("", "-") else f" ({unit})")

    @property
    def form(self) -> tuple[object, ...]:
        """What the blocks of one experiment have in common."""
        layout, times, headed = self.layout, self.times, any(self.header.names)
        return layout.kind, layout.across, times.kind, times.unit, self.t_name, headed

    def settings(self) -> dict[str, object]:
        """The settings that leave nothing about the columns and their cells to be detected."""
        layout, times, spell = self.layout, self.times, self.columns.spell
        dates = _written_times(self.columns, layout)[:9] if times.kind == "date" else []
        settings = {
            "layout": layout.kind,
            "t": spell(list(layout.t.values())),
            "y": spell(layout.y),
            "by": spell(layout.by),
            "interval": not (layout.t or layout.across) and (self.flags.interval or "1"),
            "decimal": self.numbers.decimal == "," and ",",
            "date_order": any(map(time_formats.needs_order, dates)) and times.order,
            "first_year": times.first_year,
        }
        return {name: value for name, value in settings.items() if value}


def _written_times(columns: Columns, layout: Layout) -> list[str]:
    if layout.across:
        return [columns.names[j] for j in layout.y]
    return list(filter(None, sample_times(columns, layout.t)))


def _dates(cells: list[str], flags: ReadFlags, later: Iterator[pl.Series]) -> TimeFormat:
    # Readings lie in the past, or at most a year ahead.
    first_year, seen = flags.first_year or datetime.date.today().year - 98, pl.Series(cells)
    orders = [flags.date_order] if flags.date_order else date_orders(seen, first_year)
    while len(orders) > 1 and (more := next(later, None)) is not None:
        seen = pl.concat([seen, more]).unique(maintain_order=True)
        orders = date_orders(seen, first_year)
    if len(orders) > 1:
        example = max(cells, key=lambda cell: is_value(cell) and cell[:2] != cell[3:5])
        each = {f"the {_FIRST_PART[order]} is first": {"date_order": order} for order in orders}
        raise Unclear(f"Dates such as {example!r} can be read in several orders.", each)
    century = first_year if any(map(time_formats.has_short_year, cells)) else None
    return TimeFormat("date", "", orders[0], century, any(map(time_formats.has_zone, cells[:20])))


def _refuse_mixed_periods(cells: list[str], start: int, across: bool) -> None:
    """A statistics office may give one series by year, then by quarter, then by month."""
    periods = [x and x.lastgroup for x in map(re.compile(time_formats.PERIOD).match, cells[:3000])]
    counts, each = Counter(filter(None, periods)), {}
    if sum(count > 1 for count in counts.values()) < 2:
        return
    cause = f"Its times are of several frequencies: {', '.join(f'{x}s' for x in counts)}."
    for name, count in counts.items():
        if across or periods[(i := periods.index(name)) : i + count] != [name] * count:
            raise InputError(f"{cause} Keep one, with {flag('y' if across else 'where')}.")
        lines = {"first_line": start + i + 1, "last_line": start + i + count}
        each[f"the {name}s"] = {"header_line": 0, **lines}
    raise Unclear(cause, each)


def _interval(text: str) -> tuple[TimeFormat, float]:
    times = detect_time_format([text], "") if is_value(text) else TimeFormat()
    if times.kind == "date" or not (parsed := times.typed([text])) or parsed[0] <= 0:
        raise InputError(f"{flag('interval')} is a step such as 2.5, 15min or 0:15, not {text!r}.")
    return times, parsed[0]


def _numeric_labels(table: Table, columns: Columns, layout: Layout) -> list[int]:
    """Among a long table's columns of numbers, those that are constant within each curve."""
    by, header, seen = layout.by, columns.header, pl.DataFrame()
    constant = [j for j in layout.y if columns.groups(*by, j) == columns.groups(*by)]
    batches = table.batches(header.start, len(header.names))
    while constant and not header.whole and (batch := next(batches, None)) is not None:
        seen = pl.concat([seen, batch[:, by + constant].cast(pl.String)], how="diagonal")
        seen, keys = seen.select(map(str, by + constant)).unique(), list(map(str, by))
        constant = [j for j in constant if seen.n_unique([*keys, str(j)]) == seen.n_unique(keys)]
    return constant if len(constant) < len(layout.y) else []


def _layout(columns: Columns, flags: ReadFlags) -> Layout:
    by, excluded = columns.find("by", flags.by), set(columns.find("exclude", flags.exclude))
    free = [j for j in columns.present if j not in excluded and j not in by]
    unsaid = not (flags.layout or flags.t or flags.join_months)
    if flags.layout == "rows" or (unsaid and is_row_wise(columns, free, by)):
        return rows_layout(columns, flags, free, by)
    roles = flags.y, by, flags.interval, flags.covariates, *flags.companions.values()
    traces = traces_layout(columns, free) if unsaid and not any(roles) else None
    return traces or columns_layout(columns, flags, free, by)


def make_plan(table: Table, header: Header, numbers: Numbers, flags: ReadFlags) -> Plan:
    if flags.t and flags.interval is not None:
        raise InputError(f"Give {flag('t')} or {flag('interval')}, not both.")
    layout = _layout(columns := Columns(header, numbers, table.partition_keys, flags), flags)
    if layout.kind == "long" and layout.y[1:] and not (flags.y or layout.precision[1:]):
        layout.labels = sorted(layout.labels + _numeric_labels(table, columns, layout))
        layout.y = [j for j in layout.y if j not in layout.labels]
    times, interval = _interval(flags.interval) if flags.interval else (TimeFormat(), 1.0)
    if layout.t or layout.across:
        cells = _written_times(columns, layout)
        times = detect_time_format(cells, columns.listed([*layout.t.values()]) or "The header")
        _refuse_mixed_periods(cells, header.start, layout.across)
        if times.kind == "date":
            batches = table.batches(header.start, len(header.names)) if layout.t else ()
            times = _dates(cells, flags, (time_cells(batch, layout.t) for batch in batches))
    if flags.log_t and times.kind == "date":
        raise InputError(f"{flag('log_t')} needs numbers or durations, not dates.")
    categories = [j for j in layout.covariates if j in columns.text | table.categories]
    times = replace(times, log=flags.log_t)
    return Plan(flags, table.typed, header, numbers, columns, layout, times, interval, categories)
