"""The rows that the user asked for."""

import operator
import re
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.reading.instructions import flag
from bassjax.reading.notation.cells import tidy
from bassjax.reading.notation.number_formats import Numbers, is_typed_number
from bassjax.support.limits import InputError

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Filter(NamedTuple):
    relation: str
    wanted: str
    numbers: Numbers

    def _equals(self, cells: pl.Series) -> pl.Series:
        """Compare as text, as a pattern or as a number, with the whole text or any item of it."""
        options = list(map(tidy, {self.wanted, *self.wanted.split(",")}))
        text = cells.cast(pl.String).fill_null("")
        tidied = {cell: tidy(cell) for cell in text.unique()}
        wanted = {x for x in tidied.values() for y in options if x == y or fnmatchcase(x, y)}
        matching = [cell for cell, name in tidied.items() if name in wanted]
        numbers = Numbers().parse(pl.Series(options)).drop_nulls()
        equal = self.numbers.parse(cells).cast(pl.Float64).is_in(numbers.to_list())
        is_code = text.str.contains(r"^\s*0\d")  # 01 is not 1
        return text.is_in(matching) | (equal.fill_null(False) & ~is_code)

    def passes(self, cells: pl.Series) -> np.ndarray:
        if self.relation not in _COMPARISONS:
            return self._equals(cells).to_numpy() == (self.relation != "!=")
        passed = _COMPARISONS[self.relation](self.numbers.parse(cells), float(self.wanted))
        return passed.fill_null(False).to_numpy()


def parse_filter(text: str, numbers: Numbers) -> tuple[str, Filter]:
    """The name of its column comes first."""
    match = re.fullmatch(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.*)", text)
    if not match or (match[2] in _COMPARISONS and not is_typed_number(match[3])):
        forms = "COL=TEXT, COL!=TEXT or a comparison with a number, such as COL<2"
        raise InputError(f"{flag('where')} takes {forms}, not {text!r}.")
    return match[1], Filter(match[2], match[3], numbers)
