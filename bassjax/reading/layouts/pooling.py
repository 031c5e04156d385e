"""Whether a reading takes several series for one curve. It is judged by the values."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from bassjax.reading.instructions import spelt
from bassjax.reading.layouts.curve_columns import Grouping

_SMOOTHER = 0.5  # the steps of y must shrink to this share, once a column splits the curves
_BEYOND_CHANCE = 3.0  # the variance of the parts' means, over what replicates would give
_OTHER_PACE = 5.0  # a ratio of the usual steps of t
_FEWEST_STEPS, _MOST_COLUMNS, _MOST_REGIMES = 6, 40, 4


def _steps(curve: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The steps of y in the order of t. Ties are shuffled, or their order would sort them."""
    order = np.lexsort((np.sin(np.arange(len(t)) ** 2), t, curve))
    order = order[np.isfinite(y[order] + t[order])]
    return np.abs(np.diff(y[order]))[np.diff(curve[order]) == 0]


def _separates(grouping: Grouping, by: list[int], j: int, y: np.ndarray) -> bool:
    """Whether y gets much smoother once the column splits the curves, or else whether the parts
    keep their distance from the mean at each t."""
    curve, part, t = grouping.numbers(by), grouping.numbers([*by, j]), grouping.t
    pooled, apart = _steps(curve, t, y), _steps(part, t, y)
    if len(apart) < _FEWEST_STEPS:
        return False
    rows = pl.DataFrame({"curve": curve, "part": part, "t": t, "y": y}).drop_nans()
    repeated = rows.filter(pl.len().over("curve", "t") > 1)
    off = repeated.with_columns(pl.col("y") - pl.col("y").mean().over("curve", "t"))
    between, total = off.select(pl.col("y").mean().over("part"), all="y").to_numpy().T ** 2
    shifted = between.sum() * off.height > _BEYOND_CHANCE * off["part"].n_unique() * total.sum()
    return apart.mean() < _SMOOTHER * pooled.mean() or shifted


def _changes_pace(grouping: Grouping, by: list[int], j: int) -> bool:
    """Whether t has steps of quite another size for one of the column's few values."""
    cells, part = np.array(grouping.columns.cells[j]), grouping.numbers([*by, j])
    kinds = set(cells) if len(set(cells)) <= _MOST_REGIMES else ()
    steps = np.where(np.diff(part) == 0, np.abs(np.diff(grouping.t)), 0)
    each = (steps[(cells[1:] == cell) & (steps > 0)] for cell in kinds)
    paces = [np.quantile(x, [0.1, 0.9]) for x in each if len(x) >= _FEWEST_STEPS]
    return len(paces) > 1 and max(x[0] for x in paces) > _OTHER_PACE * min(x[1] for x in paces)


def _restores_order(grouping: Grouping, by: list[int], j: int) -> bool:
    """Readings with few values explain some disorder by chance, but not all of it."""
    if not (explains := grouping.explains(j, by)) or j in grouping.columns.words:
        return explains
    few = grouping.columns.groups(j) <= grouping.height / 3
    single = grouping.repeats([*by, j]) <= grouping.repeats(by) / 5
    return few and single and grouping.disorder([*by, j]) < grouping.disorder(by) / 2


def pooling_doubts(
    grouping: Grouping, by: list[int], y: list[int], unused: list[int], stated: bool
) -> Iterator[str]:
    """Yield warnings. A column that would split the curves is refused, unless those were `stated`.
    In a long table, or where t repeats, a column that was taken for y is suspect too."""
    columns, repeats = grouping.columns, grouping.repeats(by)
    suspects = unused + y if len(y) > 1 and (by or repeats) else unused
    for j in sorted(suspects)[:_MOST_COLUMNS]:
        parts = columns.groups(*by, j)
        if not (columns.groups(*by) < parts < grouping.height and grouping.could_name(j)):
            continue
        richest = max((k for k in y[:_MOST_COLUMNS] if k != j), key=columns.groups)
        values = columns.readings(richest)
        name, split, is_text = columns.label(j), columns.spell(sorted([*by, j])), j in columns.text
        separates = parts <= grouping.height / 2 and _separates(grouping, by, j, values)
        alternates = (separates or is_text) and grouping.interleaves(j, by)
        pooled = separates and grouping.repeats([*by, j]) < 0.98 * repeats
        if (restores := _restores_order(grouping, by, j)) or pooled or (alternates and is_text):
            if not stated:
                together = None if by else {"those rows together": {"layout": "wide"}}
                raise columns.asking(f"The rows may be of several curves, by {name}.", together)
            if pooled or (restores and is_text):
                yield f"t repeats inside a curve, which {name} would explain: use {spelt(by=split)}"
        elif (alternates and (by or j in unused)) or _changes_pace(grouping, by, j):
            pairs = dict.fromkeys(zip(columns.cells[j], np.nan_to_num(values), strict=True))
            kept = f"{columns.spell([j])}={Counter(x for x, _ in pairs).most_common(1)[0][0]}"
            sign = "the values go back and forth" if alternates else "t changes its pace"
            yield f"{sign} with {name}: {spelt(where=kept)} keeps one part"
