"""Columns of a table of curves that are constant within each curve, and so label it."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from bassjax.data.labels import NO_LABEL
from bassjax.reading.notation.cells import tidy


def _distinct(groups: np.ndarray, cells: pl.Series) -> pl.DataFrame:
    pairs = pl.DataFrame({"group": groups.astype(np.int64), "cell": cells}).drop_nulls().unique()
    if cells.dtype.is_float():
        pairs = pairs.drop_nans()
    text = pl.col("cell").cast(pl.String).str.normalize("NFC").str.strip_chars()
    return pairs.with_columns(text).filter(~pl.col("cell").is_in(NO_LABEL))


class LabelColumns:
    """An empty cell is no change, since a label may stand in one row alone."""

    def __init__(self) -> None:
        self._known: dict[str, pl.DataFrame | None] = {}  # None once it has varied

    def add(self, name: str, groups: np.ndarray, cells: pl.Series) -> None:
        if (before := self._known.get(name, ...)) is None:
            return
        pairs = _distinct(groups, cells)
        pairs = (pairs if before is ... else pl.concat([before, pairs])).unique()
        self._known[name] = pairs if pairs["group"].n_unique() == pairs.height else None

    def cells(self, count: int) -> dict[str, list[str | None]]:
        """Each label's value for each of so many groups of rows."""
        found = {k: dict(x.rows()) for k, x in self._known.items() if x is not None and x.height}
        return {
            name: [tidy(cells[i]) if i in cells else None for i in range(count)]
            for name, cells in found.items()
        }


def never_changing(batches: Iterable[pl.DataFrame], by: list[int], columns: list[int]) -> list[int]:
    """The columns that have one value in all the rows that have the same cells in `by`."""
    seen: pl.DataFrame | None = None
    for batch in batches if columns else ():
        rows = batch.select(pl.nth(j).cast(pl.String).alias(str(j)) for j in by + columns)
        seen = (rows if seen is None else pl.concat([seen.select(rows.columns), rows])).unique()
        keys = list(map(str, by))
        curves = seen.n_unique(keys)
        if not (columns := [j for j in columns if seen.n_unique([*keys, str(j)]) == curves]):
            break
    return columns
