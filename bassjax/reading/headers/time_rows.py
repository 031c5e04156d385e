"""Which of a body's first rows holds the times of the rows below it, if any does."""

from collections.abc import Sequence

import numpy as np

from bassjax.reading.headers.naming import is_units
from bassjax.reading.headers.surroundings import Surroundings
from bassjax.reading.instructions import Unclear
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import Row, cell_at, in_series, is_text, is_value
from bassjax.reading.notation.column_names import time_rank
from bassjax.reading.notation.number_formats import is_number


def _heads_names(label: str) -> bool:
    return bool(column_names.ID_NAME.fullmatch(label) or column_names.KIND_NAME.fullmatch(label))


def _is_setting(label: str) -> bool:
    """Whether a row of this name, above the curves, describes the readings."""
    return bool(label) and bool(
        column_names.TEMPERATURE_NAME.match(label)
        or column_names.COUNTER_NAME.fullmatch(label)
        or time_rank(label) == 0
    )


class TimeRows(Surroundings):
    def times_in(self, i: int) -> Row:
        """The row's cells over the values, if they are in an order that times could be in."""
        cells = [x for j in self.body.valued if is_value(x := cell_at(self.rows[i], j))]
        values = evidence.values_of(cells, self.numbers)
        steps = values[1:] - values[:-1]
        return cells if len(cells) >= 4 and evidence.direction_of(steps) else []

    def _below(self, i: int) -> list[Sequence[str]]:
        below = [self.rows[k] for k in self.body.places if k > i][:8]
        return [[cell_at(row, j) for j in self.body.valued] for row in below]

    def stands_apart(self, i: int) -> bool:
        cells = self.times_in(i)
        if not (cells and evidence.stands_apart(cells, below := self._below(i), self.numbers)):
            return False
        # Readings can rise almost evenly by chance, but not exactly.
        exact = evidence.is_scheduled(evidence.values_of(cells, self.numbers), 1e-6)
        written = not all(map(is_number, cells))
        return (
            written
            or (exact and len(cells) > 6)
            or not evidence.resembles(cells, below, self.numbers)
        )

    def is_even_row(self, i: int) -> bool:
        """Whether it holds nothing but times at equal steps, over rows that do not."""
        values = evidence.values_of(self.rows[i], self.numbers)
        even = len(values) > 6 and np.allclose(np.diff(values), values[1] - values[0])
        return even and len(self.body.places) > 1 and self.stands_apart(i)

    def labelled_times(self, top: list[int]) -> int | None:
        """The row of times that says so, beside the names of the rows below."""
        valued, ranks = set(self.body.valued), {}
        for i in top[: len(self.body.places) - 1]:
            beside = (x for j, x in enumerate(self.rows[i]) if x and j not in valued)
            rank = min((x for x in map(time_rank, beside) if x is not None), default=None)
            below = [self.body.label(self.rows[k]) for k in self.body.places[:200] if k > i]
            is_curve = in_series(self.body.label(self.rows[i]), below)
            if rank is None or is_curve or not self.times_in(i):
                continue
            # A curve may be called x or age, so such a name needs more evidence.
            heads = i == top[0] and self.rows[i][0] != self.body.rows[1][0]
            if rank == 0 or heads or self.stands_apart(i):
                ranks[i] = rank
        best = [i for i in ranks if ranks[i] == min(ranks.values())]
        labels = [self.body.label(self.rows[i]) for i in best]
        rivals = [i for i, x in zip(best, labels, strict=True) if i == best[0] or x != labels[0]]
        if len(rivals) > 1:
            raise self.several_rows_of_times(rivals)
        return best[0] if best else None

    def unlabelled_times(self, top: list[int]) -> int | None:
        """A row of times is in order, and unlike the rows below it in its name or its values."""
        body, time_rows = self.body, []
        for k, i in enumerate(top[: len(body.places) - 1]):
            label, below = body.label(self.rows[i]), body.rows[k + 1 :]
            others = [body.label(row) for row in below[:200]]
            if in_series(label, others) or (label and label == others[0]):
                break
            cells, named = self.times_in(i), not label or _heads_names(label)
            if (k == 0 and named) or self.stands_apart(i):
                time_rows.append(i)
                # Below a row that counts the cycles, another may hold their times.
                if not evidence.is_counting(evidence.values_of(cells, self.numbers)):
                    break
            elif cells and evidence.resembles(cells, self._below(i), self.numbers):
                break
            elif k == 0 and cells and self.flags.interval is None:
                rows = {"layout": "rows"}
                raise Unclear(
                    f"Line {self.line(i)} could hold the times, or be a curve like the others.",
                    {
                        "it holds the times": rows | {"header_line": self.line(i)},
                        "it is a curve": rows | self.without_header(i) | {"interval": "1"},
                    },
                )
            elif time_rows:
                break
        if len(time_rows) > 1:
            raise self.several_rows_of_times(time_rows)
        return time_rows[0] if time_rows else None

    def several_rows_of_times(self, rivals: list[int]) -> Unclear:
        first = self.line(rivals[-1]) + 1
        return Unclear(
            "Several rows could hold the times.",
            {
                f"t is {self.body.label(self.rows[i])!r}": {
                    "layout": "rows",
                    "header_line": self.line(i),
                    "first_line": first,
                }
                for i in rivals
            },
        )

    def check_none_skipped(self, times: int) -> None:
        body = self.body
        below = [body.label(self.rows[i]) for i in body.places if i > times][:200]
        for i in body.places[: body.places.index(times)]:
            if in_series(body.label(self.rows[i]), below):
                raise Unclear(
                    f"The times are in line {self.line(times)}, below the curve in line "
                    f"{self.line(i)}.",
                    {"only what follows": {"layout": "rows", "header_line": self.line(times)}},
                )

    def after_settings(self, i: int) -> int:
        """The first row of curves below a row of times."""
        for j in [j for j in self.body.places if j > i][:-1]:
            if not any(map(_is_setting, filter(is_text, self.rows[j][: self.body.valued[0]]))):
                break
            i = j
        below = self.rows[i + 1] if i + 2 < len(self.rows) else []
        return i + 1 + (is_units(below) and self.body.intrudes(below))
