"""Which of a table's rows hold data."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np
import polars as pl

from bassjax.reading.layouts.plan import Plan
from bassjax.reading.layouts.time_columns import time_cells
from bassjax.reading.notation.cells import COMMENT, Row, family, in_series, is_text, is_value
from bassjax.reading.notation.column_names import TIME_NAMES, TOTAL_NAME, time_rank
from bassjax.reading.notation.evidence import is_scheduled, values_of
from bassjax.reading.notation.number_formats import is_flagged, is_no_reading, is_number
from bassjax.support.limits import InputError

RowsAndTimes = tuple[np.ndarray, pl.Series, np.ndarray]  # the times as written, and as numbers


def stacked(batch: pl.DataFrame, columns: Sequence[int]) -> pl.Series:
    parts = [batch.to_series(j) for j in columns]
    if len({part.dtype for part in parts}) > 1:
        numeric = all(part.dtype.is_numeric() for part in parts)
        parts = [part.cast(pl.Float64 if numeric else pl.String) for part in parts]
    return pl.concat(parts, rechunk=True)


def per_row(passed: pl.Series, batch: pl.DataFrame) -> np.ndarray:
    """How many of each row's stacked cells pass a test."""
    return passed.to_numpy().reshape(-1, batch.height).sum(axis=0)


def written(batch: pl.DataFrame, columns: Sequence[int] = ()) -> np.ndarray:
    """How many of each row's cells have anything in them, if only a mark for missing."""
    if (cells := stacked(batch, columns or range(batch.width))).null_count() == len(cells):
        return np.zeros(batch.height, int)
    return per_row(cells.cast(pl.String).fill_null("") != "", batch)


def as_row(cells: Iterable[object]) -> Row:
    return ["" if cell is None else str(cell).strip() for cell in cells]


def heads_a_table(plan: Plan, row: Row) -> bool:
    """Whether it is the header again, or has names or times in the place of the values."""
    layout, header, filled = plan.layout, plan.header, len(row) - row.count("")
    cells, name = [row[j] for j in layout.y], row[(layout.by or [0])[0]]
    if (again := header.is_again(row)) or (header.spaced and filled != len(header.names)):
        # Between spaces, the words of a title fill several cells, and times may have no corner.
        return again or (layout.across and all(map(is_value, row[:3])))
    words = sum(is_text(cell) and cell not in plan.flags.missing for cell in cells)
    if 2 * words > len(cells) or (words > 1 and not any(map(is_value, cells))):
        return True
    if layout.kind != "rows" or not layout.by or sum(map(is_value, cells)) < 2:
        return False
    return time_rank(name) == 0 if name else is_scheduled(values_of(cells, plan.numbers))


def _curve_rows(plan: Plan, batch: pl.DataFrame) -> np.ndarray:
    """With a row for each curve. A name without values may be an empty curve, or a title."""
    y, header, key = plan.layout.y, plan.header, (plan.layout.by or [0])[0]
    count = per_row(plan.numbers.parse(stacked(batch, y)).is_not_null(), batch)
    uses, second = Counter(names := as_row(batch[:, key].to_list())), y[:2][-1]
    sample = zip(*(header.columns[j][:200] for j in [key, *y[:: 1 + len(y) // 9]]), strict=True)
    known = list({name for name, *cells in sample if sum(map(is_number, cells)) > 1})
    totals = np.array([bool(TOTAL_NAME.fullmatch(name)) for name in names])
    totals &= len(header.columns[key]) > 1 and not plan.flags.where
    if plan.typed:
        return ((count > 0) | (np.array(names) != "") | (not plan.layout.by)) & ~totals
    headed = batch[:, second].is_in([x for row in header.rows for x in row[second:][:1]])
    headed |= batch[:, 0].is_in(header.corners)
    commented = np.array([bool(COMMENT.match(name)) for name in names]) & (count < 2)
    plain = [bool(name) and not TIME_NAMES[0].match(name) for name in names]
    is_data = (count > 1) & plain & ~headed.fill_null(False).to_numpy()
    families, in_blocks = set(map(family, known)), uses[header.columns[key][0]] > 1
    used = np.flatnonzero((written(batch, [key, *y]) > 0) & ~commented).tolist()
    for i, below in reversed([x for x in pairwise(used + used[-1:]) if not is_data[x[0]]]):
        row, name, adjoins = as_row(batch.row(i)), names[i], i == 0 or count[i - 1] > 1
        filled, alike = [row[j] for j in y if row[j]], family(name) in families
        found = sum(bool(is_number(cell) or is_flagged(cell)) for cell in filled)
        if (numbered := in_series(name, known)) or heads_a_table(plan, row):
            is_data[i] = numbered and not header.is_again(row)
        elif not filled:  # The names of curves come again in each block, and titles do not.
            among_them = is_data[below] and not all("9" in x for x in families)
            is_data[i] = (alike or among_them) and not (in_blocks and uses[name] == 1)
        elif filled == [row[y[0]]] and len(y) > 3:  # as in a setting, or a title with a space
            is_data[i] = adjoins and alike and not header.spaced
        else:
            marked = all(is_no_reading(x) or x in plan.flags.missing for x in filled)
            likely = (adjoins and (alike or found)) or (marked and (adjoins or alike))
            is_data[i] = likely or found > 1 or (marked and len(filled) == len(y))
    return is_data & ~totals


def _counted_rows(plan: Plan, batch: pl.DataFrame) -> np.ndarray:
    """Without times, a row keeps its place in the count even if its values are missing."""
    numbers, cells = plan.numbers, stacked(batch, y := plan.layout.y)
    is_data = per_row(numbers.parse(cells).is_not_null(), batch) > 0
    is_data |= per_row(numbers.is_missing(cells), batch) == len(y)
    filled = written(batch) > 0
    steps = np.diff(np.flatnonzero(np.logical_and.accumulate(is_data) & filled))
    if steps.min(initial=2) == 1 < steps.max(initial=0):
        cause = f"There are no times, and {np.sum(steps - 1)} empty line(s) among the rows."
        raise InputError(f"{cause} Write NA in those that are missing readings, and remove others.")
    return is_data & filled


def data_rows(plan: Plan, batch: pl.DataFrame, lines: np.ndarray) -> RowsAndTimes:
    layout, no_times = plan.layout, batch.to_series(0).clear(len(lines))
    if layout.kind == "rows":  # A name that comes again starts again, as if t had gone back.
        return _curve_rows(plan, batch), no_times, -1.0 * lines
    if not layout.t:
        return lines > 0 if plan.typed else _counted_rows(plan, batch), no_times, 0.0 * lines
    own = [pl.nth(j).cast(pl.String).replace("", None) for j in layout.own_times]
    # The first of several traces may be the first to end.
    labels = batch.select(pl.coalesce(own)).to_series() if own else time_cells(batch, layout.t)
    is_data = ~np.isnan(t := plan.times.parse(labels, plan.numbers).to_numpy())
    if layout.by and plan.header.spaced:  # A title such as `Plate 2` has a name and a number too.
        is_data &= written(batch, layout.y[:1]) > 0
    # A last line such as `rows,120` has a number where t is, a name of its own and no y.
    for i in np.flatnonzero(is_data)[:-6:-1].tolist() if layout.by and not plan.typed else ():
        key = batch.to_series(layout.by[0])
        if batch[i, layout.y[0]] or not i or key.eq_missing(key[i]).sum() > 1:
            break
        known = () if plan.header.whole else plan.columns.cells[layout.by[0]]
        is_data[i] = family(key[i] or "") in map(family, known)  # Its curve may go on below.
    return is_data, labels, t
