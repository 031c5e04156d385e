"""Which of a body's first rows holds the times of the rows below it, if any does."""

import numpy as np

from bassjax.reading.headers.bodies import Body
from bassjax.reading.headers.header import is_units
from bassjax.reading.instructions import ReadFlags, Unclear
from bassjax.reading.notation import evidence
from bassjax.reading.notation.cells import Row, in_series, is_value
from bassjax.reading.notation.column_names import TIME_NAMES, heads_names, is_setting, time_rank
from bassjax.reading.notation.number_formats import Numbers, is_number

TALLEST = 10  # rows of a header
_UNNAMED = len(TIME_NAMES)  # the rank of a row that no name marks as the times


def times_in(body: Body, row: Row, numbers: Numbers) -> Row:
    """The row's cells over the values, if they are in an order that times could be in."""
    cells = list(filter(is_value, body.over_values(row)))
    ordered = len(cells) >= 4 and evidence.direction_of(np.diff(evidence.values_of(cells, numbers)))
    return cells if ordered else []


def _stands_apart(cells: Row, below: list[Row], numbers: Numbers) -> bool:
    if not (cells and evidence.stands_apart(cells, below, numbers)):
        return False
    # Readings can rise almost evenly by chance, but not exactly.
    exact = len(cells) > 6 and evidence.is_scheduled(evidence.values_of(cells, numbers), 1e-6)
    return exact or not all(map(is_number, cells)) or not evidence.resembles(cells, below, numbers)


def starts_with_times(body: Body, flags: ReadFlags, numbers: Numbers) -> bool:
    """Whether its first row holds nothing but times: over names, or else at equal steps."""
    first, *below = body.rows[:9]
    if body.labels or flags.layout:
        return body.labels[:1] == [0] and is_value(first[0]) and any(times_in(body, first, numbers))
    steps = np.diff(evidence.values_of(first, numbers))
    even = bool(below) and len(steps) > 5 and np.allclose(steps, steps[0])
    return even and _stands_apart(list(filter(is_value, first)), below, numbers)


def row_of_times(body: Body, flags: ReadFlags, numbers: Numbers, headed: bool) -> int | None:
    """A row of times is in order, and unlike the rows below it in its name or its values. Where
    there are other names for the columns, or few columns, only its name shows it."""
    named_only = headed or body.intrudes(body.rows[0]) or len(body.valued) < 4
    ranks, labels, doubted = dict[int, int](), list(map(body.label, body.rows[:200])), False
    for k, row in enumerate(body.rows[:-1][:TALLEST]):
        label, below = labels[k], list(map(body.over_values, body.rows[k + 1 : k + 9]))
        cycles = body.over_values(row)[:4] == ["1", "2", "3", "4"]  # They may bear a well's name.
        if (in_series(label, labels[k + 1 :]) and not cycles) or (k and label == labels[k + 1]):
            break
        cells, beside = times_in(body, row, numbers), (row[j] for j in body.labels if j < len(row))
        rank = min((x for x in map(time_rank, beside) if x is not None), default=None)
        heads = k == 0 and (not label or label != labels[1])
        # A curve may be called x or age, so such a name needs more evidence.
        apart, after_setting = _stands_apart(cells, below, numbers), is_setting(labels[k - 1])
        if cells and rank is not None and (rank == 0 or heads or apart):
            ranks.setdefault(labels.index(label), rank)
        elif named_only or (k and not after_setting) or label == labels[k + 1] != "":
            continue
        elif apart or (heads and heads_names(label)):
            ranks[k] = _UNNAMED
        elif heads and cells and flags.interval is None:
            doubted = not evidence.resembles(cells, below, numbers)
    best = [body.places[k] for k, rank in ranks.items() if rank == min(ranks.values())]
    readings: dict[str, dict[str, object]] = {}
    for i in best or body.places[:doubted]:
        lines = {"header_line": body.line(i), "first_line": body.line(max([i, *best])) + 1}
        readings[f"the times are in line {body.line(i)}"] = {"layout": "rows", **lines}
    if doubted and not best:
        lines = {"header_line": 0, "first_line": body.line(body.places[0])}
        readings["it is a curve like the others"] = {"layout": "rows", "interval": "1", **lines}
    if len(readings) > 1:
        raise Unclear("It is unclear which row holds the times, if any does.", readings)
    return best[0] if best else None


def after_settings(body: Body, i: int) -> int:
    """The first row of curves below a row of times."""
    rows = body.window.rows
    for j in [j for j in body.places if j > i][:-1]:
        if not any(x and is_setting(x) for x in rows[j][: body.valued[0]]):
            break
        i = j
    below = rows[i + 1] if i + 2 < len(rows) else []
    return i + 1 + (is_units(below) and body.intrudes(below))
