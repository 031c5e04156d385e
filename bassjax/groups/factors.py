"""The labels that `compare` is given, as numbered levels."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from bassjax.reading.headers.naming import SEPARATOR
from bassjax.reading.labelling.labels import label_named
from bassjax.support.limits import InputError

# A value for each curve or the name of a label, or several of either.
Labelling: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike] | Mapping[str, ArrayLike]
MISSING = -1


class Categorical(NamedTuple):
    name: str
    levels: np.ndarray  # sorted
    code: Int[np.ndarray, " curves"]  # each curve's level, or MISSING


def _factor(name: str, values: np.ndarray) -> Categorical:
    if values.dtype.kind == "O":
        items = values.tolist()
        known = np.array(
            [str(x) not in ("nan", "<NA>", "NaT", "") and x is not None for x in items]
        )
        present = np.array(values[known].tolist())
    else:
        known = values != "" if values.dtype.kind == "U" else values == values
        present = values[known]
    levels, code = np.unique(present, return_inverse=True)
    if levels.dtype.kind == "f" and np.all((levels == np.round(levels)) & (np.abs(levels) < 2**53)):
        levels = levels.astype(np.int64)
    codes = np.full(len(values), MISSING)
    codes[known] = code
    return Categorical(name, levels, codes)


def _per_curve(argument: str, given: object, shape: tuple[int, ...]) -> np.ndarray:
    # In a list with text, NumPy would spell out a NaN.
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    count = int(np.prod(shape))
    if values.shape == (count,):
        return values
    if values.ndim == len(shape) and all(
        n in (1, m) for n, m in zip(values.shape, shape, strict=True)
    ):
        return np.broadcast_to(values, shape).ravel()
    raise InputError(
        f"{argument} has shape {values.shape}. Give a value for each curve, shaped {shape}, or "
        "the name of a label."
    )


def _is_several(given: Sequence[Any], labels: Mapping[str, np.ndarray], count: int) -> bool:
    """Whether a list holds labellings, and not a value for each curve."""
    may_be_names = len(given) != count and len(given) <= len(labels)
    return all(
        x in labels or may_be_names if isinstance(x, str) else np.size(x) == count for x in given
    )


def factors_of(
    argument: str, given: Labelling | None, labels: Mapping[str, np.ndarray], shape: tuple[int, ...]
) -> list[Categorical]:
    if given is None:
        return []
    if isinstance(given, str):
        return [_factor(label := label_named(argument, given, list(labels)), labels[label])]
    if isinstance(given, Mapping):
        return [_factor(name, _per_curve(name, x, shape)) for name, x in given.items()]
    if isinstance(given, list | tuple) and _is_several(given, labels, int(np.prod(shape))):
        return [x for each in given for x in factors_of(argument, each, labels, shape)]
    name = getattr(given, "name", None)
    return [
        _factor(
            name if isinstance(name, str) and name else argument, _per_curve(argument, given, shape)
        )
    ]


def combinations(*codes: np.ndarray) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " kinds"]]:
    """Numbers the combinations of the codes in sorted order, and gives a row that has each."""
    number = np.zeros(len(codes[0]), np.int64)
    for code in codes:
        joined = number * (code.max(initial=0) + 2) + code
        _, example, number = np.unique(joined, return_index=True, return_inverse=True)
    return number, example


def crossed(factors: Sequence[Categorical]) -> Categorical:
    """One factor, with a level for each combination that occurs."""
    if len(factors) == 1:
        return factors[0]
    known = np.all([x.code != MISSING for x in factors], axis=0)
    code = np.full(len(known), MISSING)
    code[known], example = combinations(*(x.code[known] for x in factors))
    parts = (x.levels[x.code[known][example]].tolist() for x in factors)
    levels = np.array([SEPARATOR.join(map(str, x)) for x in zip(*parts, strict=True)])
    return Categorical(SEPARATOR.join(x.name for x in factors), levels, code)


def level_of(wanted: object, factor: Categorical) -> int:
    """As a value, as its text, or as the number that a text spells."""
    parts = wanted if isinstance(wanted, tuple | list) else [wanted]
    text, levels = SEPARATOR.join(map(str, parts)), factor.levels.tolist()

    def spelt(level: object) -> list[object]:
        return [_number_or_text(x) for x in str(level).split(SEPARATOR)]

    found = [k for k, level in enumerate(levels) if level == wanted or str(level) == text]
    found = found or [k for k, level in enumerate(levels) if spelt(level) == spelt(text)]
    if not found:
        raise InputError(f"The control {wanted!r} is not a group. The first are {levels[:12]}.")
    return found[0]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
