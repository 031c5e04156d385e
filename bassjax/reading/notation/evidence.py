"""Whether some cells look like times, and unlike the readings beside them."""

import re
from collections import defaultdict

import numpy as np
import polars as pl

from bassjax.reading.notation.cells import Row, is_value
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import kind_of, rough_format


def values_of(cells: Row, numbers: Numbers) -> np.ndarray:
    """The values of the cells that hold one."""
    if not (known := list(filter(kind_of, cells))):
        return np.empty(0)
    return rough_format(known).parse(pl.Series(known), numbers).drop_nulls().to_numpy()


def is_counting(values: np.ndarray, from_anywhere: bool = False) -> bool:
    steady = len(values) > 2 and bool(np.all(np.diff(values) == 1))
    return steady and (from_anywhere or values[0] in (0, 1))


def counts_replicates(names: Row) -> bool:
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
    paces = (x for x in (steps, np.diff(np.log(values[values > 0]))) if len(x) > 2)
    return any(np.mean(abs(x - np.median(x)) < tolerance * abs(np.median(x))) > 0.6 for x in paces)


def is_timed(cells: Row) -> bool:
    """Whether the cells are written as dates or clock times."""
    return bool({kind_of(cell) for cell in cells[:5]} & {"date", "clock"})


def _decimals(cells: Row) -> int:
    matches = (re.search(r"[.,](\d*?)0*(?:\D|$)", cell) for cell in cells[:200])
    return max((len(match[1]) for match in matches if match), default=0)


def stands_apart(cells: Row, others: list[Row], numbers: Numbers) -> bool:
    """Whether these are written or spaced as times are, while the other rows or columns are not."""
    others = [kept for other in others[:8] if len(kept := list(filter(is_value, other))) > 1]
    cells = list(filter(is_value, cells))
    if kind_of(cells[-1]) not in {kind_of(other[-1]) for other in others}:
        return True
    values = values_of(cells, numbers)
    if is_scheduled(values):
        rest = [values_of(other, numbers) for other in others]
        tolerances = (x for x in (0.02, 1e-6) if is_scheduled(values, x))
        return any(2 * sum(is_scheduled(y, x) for y in rest) <= len(rest) for x in tolerances)
    coarser = _decimals(cells) < min(map(_decimals, others))
    return coarser and values[0] == 0 and direction_of(np.diff(values)) > 0


def resembles(cells: Row, others: list[Row], numbers: Numbers) -> bool:
    """Whether these start and end about where some of the others do."""
    own, rest = values_of(cells, numbers), (values_of(other, numbers) for other in others[:8])
    apart = (np.abs(x[[0, -1]] - own[[0, -1]]).max() for x in rest if len(x) > 1)
    return min(apart, default=np.inf) < 0.3 * np.abs(own).max()
