"""The one check on a file: each of its numbers is in a curve, or else is reported."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from bassjax.reading.files.delimited import TextTable
from bassjax.reading.headers.bodies import FEWEST_IN_A_TABLE
from bassjax.reading.instructions import flag, some
from bassjax.reading.layouts.plan import Plan
from bassjax.reading.notation.cells import cell_at, is_comment, is_value

UNREADABLE = "cell(s) hold no number and count as missing"
LETTERED = "cell(s) have a letter after the value, which was dropped"
TIMELESS = "row(s) have values but no time, and were skipped"
TOTALS, REMARKS, FILTERED = "total(s)", "line(s) without values", "unwanted row(s)"


def _numbers(table: TextTable, plan: Plan, first: int, stop: int | None) -> Iterator[list[int]]:
    """The lines that have as many numbers as data might, each with that count. A time that cannot
    be read counts too."""
    t, y = plan.layout.t.values(), plan.layout.y
    while (stop is None or first < stop) and (rows := table.window(first).rows):
        for line, row in enumerate(rows[: stop and stop - first], first + 1):
            garbled = any(re.search(r"\d", x := cell_at(row, j)) and not is_value(x) for j in t)
            count = 0 if is_comment(row) else sum(map(is_value, row)) + garbled
            if count >= min(len(t) + len(y), 2):
                yield [line, count]
        first += len(rows)


class Ledger:
    """What became of a file's cells and lines. Lines count from 1."""

    def __init__(self) -> None:
        self.counts, self.places = Counter[str](), defaultdict[str, list[str]](list)
        self.rows = 0  # of data
        self.gaps: list[tuple[int, int | None]] = []  # around the tables, as slices of the lines
        self.footer = ""
        self.unread: list[list[int]] = []  # each stretch's first line, last line and numbers

    def add(self, what: str, items: Any, place: Callable[[int], str]) -> None:
        """`items` is a list or an array of the numbers that `place` puts into words."""
        self.counts[what] += len(items)
        self.places[what] += map(place, items[: 3 - len(self.places[what])])

    def _told(self, kinds: Iterable[str], joiner: str) -> Iterator[str]:
        """Say how often each was met, with the first few places."""
        for what in filter(self.counts.get, kinds):
            places = self.places[what] + ["..."] * (self.counts[what] > len(self.places[what]))
            yield f"{self.counts[what]:,} {what}: {joiner.join(places)}"

    def skipped(self) -> list[str]:
        footer = [f"a footer from {self.footer}"] if self.footer else []
        return [*self._told((TOTALS, REMARKS, FILTERED), ", "), *footer]

    def warnings(self) -> Iterator[str]:
        yield from self._told((UNREADABLE, LETTERED, TIMELESS), "; ")
        if spans := some([f"{first} to {last}" for first, last, _ in self.unread]):
            unread = f"the numbers in lines {spans} are no part of the curves, and were not read"
            yield f"{unread}: {flag('header_line')} and {flag('last_line')} choose a table"

    def count_the_rest(self, table: TextTable, plan: Plan) -> None:
        """Note the stretches in the gaps that have more numbers than settings do."""
        found: list[list[int]] = []
        for line, count in (x for gap in self.gaps for x in _numbers(table, plan, *gap)):
            if not found or line > found[-1][1] + plan.header.spacing:
                found.append([line, line, 0])
            found[-1][1:] = line, found[-1][2] + count
        large = (x for x in found if x[2] >= FEWEST_IN_A_TABLE)
        self.unread = [x for x in large if x[1] > x[0] or 2 * x[2] >= len(plan.layout.y)]
