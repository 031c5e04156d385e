"""Whether some cells look like times, and unlike the readings beside them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from bassjax.reading.notation.cells import is_value
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import date_orders, detect_time_format, kind_of


def values_of(cells: Sequence[str], numbers: Numbers) -> np.ndarray:
    """The values of the cells that hold one. Dates are read so as to keep them in order."""
    known = [cell for cell in cells if is_value(cell)]
    if not known:
        return np.empty(0)
    times = detect_time_format(known[:50], "")
    if times.kind == "date":
        times = replace(times, order=date_orders(pl.Series(known))[0])
    return times.parse(pl.Series(known), numbers).drop_nulls().to_numpy()


def is_counting(values: np.ndarray, from_anywhere: bool = False) -> bool:
    return (
        len(values) > 2
        and (from_anywhere or values[0] in (0, 1))
        and bool(np.all(np.diff(values) == 1))
    )


def counts_replicates(names: Sequence[str]) -> bool:
    """Whether names run as 2.1, 2.2, 4.1, 4.2 do, or as R and pandas number those that repeat."""
    endings = defaultdict[str, list[str]](list)
    for whole, _, ending in (name.partition(".") for name in names):
        endings[whole].append(ending)
    first, *others = endings.values()
    counted = [list(map(str, range(1, len(first) + 1))), ["", *map(str, range(1, len(first)))]]
    return 1 < len(first) < 9 and first in counted and others.count(first) == len(others) > 1


def is_monotonic(values: np.ndarray, strictly: bool = False) -> bool:
    steps = np.sign(np.diff(values))
    return len(set(steps) - {0}) == 1 and not (strictly and 0 in steps)


def direction_of(steps: np.ndarray) -> int:
    """1 or -1 if most steps go that way, as they do within each of several curves; or else 0."""
    signs = np.sign(steps[np.abs(steps) > 0])
    return int(np.sign(signs.mean())) if len(signs) and abs(signs.mean()) >= 0.5 else 0


def is_scheduled(values: np.ndarray, tolerance: float = 0.02) -> bool:
    """Whether most steps, or most ratios, are equal, as readings' hardly ever are."""
    steps = np.diff(values)
    if len(values) < 4 or not direction_of(steps):
        return False
    with np.errstate(all="ignore"):
        return any(
            np.mean(np.abs(x / np.median(x) - 1) < tolerance) > 0.6
            for x in (steps, np.diff(np.log(values[values > 0])))
            if len(x) > 2
        )


def is_timed(cells: Sequence[str]) -> bool:
    """Whether the cells are written as dates or clock times."""
    return bool({kind_of(cell) for cell in cells[:5]} & {"date", "clock"})


def _decimals(cells: Sequence[str]) -> int:
    matches = (re.search(r"[.,](\d*?)0*(?:\D|$)", cell) for cell in cells[:200])
    return max((len(match[1]) for match in matches if match), default=0)


def stands_apart(cells: Sequence[str], others: list[Sequence[str]], numbers: Numbers) -> bool:
    """Whether these are written or spaced as times are, while the other rows or columns are not."""
    others = [kept for other in others[:8] if len(kept := list(filter(is_value, other))) > 1]
    cells = list(filter(is_value, cells))
    if kind_of(cells[-1]) not in {kind_of(other[-1]) for other in others}:
        return True
    values = values_of(cells, numbers)
    if is_scheduled(values):
        rest = [values_of(other, numbers) for other in others]
        return any(
            is_scheduled(values, tolerance)
            and 2 * sum(is_scheduled(x, tolerance) for x in rest) <= len(rest)
            for tolerance in (0.02, 1e-6)
        )
    coarser = _decimals(cells) < min(map(_decimals, others))
    return coarser and values[0] == 0 and direction_of(np.diff(values)) > 0


def resembles(cells: Sequence[str], others: list[Sequence[str]], numbers: Numbers) -> bool:
    """Whether these start and end about where some of the others do."""
    its_values = values_of(cells, numbers)
    rest = [x for other in others[:8] if len(x := values_of(other, numbers)) > 1]
    return any(
        np.all(np.abs(x[[0, -1]] - its_values[[0, -1]]) < 0.3 * np.abs(its_values).max())
        for x in rest
    )
