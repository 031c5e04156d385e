"""The rows that the user asked for."""

import fnmatch
import operator
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.reading.instructions import flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation.cells import tidy
from bassjax.reading.notation.number_formats import Numbers
from bassjax.support.limits import InputError

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Filter(NamedTuple):
    column: int
    relation: str
    wanted: str
    numbers: Numbers

    def _equals(self, cells: pl.Series) -> pl.Series:
        """Compare as text, as a pattern or as a number, with the whole text or any item of it."""
        options = list(map(tidy, {self.wanted, *self.wanted.split(",")}))
        text = cells.cast(pl.String).fill_null("")
        matching = [
            cell
            for cell in text.unique()
            if any(tidy(cell) == x or fnmatch.fnmatchcase(tidy(cell), x) for x in options)
        ]
        numbers = Numbers().parse(pl.Series(options)).drop_nulls()
        equal = self.numbers.parse(cells).cast(pl.Float64).is_in(numbers.to_list())
        is_code = text.str.contains(r"^\s*0\d")  # 01 is not 1
        return text.is_in(matching) | (equal.fill_null(False) & ~is_code)

    def passes(self, cells: pl.Series) -> np.ndarray:
        if self.relation not in _COMPARISONS:
            return self._equals(cells).to_numpy() == (self.relation != "!=")
        passed = _COMPARISONS[self.relation](self.numbers.parse(cells), float(self.wanted))
        return passed.fill_null(False).to_numpy()


def parse_filter(text: str, columns: Columns) -> Filter:
    match = re.fullmatch(r"(.+?)\s*(<=|>=|!=|==?|<|>)\s*(.*)", text)
    compared = match and match[2] in _COMPARISONS
    if not match or (
        compared and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", match[3])
    ):
        raise InputError(
            f"{flag('where')} takes COL=TEXT, COL!=TEXT or a comparison with a number, such as "
            f"COL<2, not {text!r}."
        )
    places = columns.find("where", match[1])
    if len(places) > 1:
        raise InputError(f"{flag('where')} {text!r} matches {columns.listed(places)}. Give one.")
    return Filter(places[0], match[2], match[3], columns.numbers)


def passing(filters: list[Filter], batch: pl.DataFrame) -> np.ndarray:
    passes = (one.passes(batch.to_series(one.column)) for one in filters)
    return np.all([np.ones(batch.height, bool), *passes], axis=0)
