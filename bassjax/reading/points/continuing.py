"""Whether what follows a table's last row is more of the same table."""

import numpy as np
import polars as pl

from bassjax.reading.files.delimited import TextTable, Window
from bassjax.reading.headers.header import corners_of
from bassjax.reading.headers.naming import SEPARATOR
from bassjax.reading.instructions import QUOTE_NAMES, ReadFlags, Unclear
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.layouts.time_columns import time_cells
from bassjax.reading.notation.cells import (
    cell_at,
    in_series,
    is_comment,
    is_text,
    is_value,
    reach,
    tidy,
)
from bassjax.reading.notation.column_names import time_rank
from bassjax.reading.notation.time_formats import kind_of
from bassjax.reading.points.blocks import Block
from bassjax.support.limits import InputError


def no_time(window: Window, i: int) -> Unclear:
    i = next((k for k in range(i, len(window.rows)) if any(window.rows[k])), i)
    line, text = window.first + i + 1, next(filter(None, window.rows[i]), "")
    return Unclear(
        f"In line {line} ({text[:40]!r}) there is no time like the others, yet more data follows. "
        "Mend it, or leave a part out.",
        {"what is above it": {"last_line": line - 1}, "what is below": {"first_line": line + 1}},
    )


def _check_none_pushed_on(block: Block, window: Window) -> None:
    """Between spaces, rows whose name has more words than the others' look like titles."""
    names, layout = block.plan.header.names, block.plan.layout
    rows = [(i, x) for i, x in enumerate(window.rows) if any(x) and not is_comment(x)][:2]
    if not (block.plan.header.spaced and layout.t and len(rows) == 2):
        return
    (i, first), (_, second) = rows
    extra = len(first) - len(names)
    if extra > 0 and len(second) == len(first) and first[: extra + 1] == second[: extra + 1]:
        raise InputError(
            f"Line {window.first + i + 1} has more cells than the rows above. {QUOTE_NAMES}"
        )


def first_row_like(block: Block, window: Window) -> int | None:
    """Where rows of the same table go on after some lines, with no header of their own."""
    layout, header, stray = block.plan.layout, block.plan.header, None
    _check_none_pushed_on(block, window)
    corners = corners_of(header.rows)
    corners |= {corner.split()[0] for corner in corners if header.spaced}
    labels = [name.split(SEPARATOR)[0] for name in block.names[:400]] if layout.by else []
    for i, row in enumerate(window.rows):
        if not any(row) or is_comment(row):
            continue
        cells = [cell_at(row, j) for j in layout.y]
        values, label = sum(map(is_value, cells)), cell_at(row, (layout.by or [0])[0])
        titled = header.spaced and len(row) != len(header.names)
        if row[0] in corners or (2 * sum(map(is_text, cells)) > len(cells) and not titled):
            return None
        below = window.rows[i + 1] if i + 1 < len(window.rows) else []
        heads_other = 1 < reach(row) == reach(below) != len(header.names)
        if heads_other and all(map(is_text, row[: reach(row)])) and any(map(is_value, below)):
            return None
        known = label in labels or in_series(label, labels)
        if layout.kind == "rows":
            heads = time_rank(label) is not None or cells[:4] == [
                header.names[j] for j in layout.y[:4]
            ]
            if values > 1 and (heads or (labels and not label)) and not known:
                return None
            if known or (values > 1 and (label or not labels)):
                return i
            continue
        times = [kind_of(cell_at(row, j)) for j in layout.t.values()]
        kinds = (
            [block.plan.times.kind],
            [kind_of(header.columns[min(layout.t.values(), default=0)][0])],
        )
        timed = times in kinds if len(times) == 1 else any(times) or not times
        if timed and (any(cells) or (known and not titled)) and not (titled and not layout.t):
            if stray is not None:
                raise no_time(window, stray)
            return i
        if values and not titled and stray is None and len(layout.y) < 3 * values:
            stray = i
    return None


def continues(
    table: TextTable, plan: Plan, previous: Block, headed: bool, flags: ReadFlags
) -> bool:
    """Whether this table adds points, or rows, to the curves of the one before."""
    layout, header, old = plan.layout, plan.header, previous.plan
    used = [*layout.t.values(), *layout.y, *layout.by]
    renamed = any(cell_at(header.names, j) != cell_at(old.header.names, j) for j in used)
    if renamed or (layout.y, layout.by) != (old.layout.y, old.layout.by):
        return False
    if flags.join_blocks:
        return True
    row = next(filter(any, table.window(header.start).rows))
    first = [cell_at(row, j) for j in range(len(header.names))]
    key = tuple(tidy(first[j]) for j in layout.by)
    titled = header.titles[:1] not in ([], previous.titles[:1])
    if layout.kind == "rows":
        return SEPARATOR.join(key) not in previous.names and not (titled and headed)
    if not layout.t:
        return not (titled or headed)
    if key not in previous.groups:
        return True
    cell = time_cells(pl.DataFrame({str(j): [x] for j, x in enumerate(first)}), layout.t)
    step = (
        plan.times.parse(cell, plan.numbers).to_numpy()
        - previous.time[np.array([previous.groups[key]])]
    )
    restarts = step[0] * (layout.direction or bool(layout.by)) <= 0 and flags.clock != "time-of-day"
    return not (
        restarts or (titled and layout.kind == "wide" and (headed or previous.plan.header.titled))
    )
