"""Which columns hold no readings, where the flags do not say which do."""

import re

import numpy as np

from bassjax.data.times import SECONDS_IN
from bassjax.reading.instructions import flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.column_names import REMARK_NAME, WELL_NAME, time_rank


def _is_total(columns: Columns, j: int, valued: list[int]) -> bool:
    if len(valued) < 3 or not column_names.TOTAL_NAME.fullmatch(columns.names[j]):
        return False
    total, *rest = np.nan_to_num([columns.readings(k) for k in dict.fromkeys([j, *valued])])
    return np.allclose(total, np.sum(rest, axis=0), atol=0.01 * np.abs(total).max())


def _keeps_time(columns: Columns, j: int, t: np.ndarray) -> bool:
    """Whether it is t over again, as a clock, a coarser unit or a count of the readings. A reading
    may rise as steadily, so the name must say so too."""
    name, words = columns.names[j], re.findall(r"[^\W_]+", columns.names[j].lower())
    if time_rank(name) == 0:
        return bool(columns.direction(j))
    is_unit = time_rank(name) == 2 and words[0] in SECONDS_IN
    is_counter = bool(words) and column_names.COUNTER_NAME.fullmatch(name)
    if not (is_unit or is_counter or words[-1:] == ["date"]):
        return False
    values, in_order = columns.readings(j), np.argsort(t, kind="stable")
    values = values[in_order][np.isfinite(values + t)[in_order]]
    counts = evidence.is_counting(np.unique(values)) and np.ptp(values) + 1 == len(np.unique(t))
    return evidence.is_monotonic(values) and (counts or not is_counter)


def not_readings(columns: Columns, free: list[int], by: list[int], t: np.ndarray) -> dict[int, str]:
    """The columns that hold no readings, each with the reason."""
    valued = [j for j in free if j not in columns.words]
    has_wells = any(WELL_NAME.fullmatch(columns.names[j]) for j in valued)
    has_wells |= any(columns.names[j].lower().startswith("well") for j in by)

    def reason(j: int) -> str | None:
        name = columns.names[j]
        if j in columns.words:
            return "text" if j in columns.text else "a folder's name"
        if evidence.is_timed(columns.cells[j]):
            return "other times"
        if len(valued) == 1:
            return None
        if columns.is_index(j) or (columns.is_id(j) and evidence.is_counting(columns.values(j))):
            return "a row number"
        if _keeps_time(columns, j, t):
            return "other times"
        if by and columns.header.whole and not any(columns.cells[j]):
            return "empty"
        if (j in columns.filtered or REMARK_NAME.fullmatch(name)) and columns.groups(j) <= 10:
            return "a flag"
        if column_names.ERROR_NAME.fullmatch(name):
            return f"standard errors? use {flag('yerr')}"
        if has_wells and column_names.TEMPERATURE_NAME.match(name):
            return "a temperature"
        return "the others' total" if _is_total(columns, j, valued) else None

    left_out = {j: why for j in free if (why := reason(j))}
    rest = [j for j in free if j not in left_out]
    plain = [j for j in rest if columns.names[j].lower() in ("y", "value")]
    if by and len(plain) == 1:
        left_out |= {j: "not y" for j in rest if j not in plain}
    return left_out
