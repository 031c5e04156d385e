"""Covariates that are categories: each level but the first becomes a column of 0 and 1."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from bassjax.data.labels import NO_LABEL
from bassjax.support.limits import check_limit

Levels: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]  # by the covariate's name
_MOST_LEVELS = 50
_MISSING = {*NO_LABEL, "<NA>"}


def _is_listed(values: Any) -> bool:
    """Whether it has a sequence for each curve."""
    return isinstance(values, list | tuple) and any(np.ndim(x) for x in values[:1])


def _text(value: object) -> str:
    """NumPy makes floats of whole numbers that have a gap among them."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return "" if value is None or text in _MISSING else text


def _is_category(values: Any) -> bool:
    if _is_listed(values):
        return any(map(_is_category, values))
    dtype = getattr(values, "dtype", np.dtype(object))
    if (
        str(dtype)
        .lower()
        .startswith(("category", "categorical", "enum", "str", "<u", "dictionary"))
    ):
        return True
    items = (
        np.ravel(np.asarray(values, object)) if str(dtype) == "object" and np.ndim(values) else ()
    )
    return any(isinstance(x, str) for x in items)


def sorted_levels(name: str, texts: Iterable[str]) -> tuple[str, ...]:
    """Whole numbers go by their size."""
    levels = sorted(set(texts) - _MISSING, key=lambda x: x.zfill(20) if x.isdecimal() else x)
    what = f"The number of levels of the covariate {name!r}"
    check_limit(what, len(levels), _MOST_LEVELS, "If it holds numbers, give them as such.")
    return tuple(levels)


def _levels(name: str, values: Any) -> tuple[str, ...]:
    """The levels that occur, in the order of a pandas category or a Polars Enum."""
    rows = values if _is_listed(values) else [values]
    found = sorted_levels(name, (_text(x) for row in rows for x in np.asarray(row, object).flat))
    order = getattr(getattr(rows[0], "dtype", None), "categories", ())
    stated = list(map(_text, order)) if hasattr(order, "to_list") else []
    return tuple(dict.fromkeys([*(x for x in stated if x in found), *found]))


def levels_of(covariates: Any, names: Iterable[str]) -> Levels:
    return tuple((x, _levels(x, covariates[x])) for x in names if _is_category(covariates[x]))


def column_names(names: Iterable[str], levels: Levels) -> tuple[str, ...]:
    """A category of one level keeps a column, so that it is reported as constant.

    >>> column_names(["price", "site"], (("site", ("a", "b", "c")),))
    ('price', 'site=b', 'site=c')
    """
    each = {name: [f"{name}={x}" for x in own[1:] or own] for name, own in levels}
    return tuple(column for name in names for column in each.get(name, [name]))


def _indicators(name: str, values: Any, levels: tuple[str, ...]) -> list[Any]:
    if _is_listed(values):
        return list(map(list, zip(*(_indicators(name, x, levels) for x in values), strict=True)))
    texts = np.vectorize(_text, otypes=[object])(np.asarray(values, object))
    if unknown := set(texts.flat) - {"", *levels}:
        raise ValueError(
            f"The covariate {name!r} has the levels {levels}, and not {min(unknown)!r}."
        )
    return [np.where(texts == "", np.nan, texts == level) for level in levels[1:] or levels]


def as_numbers(covariates: Mapping[str, Any], levels: Levels) -> dict[str, Any]:
    """Replace each category by indicator columns. Any that are already there stay."""
    columns = dict(covariates)
    for name, own in (pair for pair in levels if pair[0] in columns):
        indicators = _indicators(name, columns.pop(name), own)
        columns |= zip(column_names([name], levels), indicators, strict=True)
    return columns
