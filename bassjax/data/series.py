"""A pandas Series has an index, which may say another order than its rows do."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bassjax.support.limits import InputError

_REMEDY = "Give its .sort_index(), or its .to_numpy() to go by position."


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _is_shuffled(index: Any) -> bool:
    counts_rows = index.dtype.kind in "iu" and np.array_equal(np.sort(index), np.arange(len(index)))
    return bool(counts_rows and not index.is_monotonic_increasing)


def by_curve(name: str, values: Any, names: Sequence[str] | None) -> Any:
    """A value for each curve. A Series that is indexed by their names is put in their order."""
    if (index := _index(values)) is None:
        return values
    places = {str(label): i for i, label in enumerate(index)}
    # The index that pandas gives by itself names nothing.
    is_plain = np.array_equal(index, np.arange(len(index))) and index.name is None
    if names and not is_plain and len(places) == len(index) and not places.keys().isdisjoint(names):
        if missing := [x for x in names if x not in places]:
            if index.dtype.kind not in "iu":
                raise InputError(f"{name} has no value for the curve {missing[0]!r}.")
        else:
            return values.iloc[[places[x] for x in names]]
    if _is_shuffled(index):
        raise InputError(f"{name} has a shuffled index, so its order is in doubt. {_REMEDY}")
    return values


def refuse_unlike_orders(given: Mapping[str, Any]) -> None:
    """Check the indexes of arguments that each have a value for every point. They go by position,
    which is plainly right only if all are in one order."""
    indexes = {name: index for name, x in given.items() if (index := _index(x)) is not None}
    if "y" in indexes and given["y"].ndim > 1:  # Its rows are curves, and its columns the points.
        indexes["y"] = given["y"].columns
    for name, index in indexes.items():
        first, its_index = next(iter(indexes.items()))
        if (
            not index.equals(its_index)
            and len(index) == len(its_index)
            and index.isin(its_index).all()
        ):
            raise InputError(f"{name} has the index of {first}, in another order. {_REMEDY}")
    arrays = [name for name, x in given.items() if name not in indexes and hasattr(x, "__len__")]
    if arrays and (shuffled := [name for name, index in indexes.items() if _is_shuffled(index)]):
        text = f"{shuffled[0]} has a shuffled index, but is matched with {arrays[0]} by position."
        warnings.warn(f"{text} {_REMEDY}", stacklevel=3)
