"""What is known about each curve, such as its strain or its dose. It needs no Polars."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bassjax.support.limits import InputError

Label: TypeAlias = str | int | float | bool | None
# By name, with a value for each curve. It is hashable, as the static part of a pytree must be.
Labels: TypeAlias = tuple[tuple[str, tuple[Label, ...]], ...]
Cells: TypeAlias = list[str | None]
# The reader's own labels: the curve's column in a long table, its block, and its file.
MEASURE, BLOCK, FILE = "measure", "block", "file"
SEPARATOR = "/"  # between the parts of a curve's name
NO_LABEL = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan")  # but a treatment may be "none"
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})?(\.\d+)?(?<=\d)([eE][-+]?\d\d?)?")


def typed(cells: Sequence[str | None], decimal: str = ".") -> tuple[Label, ...]:
    """Numbers, if all the cells are, and none would then be taken for another, as 1.10 for 1.1.

    >>> typed(["1", None, "2.5"]), typed(["01", "2"]), typed(["1.1", "1.10"])
    ((1.0, None, 2.5), ('01', '2'), ('1.1', '1.10'))
    """
    plain = {cell: cell.replace(decimal, ".") for cell in set(cells) if cell is not None}
    if not all(map(_NUMBER.fullmatch, plain.values())):
        return tuple(cells)
    numbers = {cell: float(text) for cell, text in plain.items()}
    fractions = [x for x in numbers.values() if not x.is_integer()]
    if len(set(fractions)) < len(fractions):
        return tuple(cells)
    kind = float if fractions else int
    return tuple(None if cell is None else kind(numbers[cell]) for cell in cells)


def _as_array(values: tuple[Label, ...]) -> np.ndarray:
    if None not in values:
        return np.array(values)
    return np.array(values, object if any(isinstance(x, str) for x in values) else float)


def as_arrays(labels: Labels) -> dict[str, np.ndarray]:
    """A missing number is NaN, and missing text is None."""
    return {name: _as_array(values) for name, values in labels}


def from_arrays(labels: Mapping[str, ArrayLike]) -> Labels:
    def plain(x: object) -> Label:
        if x is None or str(x) in ("nan", "<NA>", "NaT"):
            return None
        x = x.item() if isinstance(x, np.generic) else x
        return x if isinstance(x, str | int | float) else str(x)

    return tuple((k, tuple(map(plain, np.asarray(x, object).ravel()))) for k, x in labels.items())


def of_some(labels: Labels, places: Sequence[int]) -> Labels:
    return tuple((name, tuple(values[i] for i in places)) for name, values in labels)


def stacked(parts: Iterable[tuple[int, Mapping[str, Cells]]]) -> dict[str, Cells]:
    """Join the labels of several parts, each of which comes with its number of curves."""
    joined, before = dict[str, Cells](), 0
    for count, labels in parts:
        for name in {**joined, **labels}:
            if name not in joined:
                joined[name] = [None] * before
            joined[name] += labels.get(name, [None] * count)
        before += count
    return joined


def label_named(setting: str, name: str, names: Sequence[str]) -> str:
    """Find a label in any letter case. `setting` is what asks for it, as the user would type it."""
    if found := [x for x in names if x == name] or [x for x in names if x.lower() == name.lower()]:
        return found[0]
    hint = f"They have {', '.join(names)}." if names else "They have none: give a sample sheet."
    raise InputError(f"{setting} names {name!r}, which is not a label of the curves. {hint}")
