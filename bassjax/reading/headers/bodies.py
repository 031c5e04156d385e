"""Find the runs of rows that hold values, among the other lines of a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from bassjax.reading.files.delimited import Window
from bassjax.reading.notation.cells import Row, cell_at, in_series, is_comment, is_text, is_value

_PROFILED_ROWS = 200


@dataclass(frozen=True)
class Body:
    """Rows with values. A header that holds numbers is one of them."""

    window: Window
    places: list[int]  # in the window
    size: int  # values in all

    @cached_property
    def rows(self) -> list[Row]:
        return [self.window.rows[i] for i in self.places]

    @property
    def lines(self) -> tuple[int, int]:
        """The first and the last, counting from 1."""
        return self.window.first + self.places[0] + 1, self.window.first + self.places[-1] + 1

    @property
    def is_table(self) -> bool:
        """More than a few settings of an instrument."""
        return self.size >= 8 and len(self.places) > 1

    @cached_property
    def _balance(self) -> dict[int, int]:
        """For each column in use, its values less its texts."""
        balances: dict[int, int] = {}
        for row in self.rows[1:_PROFILED_ROWS] or self.rows:
            for j, cell in enumerate(row):
                if cell:
                    balances[j] = balances.get(j, 0) + (1 if is_value(cell) else -is_text(cell))
        return dict(sorted(balances.items()))

    @cached_property
    def valued(self) -> list[int]:
        with_values = [j for j, balance in self._balance.items() if balance > 0]
        return with_values or [j for j, cell in enumerate(self.rows[0]) if is_value(cell)]

    @cached_property
    def labels(self) -> list[int]:
        """The columns of text."""
        return [j for j, balance in self._balance.items() if balance < 0]

    def label(self, row: Row) -> str:
        return next(filter(None, (cell_at(row, j) for j in self.labels)), "")

    def covers(self, row: Row) -> bool:
        """An index column has no name, and R's row names push the others one place on."""
        used = set(self.valued) | {j for j in self.labels if j < self.valued[-1]}
        filled = {j for j, cell in enumerate(row) if cell}
        spare = max(len(used) > 2, len(used) // 4)
        return len(used - filled) <= spare and len(filled) >= min(2, len(used))

    def intrudes(self, row: Row) -> bool:
        """Whether the row has text where the body has values."""
        return any(is_text(cell_at(row, j)) for j in self.valued)


def _reach(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell), default=0)


def bodies_in(window: Window, fewest: int = 2) -> Iterator[Body]:
    """A body has rows of at least `fewest` values, and whatever empty rows lie between them.
    It ends where text takes the values' place, or where much wider rows begin."""
    places: list[int] = []
    held: set[int] = set()
    size = width = above = 0
    for i, row in enumerate(window.rows):
        if not any(row):
            continue
        if is_comment(row):
            above = _reach(row)
            continue
        values = {j for j, cell in enumerate(row) if is_value(cell)}
        texts = sum(is_text(cell_at(row, j)) for j in held - values)
        wider = len([j for j in values if j >= width]) > max(1, width // 4)
        # Settings such as `Gain 35 36` are set off from a table that has its times first, or that
        # is wider than each of them.
        set_off = places and i > places[-1] + 1 and is_text(window.rows[places[-1]][0])
        wider |= bool(set_off) and len(places) > 1 and _reach(row) > width
        set_off = set_off and 0 in values
        if places and (
            texts > len(values & held)
            or set_off
            or (wider and not in_series(row[0], window.rows[places[-1]][:1]))
        ):
            yield Body(window, places, size)
            places, held, size = [], set(), 0
        if len(values) >= fewest:
            width = max(width if places else above, _reach(row))
            places.append(i)
            held, size, above = values, size + len(values), 0
        elif not places:
            above = max(above, _reach(row))
    if places:
        yield Body(window, places, size)
