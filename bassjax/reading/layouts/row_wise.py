"""Whether a table has a row for each curve."""

import re

from bassjax.reading.instructions import Unclear
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import cell_at, is_value
from bassjax.reading.notation.time_formats import PREFIXED


def time_headers(columns: Columns, free: list[int]) -> list[int]:
    """The columns whose names are times."""
    times = [j for j in free if is_value(columns.names[j])]
    prefixed = {j: match[1] for j in free if (match := re.match(PREFIXED, columns.names[j]))}
    return times or (list(prefixed) if len(set(prefixed.values())) == 1 else [])


def _is_unheaded_row_wise(columns: Columns, free: list[int], by: list[int]) -> bool:
    """Rows that each have a name of their own, and then values."""
    valued, labels = [j for j in free if j not in columns.text], by or sorted(columns.text)
    if not labels or len(valued) < 4 or labels[0] > valued[0]:
        return False
    first, others = columns.cells[valued[0]], [columns.cells[j] for j in valued[1:]]
    numbered = all(map(str.isdecimal, first)) and columns.groups(labels[0]) == 1
    if columns.header.spaced and numbered and labels[0] + 1 == valued[0]:
        return True  # as `Sample 1` is
    if len(first) > 3 and evidence.stands_apart(first, list(others), columns.numbers):
        if columns.groups(*labels) < len(first):
            return False
        raise columns.asking(
            f"Each row has a name, yet {columns.label(valued[0])} looks like times.",
            {"each row is a curve": {"layout": "rows", "interval": "1"}},
        )
    return True


def is_row_wise(columns: Columns, free: list[int], by: list[int]) -> bool:
    if not any(columns.names):
        return _is_unheaded_row_wise(columns, free, by)
    times = time_headers(columns, free)
    others = [j for j in free if j not in times]
    if columns.header.holds_times or len(times) < 4 or len(others) >= len(times):
        return columns.header.holds_times
    valued = [j for j in others if j not in columns.text]
    timed = [j for j in valued if column_names.is_time(columns.names[j])]
    named = by + [
        j for j in others if j in columns.text or column_names.ID_NAME.fullmatch(columns.names[j])
    ]
    if timed or not is_value(columns.names[times[0]]):
        own_rows = bool(named) and columns.groups(*named) == len(columns.cells[named[0]])
        return not timed and own_rows and set(valued) <= set(named)
    across = evidence.values_of([columns.names[j] for j in times], columns.numbers)
    if named or not valued:
        return True
    down = columns.values(valued[0])
    if evidence.is_monotonic(across, strictly=True) != evidence.is_monotonic(down):
        return not evidence.is_monotonic(down)
    if evidence.is_counting(across) != evidence.is_counting(down) and not columns.names[valued[0]]:
        return evidence.is_counting(down)
    raise Unclear(
        "Both the header and the first column could hold the times.",
        {"each column is a curve": {"layout": "wide"}, "each row is a curve": {"layout": "rows"}},
    )


def check_one_series_across(columns: Columns, y: list[int]) -> None:
    """The times must not restart where another row of the header changes."""
    t = evidence.values_of([columns.names[j] for j in y], columns.numbers)
    if len(t) != len(y) or evidence.is_monotonic(t, strictly=True):
        return
    for row in columns.header.rows:
        parts: dict[str, list[int]] = {}
        name = ""
        for j in y:
            parts.setdefault(name := cell_at(row, j) or name, []).append(j)
        if 1 < len(parts) <= len(y) / 3 and not any(map(is_value, parts)):
            raise Unclear(
                "The times in the header start again for each measure.",
                {repr(name): {"y": columns.spell(places)} for name, places in parts.items()},
            )
