"""Which columns tell a long table's curves apart."""

import re

import numpy as np
import polars as pl

from bassjax.reading.layouts.columns import Columns
from bassjax.reading.layouts.time_columns import Parts, sample_times
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.number_formats import MISSING
from bassjax.reading.notation.time_formats import MONTHS, rough_format

_CALENDAR_WORD = re.compile(f"(?i)(mon|tue|wed|thu|fri|sat|sun|{'|'.join(MONTHS)})[a-z]{{0,6}}")


class Grouping:
    """What splitting the sample's rows by some columns does to the order of their times."""

    def __init__(self, columns: Columns, parts: Parts) -> None:
        self.columns, self.height = columns, columns.height
        self.t = np.arange(self.height, dtype=float)  # good enough to show the order, or NaN
        if cells := parts and sample_times(columns, parts):
            times = rough_format(list(filter(None, cells)), columns.listed([*parts.values()]))
            self.t = times.parse(pl.Series(cells), columns.numbers).to_numpy()
        self._timed = np.flatnonzero(~np.isnan(self.t))

    def numbers(self, by: list[int]) -> np.ndarray:
        """Each row's curve."""
        seen: dict[tuple[str, ...], int] = {}
        keys = zip([""] * self.height, *(self.columns.cells[j] for j in by), strict=True)
        return np.array([seen.setdefault(key, len(seen)) for key in keys])

    def points(self, by: list[int]) -> int:
        """The number of different times in each curve, summed over the curves."""
        return len(np.unique((self.numbers(by) + 1j * self.t)[self._timed]))

    def _steps(self, by: list[int], values: np.ndarray | None = None) -> np.ndarray:
        """The steps of t, or of these values, from each row to the next of its curve."""
        numbers = self.numbers(by)
        order = self._timed[np.argsort(numbers[self._timed], kind="stable")]
        return np.diff((self.t if values is None else values)[order])[np.diff(numbers[order]) == 0]

    def direction(self, by: list[int]) -> int:
        return evidence.direction_of(self._steps(by))

    def disorder(self, by: list[int]) -> int:
        """How often t repeats or turns back inside a curve."""
        steps = self._steps(by)
        return int(min(np.sum(steps <= 0), np.sum(steps >= 0)))

    def repeats(self, by: list[int]) -> int:
        return len(self._timed) - self.points(by)

    def explains(self, j: int, by: list[int]) -> bool:
        """Whether many of the restarts or repeats of t go, once this column splits the curves."""
        if self.columns.groups(*by, j) > self.height / 2 and self.columns.header.whole:
            return False
        return any(count([*by, j]) < 0.7 * count(by) for count in (self.disorder, self.repeats))

    def interleaves(self, j: int, by: list[int]) -> bool:
        """Whether a curve's rows go back and forth between a few of this column's values."""
        changes = int(np.count_nonzero(self._steps(by, self.numbers([j]))))
        parts, curves = (len(np.unique(self.numbers(x)[self._timed])) for x in ([*by, j], by))
        return changes > parts - curves and parts <= self.height / 3

    def could_name(self, j: int) -> bool:
        cells = self.columns.cells[j]
        filled = sum(cell.lower() not in MISSING for cell in cells) > self.height / 2
        remark = column_names.REMARK_NAME.fullmatch(self.columns.names[j])
        return filled and not remark and not all(map(_CALENDAR_WORD.fullmatch, cells[:50]))

    def is_constant_name(self, j: int) -> bool:
        cells = self.columns.cells[j]
        return cells[0] == cells[-1] and self.columns.groups(j) == 1 and self.could_name(j)


def find_curve_columns(grouping: Grouping, free: list[int], insist: bool) -> list[int]:
    """A wide table has none. With `insist`, the table is known to be long."""
    columns, whole = grouping.columns, grouping.columns.header.whole
    texts = [j for j in free if j in columns.words and grouping.could_name(j)]
    by: list[int] = []
    for j in (j for j in free if columns.is_id(j) and grouping.could_name(j)):
        own, both, before = columns.groups(j), columns.groups(*by, j), columns.groups(*by)
        fine = j not in columns.words and 2 * own > columns.height and any(columns.values(j) % 1)
        repeated = own < columns.height or (not whole and grouping.repeats([]) > 0)
        # One that has not changed yet may change further down.
        if repeated and not fine and (both > before or (not whole and own == 1)):
            by = [j] if own == both > before and (whole or before > 1) else [*by, j]
    while better := [j for j in texts if j not in by and grouping.explains(j, by)]:
        by.append(min(better, key=lambda j: grouping.disorder([*by, j])))
    # Several columns may be needed before any order shows.
    few = [j for j in texts if j not in by and 1 < columns.groups(j) <= grouping.height / 2]
    if few and grouping.points(by + few) > 1.9 * grouping.points(by):
        by += few
    constant = [j for j in texts if j not in by and columns.groups(j) == 1]
    if not whole and len(constant) < 4:  # More would be flags, which are only watched.
        by += constant
    if insist and not (by := by or [j for j in texts if columns.groups(j) < columns.height][:1]):
        raise columns.asking(f"The rows may be of several curves, by {columns.listed(free)}.")
    return sorted(by)
