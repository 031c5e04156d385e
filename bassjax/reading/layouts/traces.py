"""Traces that lie side by side, each with its own column of times."""

import re

import numpy as np

from bassjax.reading.headers.naming import SEPARATOR
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import cell_at


def _unnumbered(name: str) -> str:
    return re.sub(r"[ _.]?\d+$", "", name).lower()


def traces(columns: Columns, flags: ReadFlags, free: list[int]) -> dict[int, int]:
    """Each column of values with its column of times, if the header repeats in equal groups that
    each start with times. They are then named for what stands above their group."""
    used = [j for j in free if any(columns.cells[j])]
    if flags.t or flags.y or flags.by or flags.layout or flags.interval or flags.covariates:
        return {}
    if any(flags.companions.values()) or len(used) < 4 or columns.text & set(used):
        return {}
    for k, row in enumerate(columns.header.rows):
        name = _unnumbered(cell_at(row, used[0]))
        starts = [i for i, j in enumerate(used) if _unnumbered(cell_at(row, j)) == name]
        size = len(used) // len(starts)
        if size < 2 or starts != list(range(0, len(used), size)) or len(starts) < 2:
            continue
        ordered = all(evidence.direction_of(np.diff(columns.values(used[i]))) for i in starts)
        if not (name and (column_names.is_time(name) or ordered)):
            continue
        found = {j: used[i - i % size] for i, j in enumerate(used) if i % size}
        above = columns.header.rows[k - 1] if k else []
        for j, t in found.items():
            title, own = cell_at(above, j) or cell_at(above, t), cell_at(row, j)
            columns.names[t] = cell_at(row, t)
            columns.names[j] = (
                title if title and size == 2 else SEPARATOR.join(filter(None, [title, own]))
            )
        return found
    return {}
