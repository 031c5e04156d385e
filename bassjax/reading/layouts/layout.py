"""What each column holds, where the curves run down the columns: in a wide table, or a long one."""

import re
from dataclasses import dataclass, field

import numpy as np

from bassjax.data.labels import SEPARATOR
from bassjax.reading.instructions import LayoutName, ReadFlags, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.curve_columns import Grouping, find_curve_columns
from bassjax.reading.layouts.pooling import pooling_doubts
from bassjax.reading.layouts.time_columns import Parts, find_time, stated_parts
from bassjax.reading.layouts.value_columns import not_readings
from bassjax.reading.notation import column_names
from bassjax.reading.notation.cells import cell_at
from bassjax.reading.notation.time_formats import MONTHS
from bassjax.support.limits import InputError

PLATE_SHAPED = (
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
    left_out: dict[int, str] = field(default_factory=dict)  # with the reason
    labels: list[int] = field(default_factory=list)  # if they prove constant within each curve
    own_times: list[int] = field(default_factory=list)  # for each of y, if they have no t in common
    across: bool = False
    replicated: bool = False  # times are whole, and what follows their point numbers replicates
    direction: int = 1  # of t in a curve's rows; 0 if they are in no order
    doubts: list[str] = field(default_factory=list)
    watched: list[int] = field(default_factory=list)  # constant so far, but may yet name curves


def refuse_plate_blocks(cells: list[str]) -> None:
    gaps = np.diff(np.flatnonzero(list(map(bool, cells))), append=len(cells))
    if len(gaps) > 1 and gaps.min() > 1 and len(set(gaps[:-1])) == 1:
        raise InputError(f"Only one row in {gaps[0]} has a time. {PLATE_SHAPED}")


def traces_layout(columns: Columns, free: list[int]) -> Layout | None:
    """Traces with their own times, if the header repeats in equal groups that each start with
    those. They are then named for what stands above their group."""
    used, rows = [j for j in free if any(columns.cells[j])], columns.header.rows
    for above, row in zip([[], *rows], rows, strict=False) if not columns.text & {*used} else ():
        names = [re.sub(r"[ _.]?\d+$", "", cell_at(row, j)).lower() for j in used]
        times = [j for j, name in zip(used, names, strict=True) if name == names[0] != ""]
        size = len(used) // max(len(times), 1)
        if len(times) < 2 or size < 2 or times != used[::size]:
            continue
        if column_names.is_time(names[0]) or all(map(columns.direction, times)):
            own = {j: times[i // size] for i, j in enumerate(used) if i % size}
            for j, t in own.items():
                parts = [x for x in (cell_at(above, j) or cell_at(above, t), cell_at(row, j)) if x]
                columns.names[t], columns.names[j] = row[t], SEPARATOR.join(parts[: size - 1])
            return Layout("wide", {"t": used[0]}, [*own], own_times=[*own.values()], direction=0)
    return None


def _settle_months(columns: Columns, layout: Layout, flags: ReadFlags, t: np.ndarray) -> None:
    named = [j for j in layout.y if columns.names[j][:3].lower() in MONTHS]
    months = named if [columns.names[j][:3].lower() for j in named] == MONTHS else []
    if flags.join_months:
        if len(months := months or layout.y[:12]) < 12 or np.any((t % 1 > 0) | (t < 100)):
            raise InputError(f"{flag('join_months')} needs a column of years, and 12 of values.")
        layout.left_out |= {j: "not a month" for j in layout.y if j not in months}
        layout.y = months
    elif months:
        layout.doubts.append(f"each month is a curve: {flag('join_months')} makes one")


def columns_layout(columns: Columns, flags: ReadFlags, free: list[int], by: list[int]) -> Layout:
    """`free` are the columns that are neither excluded nor among `by`."""
    setting, y = flags.companion, columns.find("y", flags.y)
    precision = columns.find(setting, flags.companions[setting])
    covariates = columns.find("covariates", flags.covariates)
    free, chosen = [j for j in free if j not in precision + covariates], set(y)
    others = [j for j in free if j not in chosen and j not in columns.text]
    if flags.t or flags.interval is not None:
        t = stated_parts(columns, flags.t) if flags.t else {}
    elif y and len(others) < 2:
        t = {"t": others[0]} if others else {}
    else:
        t = find_time(columns, free)
    y, grouping = [j for j in y if j in free and j not in t.values()], Grouping(columns, t)
    spare = [j for j in free if j not in chosen and j not in t.values()]
    if t and not flags.t:
        refuse_plate_blocks(columns.cells[max(t.values())])
        rich = (j for j in spare if j not in columns.words and columns.groups(j) > 3)
        if len(set(grouping.t.tolist())) < 3 < columns.height / 2 and len(list(rich)) > (not y):
            raise columns.asking(f"{columns.listed([*t.values()])} has only one or two times.")
    if not by and flags.layout != "wide":
        by = find_curve_columns(grouping, spare, flags.layout == "long")
    layout = Layout("long" if by else "wide", t, y, by, precision, covariates)
    layout.direction, spare = grouping.direction(by), [j for j in spare if j not in by]
    stated = bool(flags.by) or flags.layout == "wide"
    if not (columns.header.whole or stated):
        layout.watched = list(filter(grouping.is_constant_name, spare))
    if not flags.y:
        layout.left_out = not_readings(columns, spare, by, grouping.t)
        layout.y = [j for j in spare if j not in layout.left_out]
        if [j for j in layout.y if not columns.names[j]] == layout.y[1:][-1:] != []:
            layout.doubts.append("the last column has no name, so the names may be out of place")
    _settle_months(columns, layout, flags, grouping.t)
    if not layout.y:
        raise columns.asking("No column of values is left.")
    if len(precision) not in (0, 1, len(layout.y)):
        needed = f"It needs one, or one for each of the {len(layout.y)} of y."
        raise InputError(f"{flag(setting)} matches {len(precision)} columns. {needed}")
    unused = sorted(set(spare) - set(layout.y))
    layout.labels, unused = unused if by else [], [j for j in unused if j not in columns.filtered]
    layout.doubts += pooling_doubts(grouping, by, layout.y, unused, stated)
    return layout
