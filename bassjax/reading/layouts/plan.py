"""Everything about how one table of a file is read, and the flags that say so."""

import datetime
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import polars as pl

from bassjax.reading.files.file_formats import Table
from bassjax.reading.headers.header import Header
from bassjax.reading.headers.naming import distinct
from bassjax.reading.instructions import ReadFlags, Unclear, flag
from bassjax.reading.labelling.label_columns import never_changing
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.filters import Filter, parse_filter
from bassjax.reading.layouts.layout import Layout, detect_layout, sample_times
from bassjax.reading.layouts.time_columns import time_cells
from bassjax.reading.notation.cells import Row, cell_at, is_value
from bassjax.reading.notation.column_names import time_rank
from bassjax.reading.notation.number_formats import Numbers, detect_decimal
from bassjax.reading.notation.time_formats import (
    TimeFormat,
    date_orders,
    detect_time_format,
    has_short_year,
    has_zone,
    period_of,
)
from bassjax.support.limits import InputError

_SPARE_COLUMNS = 2
_FIRST_PART = {"dmy": "day", "mdy": "month", "ymd": "year"}


@dataclass(frozen=True)
class Plan:
    header: Header
    columns: Columns
    layout: Layout
    times: TimeFormat
    interval: float  # between readings, where the file holds no times
    filters: list[Filter]

    @property
    def numbers(self) -> Numbers:
        return self.columns.numbers

    @property
    def width(self) -> int:
        """The number of columns to read, with room to notice cells beyond the header."""
        return len(self.header.names) + _SPARE_COLUMNS

    @property
    def t_name(self) -> str:
        parts = list(self.layout.t.values())
        if self.layout.across:
            j, rows = self.layout.y[0], self.header.rows
            corner = next((x for x in rows if cell_at(x, j) == self.header.names[j]), rows[0])[:j]
            return next((x for x in corner[::-1] if time_rank(x) is not None), "t")
        if len(parts) != 1:
            return "date" if parts else "t"
        return self.with_unit(parts[0]) if self.header.names[parts[0]] else "t"

    @property
    def covariate_names(self) -> list[str]:
        return distinct([self.columns.name(j) for j in self.layout.covariates])

    def with_unit(self, j: int) -> str:
        unit = self.header.units[j]
        return self.columns.name(j) + ("" if unit in ("", "-") else f" ({unit})")

    @property
    def form(self) -> tuple[object, ...]:
        """What the blocks of one experiment have in common."""
        layout, times, headed = self.layout, self.times, any(self.header.names)
        return layout.kind, layout.across, times.kind, times.unit, self.t_name, headed

    def settings(self) -> dict[str, object]:
        """The settings that leave nothing about the columns and their cells to be detected."""
        layout, times, spell = self.layout, self.times, self.columns.spell
        settings: dict[str, object] = {"layout": layout.kind}
        settings |= {"t": spell(list(layout.t.values()))} if layout.t else {}
        settings |= {} if layout.t or layout.across else {"interval": f"{self.interval:g}"}
        settings |= {"y": spell(layout.y)} | ({"by": spell(layout.by)} if layout.by else {})
        settings |= {"decimal": ","} if self.numbers.decimal == "," else {}
        settings |= {"date_order": times.order} if self.has_date_order else {}
        return settings | ({"first_year": times.first_year} if times.first_year else {})

    @property
    def has_date_order(self) -> bool:
        if self.times.kind != "date":
            return False
        example = next(filter(is_value, _written_times(self.columns, self.layout)))
        return not example[:4].isdigit() and not any(map(str.isalpha, example[:6]))


def _written_times(columns: Columns, layout: Layout) -> list[str]:
    if layout.across:
        return [columns.names[j] for j in layout.y]
    return list(filter(None, sample_times(columns, layout.t)))


