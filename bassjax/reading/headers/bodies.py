"""Find the runs of rows that hold values, among the other lines of a file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from bassjax.reading.files.delimited import Window
from bassjax.reading.notation import cells
from bassjax.reading.notation.cells import Row, cell_at, first_cell, in_series, is_text, is_value
from bassjax.reading.notation.time_formats import kind_of

FEWEST_IN_A_TABLE = 8  # values, as against a few settings of an instrument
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

    def line(self, i: int) -> int:
        """The number of the line at this place in the window, counting from 1."""
        return self.window.first + i + 1

    def from_line(self, first: int) -> "Body":
        """The same body, without what lies above this line, counting from 0."""
        places = [i - first + self.window.first for i in self.places]
        return Body(self.window.after(first), places, self.size)

    @property
    def is_table(self) -> bool:
        return self.size >= FEWEST_IN_A_TABLE and len(self.places) > 1

    @cached_property
    def _balance(self) -> list[tuple[int, int]]:
        """For each column in use, its number of values less its number of texts."""
        balances, places = Counter[int](), self.places[1:_PROFILED_ROWS] or self.places
        forms = [cells.form_of(self.window.lines[i]) for i in places]
        for form, i in dict(zip(forms, places, strict=True)).items():
            count = forms.count(form)
            for j, cell in enumerate(self.window.rows[i]):
                balances[j] += count * (1 if is_value(cell) else -is_text(cell))
        return sorted(balances.items())

    @cached_property
    def valued(self) -> list[int]:
        with_values = [j for j, balance in self._balance if balance > 0]
        return with_values or [j for j, cell in enumerate(self.rows[0]) if is_value(cell)]

    @cached_property
    def labels(self) -> list[int]:
        """The columns of text."""
        return [j for j, balance in self._balance if balance < 0]

    def label(self, row: Row) -> str:
        return first_cell(cell_at(row, j) for j in self.labels)

    def over_values(self, row: Row) -> Row:
        return [cell_at(row, j) for j in self.valued]

    def covers(self, row: Row) -> bool:
        """An index column has no name, and R's row names push the others one place on."""
        used = set(self.valued) | {j for j in self.labels if j < self.valued[-1]}
        filled = {j for j, cell in enumerate(row) if cell}
        spare = max(len(used) > 2 or len(filled) > len(used), len(used) // 4)
        return len(used - filled) <= spare and len(filled) >= min(2, len(used))

    def intrudes(self, row: Row) -> bool:
        """Whether the row has text where the body has values. One word, such as BDL, does not count
        after a first value like those below it."""
        words = set(filter(is_text, self.over_values(row)))
        return len(words) > (0 if self.is_unlike(row, self.valued[:1]) else 1)

    def is_unlike(self, row: Row, columns: list[int]) -> bool:
        """Whether none of these cells is the kind of value that its column holds."""
        below = self.rows[-1:] + self.rows[1:4]
        kinds = ((kind_of(cell_at(row, j)), [cell_at(x, j) for x in below]) for j in columns)
        return not any(kind and kind in map(kind_of, column) for kind, column in kinds)


def bodies_in(window: Window, fewest: int = 2) -> Iterator[Body]:
    """A body has rows of at least `fewest` values, and whatever empty rows lie between them.
    It ends where text takes the values' place, or where much wider rows begin."""
    places, held, size, width, above = list[int](), set[int](), 0, 0, 0
    forms: set[str] = set()  # of the rows that hold just these values
    for i, (row, line) in enumerate(zip(window.rows, window.lines, strict=True)):
        if (form := cells.form_of(line)) in forms and places and places[-1] == i - 1:
            places.append(i)
            size += len(held)
            continue
        if not any(row) or cells.is_comment(row):
            above = cells.reach(row) or above
            continue
        values = {j for j, cell in enumerate(row) if is_value(cell)}
        if places:
            texts = sum(is_text(cell_at(row, j)) for j in held - values)
            last = window.rows[places[-1]]
            # Settings such as `Gain 35 36` are set off from a table that has its times first, or
            # that is wider than each of them.
            set_off = i > places[-1] + 1 and is_text(last[0])
            wider = sum(j >= width for j in values) > max(1, width // 4)
            wider |= set_off and len(places) > 1 and cells.reach(row) > width
            wider &= not in_series(row[0], last[:1])
            title = len(values) < fewest and 0 in held and is_text(row[0])
            if wider or title or texts > len(values & held) or (set_off and 0 in values):
                yield Body(window, places, size)
                places, held, size = [], set(), 0
        if len(values) >= fewest:
            width = max(width if places else above, cells.reach(row))
            places.append(i)
            forms = (forms if values == held else set()) | {form}
            held, size, above = values, size + len(values), 0
        elif not places:
            above = max(above, cells.reach(row))
    if places:
        yield Body(window, places, size)
