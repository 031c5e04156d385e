"""The rows that the user asked for."""

import operator
import re
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from bassjax.reading.instructions import flag
from bassjax.reading.notation.cells import tidy
from bassjax.reading.notation.number_formats import Numbers, is_typed_number
from bassjax.support.limits import InputError

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def equal_to(cells: pl.Series, wanted: str, numbers: Numbers) -> np.ndarray:
    """Compare as text, as a pattern or as a number, with the whole text or any item of it."""
    options = list(map(tidy, {wanted, *wanted.split(",")}))
    text = cells.cast(pl.String).fill_null("")
    tidied = {cell: tidy(cell) for cell in text.unique()}
    matching = [cell for cell, x in tidied.items() for y in options if x == y or fnmatchcase(x, y)]
    values = Numbers().parse(pl.Series(options)).drop_nulls().to_list()
    equal = numbers.parse(cells).cast(pl.Float64).is_in(values).fill_null(False)
    is_code = text.str.contains(r"^\s*0\d")  # 01 is not 1
    return (text.is_in(matching) | (equal & ~is_code)).to_numpy()


class Filter:
    def __init__(self, text: str) -> None:
        match = re.fullmatch(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.*)", text)
        if not match or (match[2] in _COMPARISONS and not is_typed_number(match[3])):
            forms = "COL=TEXT, COL!=TEXT or a comparison with a number, such as COL<2"
            raise InputError(f"{flag('where')} takes {forms}, not {text!r}.")
        self.column, self._relation, self._wanted = match.groups()

    def passes(self, cells: pl.Series, numbers: Numbers) -> np.ndarray:
        if compare := _COMPARISONS.get(self._relation):
            return compare(numbers.parse(cells), float(self._wanted)).fill_null(False).to_numpy()
        return equal_to(cells, self._wanted, numbers) == (self._relation != "!=")
