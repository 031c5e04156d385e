"""Which columns tell a long table's curves apart."""

import re
from collections import defaultdict
from itertools import pairwise

import numpy as np

from bassjax.reading.instructions import Settings, Unclear
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.number_formats import MISSING

_CALENDAR_WORD = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}",
    re.IGNORECASE,
)


class Grouping:
    """What splitting the sample's rows by some columns does to the order of their times."""

    def __init__(self, columns: Columns, t: np.ndarray) -> None:
        self.columns, self.t, self.height = columns, t, len(t)

    def _members(self, by: list[int]) -> list[list[int]]:
        members = defaultdict(list)
        for i in np.flatnonzero(~np.isnan(self.t)).tolist():
            members[tuple(self.columns.cells[j][i] for j in by)].append(i)
        return list(members.values())

    def _steps(self, by: list[int]) -> np.ndarray:
        return np.concatenate([[], *(np.diff(self.t[rows]) for rows in self._members(by))])

    def direction(self, by: list[int]) -> int:
        return evidence.direction_of(self._steps(by))

    def disorder(self, by: list[int]) -> int:
        """How often t repeats or turns back inside a curve."""
        steps = self._steps(by)
        return int(min(np.sum(steps <= 0), np.sum(steps >= 0)))

    def repeats(self, by: list[int]) -> int:
        return sum(len(rows) - len(set(self.t[rows])) for rows in self._members(by))

    def explains(self, j: int, by: list[int]) -> bool:
        """Whether many of the restarts or repeats of t go, once this column splits the curves."""
        if self.columns.groups(*by, j) > self.height / 2 and self.columns.header.whole:
            return False
        return any(count([*by, j]) < 0.7 * count(by) for count in (self.disorder, self.repeats))

    def interleaves(self, j: int, by: list[int]) -> bool:
        """Whether a curve's rows go back and forth between a few of this column's texts."""
        cells, members = self.columns.cells[j], self._members(by)
        changes = sum(cells[a] != cells[b] for rows in members for a, b in pairwise(rows))
        parts = len(self._members([*by, j]))
        return changes > parts - len(members) and parts <= self.height / 3

    def could_name(self, j: int) -> bool:
        cells = self.columns.cells[j]
        filled = sum(cell.lower() not in MISSING for cell in cells) > self.height / 2
        remark = column_names.REMARK_NAME.fullmatch(self.columns.names[j])
        return filled and not remark and not all(map(_CALENDAR_WORD.fullmatch, cells[:50]))

    def is_constant_name(self, j: int) -> bool:
        cells = self.columns.cells[j]
        return cells[0] == cells[-1] and self.columns.groups(j) == 1 and self.could_name(j)

    def unexplained(self, free: list[int], by: list[int]) -> list[int]:
        """The columns that would tell apart what `by` takes for one curve."""
        columns, disorder = self.columns, self.disorder(by)

        def would(j: int) -> bool:
            if j in columns.words:
                return self.explains(j, by) or (j in columns.text and self.interleaves(j, by))
            # Readings with few values explain some disorder by chance, but not all of it.
            few = disorder > 0 and columns.groups(j) <= self.height / 3
            return (
                few
                and self.explains(j, by)
                and not self.repeats([*by, j])
                and self.disorder([*by, j]) < disorder / 2
            )

        return [j for j in free if would(j) and self.could_name(j)]


def _sure_columns(grouping: Grouping, free: list[int], insist: bool) -> list[int]:
    columns, whole = grouping.columns, grouping.columns.header.whole
    texts = [j for j in free if j in columns.words and grouping.could_name(j)]
    named = [
        j
        for j in free
        if column_names.ID_NAME.fullmatch(columns.names[j])
        and grouping.could_name(j)
        and (columns.groups(j) < grouping.height or (not whole and grouping.repeats([]) > 0))
    ]
    by: list[int] = []
    for j in named:
        # One that has not changed yet may change further down.
        if (
            not by
            or columns.groups(*by, j) > columns.groups(*by)
            or (not whole and columns.groups(j) == 1)
        ):
            finer = by and columns.groups(j) == columns.groups(*by, j) > columns.groups(*by)
            by = [j] if finer and (whole or columns.groups(*by) > 1) else [*by, j]
    while better := [j for j in texts if j not in by and grouping.explains(j, by)]:
        by.append(min(better, key=lambda j: grouping.disorder([*by, j])))
    # Several columns may be needed before any order shows.
    few = [j for j in texts if j not in by and 1 < columns.groups(j) <= grouping.height / 2]
    if few and grouping.repeats(by) and not grouping.repeats(by + few):
        by += few
    if not whole:
        by += [j for j in texts if j not in by and columns.groups(j) == 1]
    if insist and not by:
        by = [j for j in texts if columns.groups(j) < grouping.height][:1]
    return sorted(by)


def find_curve_columns(grouping: Grouping, free: list[int], insist: bool, has_y: bool) -> list[int]:
    """None, if the table is wide. To `insist` is to know that it is long."""
    columns = grouping.columns
    by = _sure_columns(grouping, free, insist)
    rest = [j for j in free if j not in by]
    valued = [j for j in rest if j not in columns.words]
    # The only column of numbers is y, however few values it takes.
    doubtful = grouping.unexplained([j for j in rest if has_y or [j] != valued], by)
    if not doubtful and (by or not insist):
        return by
    readings: dict[str, Settings] = {
        f"a curve for each {columns.label(j)}": {"by": columns.spell(sorted([*by, j]))}
        for j in (doubtful or rest)[:8]
    }
    if not insist:
        together: Settings = {"by": columns.spell(by)} if by else {"layout": "wide"}
        readings["those rows together"] = together
    raise Unclear(
        f"The rows may be of several curves, by {columns.listed(doubtful or rest)}.", readings
    )
