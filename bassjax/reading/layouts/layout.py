"""Which columns hold what: one column per curve, one row per curve, or a long table."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from bassjax.reading.instructions import LayoutName, ReadFlags, Unclear, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.curve_columns import Grouping, find_curve_columns
from bassjax.reading.layouts.pooling import pooling_doubts
from bassjax.reading.layouts.row_wise import check_one_series_across, is_row_wise, time_headers
from bassjax.reading.layouts.time_columns import Parts, find_time, stated_parts, time_cells
from bassjax.reading.layouts.traces import traces
from bassjax.reading.layouts.value_columns import not_readings
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import is_value
from bassjax.reading.notation.time_formats import MONTHS, date_orders, detect_time_format
from bassjax.support.limits import InputError

_PLATE_SHAPED = (
    "This is laid out as a plate, with a block of wells for each reading, which bassjax does not "
    "read. Export a table with a column or a row for each well."
)


@dataclass
class Layout:
    """Columns by number. Without `t`, the times are counted, or are `across` the header."""

    kind: LayoutName
    t: Parts = field(default_factory=dict)
    y: list[int] = field(default_factory=list)
    by: list[int] = field(default_factory=list)
    precision: list[int] = field(default_factory=list)  # one for all of y, or one for each
    covariates: list[int] = field(default_factory=list)
    categories: list[int] = field(default_factory=list)  # among those
    left_out: dict[int, str] = field(default_factory=dict)  # with the reason
    labels: list[int] = field(default_factory=list)  # if they prove constant within each curve
    own_times: list[int] = field(default_factory=list)  # for each of y, if they have no t in common
    across: bool = False
    replicated: bool = False  # times are whole, and what follows their point numbers replicates
    direction: int = 1  # of t in a curve's rows; 0 if they are in no order
    doubts: list[str] = field(default_factory=list)
    watched: list[int] = field(default_factory=list)  # constant so far, but may yet name curves


def _rows_layout(columns: Columns, flags: ReadFlags, free: list[int], by: list[int]) -> Layout:
    if flags.t or flags.covariates or any(flags.companions.values()):
        other = flag("covariates" if flags.covariates else flags.companion)
        raise InputError(f"With one row per curve, {flag('t')} and {other} have no column.")
    across = any(columns.names) and flags.interval is None
    y = columns.find("y", flags.y) or time_headers(columns, free)
    if not across and not y:
        y = [
            j
            for j in free
            if j not in columns.text and not column_names.ID_NAME.fullmatch(columns.names[j])
        ]
        y = [j for j in range(y[0], y[-1] + 1) if j in y or j not in columns.present] if y else y
        free = free + y
    if not y:
        raise Unclear(
            f"The header holds no times, but {columns.listed(free)}.",
            {"the readings are at even times": {"interval": "1"}},
        )
    rest = [j for j in free if j not in y and not is_value(columns.names[j])]
    texts, height = [j for j in rest if j in columns.text], len(columns.cells[y[0]])
    unique = [
        j
        for j in texts + rest
        if columns.groups(j) == columns.groups(*(texts or rest)) and any(columns.cells[j])
    ]
    names = columns.cells[texts[0]] if texts else []
    if columns.header.spaced and not by and any(a == b for a, b in pairwise(names)):
        cause = f"Rows begin with the same word, {names[0]!r}, so their names may hold spaces."
        raise columns.asking(cause)
    by = by or unique[:1] or texts or [j for j in rest if any(columns.cells[j])]
    if flags.layout is None and len(by) == 1 and height > 1:
        letters = "".join(columns.cells[by[0]][:4])
        numbered = [columns.names[j] for j in y] == [str(k + 1) for k in range(len(y))]
        if numbered and len(y) in (3, 4, 6, 8, 12, 24, 48) and "ABCD".startswith(letters):
            raise InputError(_PLATE_SHAPED)
    if across and not flags.y:
        check_one_series_across(columns, y)
    left_out = {j: "not a time" for j in rest if j not in by and any(columns.cells[j])}
    doubts = [
        f"the values under {columns.label(j)} are left out: that header is not a time"
        for j in left_out
        if j > y[0] and j not in columns.text
    ]
    y = [j for j in y if j in free]
    layout = Layout("rows", y=y, by=by, left_out=left_out, across=across, doubts=doubts)
    layout.labels = list(left_out)
    if across and evidence.counts_replicates([columns.names[j] for j in y]):
        layout.replicated = True
        doubts.append(f"in {columns.label(y[1])}, what follows the point is taken for a replicate")
    return layout


def sample_times(columns: Columns, t: Parts) -> pl.Series:
    if "t" in t:
        return pl.Series(columns.cells[t["t"]])
    frame = pl.DataFrame({str(k): columns.cells[j] for k, j in enumerate(t.values())})
    return time_cells(frame, {part: k for k, part in enumerate(t)}).fill_null("")


def _rough_times(columns: Columns, t: Parts) -> np.ndarray:
    """Times that are good enough to show their order, with NaN where a row has none."""
    if not t:
        return np.arange(len(columns.cells[0]), dtype=float)
    cells = sample_times(columns, t)
    times = detect_time_format(
        list(filter(None, cells[:99].to_list())), columns.listed([*t.values()])
    )
    if times.kind == "date":
        times = replace(times, order=date_orders(cells)[0])
    return times.parse(cells, columns.numbers).to_numpy()


def _refuse_plate_blocks(cells: list[str]) -> None:
    gaps = np.diff(np.flatnonzero(list(map(bool, cells))), append=len(cells))
    if len(gaps) > 1 and gaps.min() > 1 and len(set(gaps[:-1])) == 1:
        raise InputError(f"Only one row in {gaps[0]} has a time. {_PLATE_SHAPED}")


def _settle_months(columns: Columns, layout: Layout, flags: ReadFlags, t: np.ndarray) -> None:
    named = [j for j in layout.y if columns.names[j][:3].lower() in MONTHS]
    months = named if [columns.names[j][:3].lower() for j in named] == MONTHS else []
    if not flags.join_months:
        if months:
            layout.doubts.append(f"each month is a curve: {flag('join_months')} makes one")
    elif len(months := months or layout.y[:12]) < 12 or np.any((t % 1 > 0) | (t < 100)):
        raise InputError(f"{flag('join_months')} needs a column of years, and twelve of values.")
    else:
        layout.left_out |= {j: "not a month" for j in layout.y if j not in months}
        layout.y = months


def _check_times_vary(grouping: Grouping, t: Parts, spare: list[int], has_y: bool) -> None:
    """A column of one or two values is no t, if another could be."""
    columns, few_times = grouping.columns, len(set(grouping.t.tolist())) < 3 < grouping.height / 2
    others = [j for j in spare if few_times and j not in columns.words and columns.groups(j) > 3]
    if len(others) > (not has_y):
        raise columns.asking(f"{columns.listed([*t.values()])} has only one or two times.")


def detect_layout(columns: Columns, flags: ReadFlags, filters: list[int]) -> Layout:
    """`filters` are the columns by which rows are chosen."""
    by, excluded = columns.find("by", flags.by), set(columns.find("exclude", flags.exclude))
    free = [j for j in columns.present if j not in excluded and j not in by]
    if {"1", "2", "3"} <= set(columns.names) and not flags.t:
        _refuse_plate_blocks(columns.cells[columns.present[0]])
    if flags.layout == "rows" or (
        not (flags.layout or flags.t or flags.join_months) and is_row_wise(columns, free, by)
    ):
        return _rows_layout(columns, flags, free, by)

    if side_by_side := traces(columns, flags, free):
        y, own = list(side_by_side), list(side_by_side.values())
        return Layout("wide", {"t": own[0]}, y, own_times=own, direction=0)
    setting = flags.companion
    precision, y = columns.find(setting, flags.companions[setting]), columns.find("y", flags.y)
    covariates = columns.find("covariates", flags.covariates)
    free = [j for j in free if j not in precision + covariates]
    others = [j for j in free if j not in y and j not in columns.text]
    if flags.t or flags.interval is not None:
        t = stated_parts(columns, flags.t) if flags.t else {}
    elif y and len(others) < 2:
        t = {"t": others[0]} if others else {}
    else:
        t = find_time(columns, free)
    free = [j for j in free if j not in t.values()]
    y, times = [j for j in y if j in free], _rough_times(columns, t)
    chosen = set(y)
    grouping, spare = Grouping(columns, times), [j for j in free if j not in chosen]
    if t and not flags.t:
        _refuse_plate_blocks(columns.cells[max(t.values())])
        _check_times_vary(grouping, t, spare, bool(y))
    if not by and flags.layout != "wide":
        by = find_curve_columns(grouping, spare, flags.layout == "long")
    layout = Layout("long" if by else "wide", t, y, by, precision, covariates)
    layout.direction = grouping.direction(by)
    if not (columns.header.whole or flags.by or flags.layout == "wide"):
        layout.watched = [j for j in spare if j not in by and grouping.is_constant_name(j)]
    if not flags.y:
        rest = [j for j in free if j not in by]
        layout.left_out = not_readings(columns, rest, by, filters, times)
        layout.y = [j for j in rest if j not in layout.left_out]
    if not flags.y and [j for j in layout.y if not columns.names[j]] == layout.y[1:][-1:] != []:
        layout.doubts.append("the last column has no name, so the names may be out of place")
    _settle_months(columns, layout, flags, times)
    layout.labels = [j for j in spare if j not in by + layout.y] if by else []
    if not layout.y:
        raise InputError(
            f"No column of values is left among {columns.listed(columns.present)}. Name one with "
            f"{flag('y')}."
        )
    if len(precision) not in (0, 1, len(layout.y)):
        raise InputError(
            f"{flag(setting)} matches {len(precision)} columns. It needs one, or one for each of "
            f"the {len(layout.y)} of y."
        )
    unused = [j for j in spare if j not in by + layout.y + filters]
    stated = bool(flags.by) or flags.layout == "wide"
    layout.doubts += pooling_doubts(grouping, by, layout.y, unused, stated)
    return layout
