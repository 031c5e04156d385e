"""Whether a table has a row for each curve, and what its columns then hold."""

import re
from itertools import pairwise
from string import ascii_uppercase

from bassjax.reading.instructions import QUOTE_NAMES, ReadFlags, Unclear, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.layout import PLATE_SHAPED, Layout, refuse_plate_blocks
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import cell_at, is_value
from bassjax.reading.notation.time_formats import PREFIXED
from bassjax.support.limits import InputError

_PLATE_HEADERS = [[str(k + 1) for k in range(width)] for width in (3, 4, 6, 8, 12, 24, 48)]


def _time_headers(columns: Columns, free: list[int]) -> list[int]:
    """The columns whose names are times."""
    times = [j for j in free if is_value(columns.names[j])]
    prefixed = {j: match[1] for j in free if (match := re.match(PREFIXED, columns.names[j]))}
    return times or (list(prefixed) if len(set(prefixed.values())) == 1 else [])


def _is_unheaded_row_wise(columns: Columns, free: list[int], by: list[int]) -> bool:
    """Rows that each have a name of their own, and then values."""
    valued, labels = [j for j in free if j not in columns.text], by or sorted(columns.text)
    if not labels or len(valued) < 4 or labels[0] > valued[0]:
        return False
    first, *others = (columns.cells[j] for j in valued)
    timed = len(first) > 3 and evidence.stands_apart(first, others, columns.numbers)
    if timed and (columns.header.spaced or columns.groups(*labels) == len(first)):
        cause = f"Each row has a name, yet {columns.label(valued[0])} looks like times."
        raise columns.asking(cause, {"each row is a curve": {"layout": "rows", "interval": "1"}})
    return not timed


def is_row_wise(columns: Columns, free: list[int], by: list[int]) -> bool:
    if {"1", "2", "3"} <= set(columns.names):
        refuse_plate_blocks(columns.cells[columns.present[0]])
    if not any(columns.names):
        return _is_unheaded_row_wise(columns, free, by)
    times = _time_headers(columns, free)
    others = sorted(set(free) - set(times))
    if columns.header.holds_times or len(times) < 4 or len(others) >= len(times):
        return columns.header.holds_times
    valued = [j for j in others if j not in columns.text]
    named = by + [j for j in others if j in columns.text or columns.is_id(j)]
    if any(column_names.is_time(columns.names[j]) for j in valued):
        return False
    if not is_value(columns.names[times[0]]):
        return columns.groups(*named) == columns.height and set(valued) <= set(named)
    if named or not valued:
        return True
    across = evidence.values_of([columns.names[j] for j in times], columns.numbers)
    down = columns.values(valued[0])
    if evidence.is_monotonic(across, strictly=True) != evidence.is_monotonic(down):
        return not evidence.is_monotonic(down)
    if evidence.is_counting(across) != evidence.is_counting(down) and not columns.names[valued[0]]:
        return evidence.is_counting(down)
    raise Unclear(
        "Both the header and the first column could hold the times.",
        {"each column is a curve": {"layout": "wide"}, "each row is a curve": {"layout": "rows"}},
    )


def _check_one_series_across(columns: Columns, y: list[int]) -> None:
    """The times must not restart where another row of the header changes."""
    t = evidence.values_of([columns.names[j] for j in y], columns.numbers)
    for row in () if evidence.is_monotonic(t, strictly=True) else columns.header.rows:
        title = ""  # A merged cell leaves blanks to its right.
        merged = {j: (title := cell_at(row, j) or title) for j in y}
        names = dict.fromkeys(merged.values())
        if 1 < len(names) <= len(y) / 3 and not any(map(is_value, names)):
            each = {repr(x): {"y": columns.spell([j for j in y if merged[j] == x])} for x in names}
            raise Unclear("The times in the header start again for each measure.", each)


def rows_layout(columns: Columns, flags: ReadFlags, free: list[int], by: list[int]) -> Layout:
    if flags.t or flags.covariates or any(flags.companions.values()):
        other = flag("covariates" if flags.covariates else flags.companion)
        raise InputError(f"With one row per curve, {flag('t')} and {other} have no column.")
    across = any(columns.names) and flags.interval is None
    y = [j for j in columns.find("y", flags.y) or _time_headers(columns, free) if j in free]
    valued = [j for j in free if j not in columns.text and not columns.is_id(j)]
    if valued and not (y or flags.y or across):  # An empty column among them is a missing reading.
        y = sorted(set(valued) | set(range(valued[0], valued[-1])) - set(columns.present))
    if not y:
        even = {"the readings are at even times": {"interval": "1"}}
        untimed = Unclear(f"The header holds no times, but {columns.listed(free)}.", even)
        raise columns.asking("No column of values is left.") if flags.y else untimed
    rest = [j for j in sorted(set(free) - set(y)) if any(columns.cells[j])]
    rest = [j for j in rest if not is_value(columns.names[j])]
    texts = [j for j in rest if j in columns.text]
    words = columns.cells[texts[0]] if texts and columns.header.spaced and not by else []
    if any(a == b for a, b in pairwise(words)):
        raise columns.asking(f"Rows begin with the same word. {QUOTE_NAMES}")
    unique = [j for j in texts + rest if columns.groups(j) == columns.groups(*(texts or rest))]
    by, times = by or unique[:1] or texts or rest, [columns.names[j] for j in y]
    lettered = len(by) == 1 and "".join(columns.cells[by[0]][:3]) in ascii_uppercase
    numbered = [name.lstrip("0") for name in times] in _PLATE_HEADERS
    if lettered and numbered and columns.height > 1 and not flags.layout:
        raise InputError(PLATE_SHAPED)
    if across and not flags.y:
        _check_one_series_across(columns, y)
    left_out = {j: "not a time" for j in rest if j not in by}
    layout = Layout("rows", y=y, by=by, left_out=left_out, labels=list(left_out), across=across)
    layout.replicated = across and evidence.counts_replicates(times)
    if layout.replicated:
        layout.doubts.append(f"in {times[1]!r}, what follows the point is taken for a replicate")
    return layout