def _settle_dates(
    times: TimeFormat, cells: list[str], flags: ReadFlags, later: Iterator[pl.Series]
) -> TimeFormat:
    # Readings lie in the past, or at most a year ahead.
    first_year, seen = flags.first_year or datetime.date.today().year - 98, pl.Series(cells)
    orders = [flags.date_order] if flags.date_order else date_orders(seen, first_year)
    while len(orders) > 1 and (more := next(later, None)) is not None:
        seen = pl.concat([seen, more]).unique(maintain_order=True)
        orders = date_orders(seen, first_year)
    if len(orders) > 1:
        example = max(cells, key=lambda cell: is_value(cell) and cell[:2] != cell[3:5])
        first = {order: _FIRST_PART[order] for order in orders}
        raise Unclear(
            f"In dates such as {example!r}, either the {' or the '.join(first.values())} could "
            "come first.",
            {f"the {part} is first": {"date_order": order} for order, part in first.items()},
        )
    return replace(
        times,
        order=orders[0],
        first_year=first_year if any(map(has_short_year, cells)) else None,
        zoned=any(map(has_zone, cells[:20])),
    )


def _refuse_mixed_periods(cells: list[str], header: Header, across: bool) -> None:
    """A statistics office may give one series by year, then by quarter, then by month."""
    periods = list(map(period_of, cells[:3000]))
    counts = Counter(filter(None, periods))
    if sum(count > 1 for count in counts.values()) < 2:
        return
    cause = f"Its times are of several frequencies: {', '.join(f'{x}s' for x in counts)}."
    first = {x: header.start + periods.index(x) + 1 for x in counts}
    runs = {x: periods[periods.index(x) :][:count] == [x] * count for x, count in counts.items()}
    if across or not all(runs.values()):
        raise InputError(f"{cause} Keep one, with {flag('y' if across else 'where')}.")
    lines = {
        f"the {x}s": {"header_line": 0, "first_line": line, "last_line": line + counts[x] - 1}
        for x, line in first.items()
    }
    raise Unclear(cause, lines)


def _interval(text: str) -> tuple[TimeFormat, float]:
    times = detect_time_format([text], "") if is_value(text) else TimeFormat()
    parsed = None if times.kind == "date" else times.typed([text])
    if not parsed or parsed[0] <= 0:
        raise InputError(f"{flag('interval')} is a step such as 2.5, 15min or 0:15, not {text!r}.")
    return times, parsed[0]


def numbers_in(rows: list[Row], delimiter: str | None, flags: ReadFlags) -> Numbers:
    cells = chain.from_iterable(rows[:500])
    return Numbers(flags.decimal or detect_decimal(cells, delimiter), flags.missing)


def _numeric_labels(table: Table, columns: Columns, layout: Layout) -> list[int]:
    """Among a long table's columns of numbers, those that are constant within each curve."""
    by, header = layout.by, columns.header
    if layout.kind != "long" or len(layout.precision) > 1:
        return []
    constant = [j for j in layout.y if columns.groups(*by, j) == columns.groups(*by)]
    if not header.whole and len(layout.y) > 1:
        constant = never_changing(table.batches(header.start, len(header.names)), by, constant)
    return constant if len(constant) < len(layout.y) else []


def make_plan(table: Table, header: Header, numbers: Numbers, flags: ReadFlags) -> Plan:
    if flags.t and flags.interval is not None:
        raise InputError(f"Give {flag('t')} or {flag('interval')}, not both.")
    columns = Columns(header, numbers, table.partition_keys)
    filters = [parse_filter(text, columns) for text in flags.where]
    if filters:
        keep = np.all([one.passes(pl.Series(columns.cells[one.column])) for one in filters], axis=0)
        if keep.any():
            columns.keep_rows(keep)
    layout = detect_layout(columns, flags, [one.column for one in filters])
    layout.categories = [j for j in layout.covariates if j in columns.text | table.categories]
    if not flags.y and (labels := _numeric_labels(table, columns, layout)):
        layout.y = [j for j in layout.y if j not in labels]
        layout.labels = sorted(layout.labels + labels)
    times, interval = _interval(flags.interval) if flags.interval else (TimeFormat(), 1.0)
    if layout.t or layout.across:
        cells = _written_times(columns, layout)
        where = columns.listed(list(layout.t.values())) or "The header"
        times = detect_time_format(cells, where)
        _refuse_mixed_periods(cells, header, layout.across)
        if times.kind == "date":
            batches = table.batches(header.start, len(header.names)) if layout.t else ()
            later = (time_cells(batch, layout.t) for batch in batches)
            times = _settle_dates(times, cells, flags, later)
    if flags.log_t and times.kind == "date":
        raise InputError(f"{flag('log_t')} needs numbers or durations, not dates.")
    return Plan(header, columns, layout, replace(times, log=flags.log_t), interval, filters)
