"""Find the runs of rows that hold values, among the other lines of a file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from bassjax.reading.files.delimited import Window
from bassjax.reading.notation.cells import (
    Row,
    cell_at,
    form_of,
    in_series,
    is_comment,
    is_text,
    is_value,
    reach,
)
from bassjax.reading.notation.time_formats import kind_of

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
        """Whether it is more than a few settings of an instrument."""
        return self.size >= 8 and len(self.places) > 1

    @cached_property
    def _balance(self) -> dict[int, int]:
        """For each column in use, its number of values less its number of texts."""
        balances = Counter[int]()
        forms = {
            i: form_of(self.window.lines[i]) for i in self.places[1:_PROFILED_ROWS] or self.places
        }
        counts = Counter(forms.values())
        for form, i in {form: i for i, form in forms.items()}.items():
            for j, cell in enumerate(self.window.rows[i]):
                if cell:
                    balances[j] += counts[form] * (1 if is_value(cell) else -is_text(cell))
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
        """Whether the row has text where the body has values. One word, such as BDL, does not count
        after a first value like those below it."""
        words = {cell for j in self.valued if is_text(cell := cell_at(row, j))}
        return len(words) > (0 if self.is_unlike(row, self.valued[:1]) else 1)

    def is_unlike(self, row: Row, columns: list[int]) -> bool:
        """Whether none of these cells is the kind of value that its column holds."""
        below = self.rows[-1:] + self.rows[1:4]
        kinds = ((kind_of(cell_at(row, j)), [cell_at(x, j) for x in below]) for j in columns)
        return not any(kind and kind in map(kind_of, cells) for kind, cells in kinds)


def bodies_in(window: Window, fewest: int = 2) -> Iterator[Body]:
    """A body has rows of at least `fewest` values, and whatever empty rows lie between them.
    It ends where text takes the values' place, or where much wider rows begin."""
    places: list[int] = []
    held: set[int] = set()
    size = width = above = 0
    forms: set[str] = set()  # of the rows that hold just these values
    for i, (row, form) in enumerate(zip(window.rows, map(form_of, window.lines), strict=True)):
        if form in forms and places and places[-1] == i - 1:
            places.append(i)
            size += len(held)
            continue
        if not any(row):
            continue
        if is_comment(row):
            above = reach(row)
            continue
        values = {j for j, cell in enumerate(row) if is_value(cell)}
        texts = sum(is_text(cell_at(row, j)) for j in held - values)
        wider = len([j for j in values if j >= width]) > max(1, width // 4)
        # Settings such as `Gain 35 36` are set off from a table that has its times first, or that
        # is wider than each of them.
        set_off = places and i > places[-1] + 1 and is_text(window.rows[places[-1]][0])
        wider |= bool(set_off) and len(places) > 1 and reach(row) > width
        set_off = set_off and 0 in values
        if places and (
            texts > len(values & held)
            or set_off
            or (wider and not in_series(row[0], window.rows[places[-1]][:1]))
        ):
            yield Body(window, places, size)
            places, held, size = [], set(), 0
        if len(values) >= fewest:
            width = max(width if places else above, reach(row))
            places.append(i)
            forms = (forms if values == held else set()) | {form}
            held, size, above = values, size + len(values), 0
        elif not places:
            above = max(above, reach(row))
    if places:
        yield Body(window, places, size)
