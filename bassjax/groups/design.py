"""Which curves are averaged, and which averages are compared.

A *group* here is a level of `groups` inside a level of `within`. A *unit* is the average of the
curves that share a group, a replicate and the values to adjust for. A replicate has several units
if it is in both groups, or in several batches.
"""

import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from bassjax.data.labels import SEPARATOR, label_named
from bassjax.data.series import by_curve
from bassjax.data.time_axis import as_array
from bassjax.support.limits import InputError, check_limit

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
    if present.dtype.kind == "O" and all(isinstance(x, datetime.date) for x in present):
        present = as_array(present.tolist(), name)
    levels, code = np.unique(present, return_inverse=True)
    if levels.dtype.kind == "M":  # As text, they sort, cross, match and export alike.
        levels = np.datetime_as_string(
            levels, "D" if np.all(levels == levels.astype("M8[D]")) else "auto"
        )
    if levels.dtype.kind == "f" and np.all((levels == np.round(levels)) & (np.abs(levels) < 2**53)):
        levels = levels.astype(np.int64)
    codes = np.full(len(values), MISSING)
    codes[known] = code
    return Categorical(name, levels, codes)


def _per_curve(
    argument: str, given: object, shape: tuple[int, ...], names: Sequence[str] | None
) -> np.ndarray:
    given = by_curve(argument, given, names)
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
    argument: str,
    given: Labelling | None,
    labels: Mapping[str, np.ndarray],
    shape: tuple[int, ...],
    names: Sequence[str] | None = None,
) -> list[Categorical]:
    if given is None:
        return []
    if isinstance(given, str):
        return [_factor(label := label_named(argument, given, list(labels)), labels[label])]
    if isinstance(given, Mapping):
        return [_factor(name, _per_curve(name, x, shape, names)) for name, x in given.items()]
    if isinstance(given, list | tuple) and _is_several(given, labels, int(np.prod(shape))):
        return [x for each in given for x in factors_of(argument, each, labels, shape, names)]
    name = getattr(given, "name", None)
    return [
        _factor(
            name if isinstance(name, str) and name else argument,
            _per_curve(argument, given, shape, names),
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
    """Find a level by its value, by its text, or by the number that a text spells."""
    parts = wanted if isinstance(wanted, tuple | list) else [wanted]
    parts = [
        _factor("", np.array([x])).levels[0] if isinstance(x, datetime.date | np.datetime64) else x
        for x in parts
    ]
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


_MOST_COMPARISONS = 2_000_000
_VALUES_AT_ONCE = 1 << 20
Slots = Float[np.ndarray, "replicates units comparisons 1"]


class Adjustment(NamedTuple):
    name: str
    value: np.ndarray  # for each unit: a covariate's value, or the number of its category
    is_category: bool


class GroupDesign(NamedTuple):
    curves: Int[np.ndarray, " used"]  # their places in the flat batch
    unit_of_curve: Int[np.ndarray, " used"]
    group_of_unit: Int[np.ndarray, " units"]  # in rising order
    replicate_of_unit: Int[np.ndarray, " units"]
    adjustments: list[Adjustment]
    group_names: np.ndarray
    within_names: np.ndarray  # for each group
    pairs: Int[np.ndarray, "comparisons 2"]  # the control, and the group that is compared with it
    factor_names: tuple[str, str]  # of the groups, and of `within`


class Arrangement(NamedTuple):
    """Some comparisons of a similar size, with each one's units by replicate."""

    comparisons: Int[np.ndarray, " comparisons"]
    unit: Int[np.ndarray, "replicates units comparisons"]  # any, in a slot that is not filled
    filled: Bool[np.ndarray, "replicates units comparisons 1"]
    compared: Slots  # 1 in the compared group, and 0 in the control
    nuisance: list[Slots]


def _rank_in_run(sorted_keys: np.ndarray) -> np.ndarray:
    return np.arange(len(sorted_keys)) - np.searchsorted(sorted_keys, sorted_keys)


def _ranges(start: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges that are laid end to end: which range each item is of, and the item."""
    owner = np.repeat(np.arange(len(count)), count)
    return owner, start[owner] + _rank_in_run(owner)


def _pairs(within: np.ndarray, is_control: np.ndarray | None) -> Int[np.ndarray, "comparisons 2"]:
    """Without a control, each group is the control of those that sort after it."""
    groups = np.arange(len(within))
    if is_control is not None:
        control = np.full(within.max() + 1, MISSING)
        control[within[is_control]] = groups[is_control]
        return np.column_stack([control[within], groups])[
            ~is_control & (control[within] != MISSING)
        ]
    later = np.searchsorted(within, within, "right") - groups - 1
    check_limit("The number of pairs", int(later.sum()), _MOST_COMPARISONS, "Name a control.")
    return np.column_stack(_ranges(groups + 1, later))


def _adjustment(factor: Categorical, code: np.ndarray, within: np.ndarray) -> Adjustment:
    """Whole numbers that repeat, as those of batches do, are categories."""
    repeats = 2 * len(combinations(within, code)[1]) <= len(code)
    kind = factor.levels.dtype.kind
    if kind == "f" or (kind in "iu" and not repeats):
        if not np.isfinite(factor.levels).all():
            raise InputError(f"{factor.name} has an infinite value. Make it missing.")
        return Adjustment(factor.name, factor.levels[code].astype(float), False)
    return Adjustment(factor.name, code, True)


def _doubt_spellings(what: str, levels: np.ndarray, warn: Callable[[str], object]) -> None:
    spellings: dict[str, object] = {}
    for name in levels.tolist() if levels.dtype.kind in "UO" else ():
        if (first := spellings.setdefault(str(name).strip(" .").casefold(), name)) is not name:
            warn(f"the {what} {first!r} and {name!r} are spelt almost alike, but are kept apart")
            return


def make_design(
    groups: Categorical,
    control: object,
    replicate: Categorical,
    within: Categorical,
    adjust: Sequence[Categorical],
    fitted: Bool[np.ndarray, " curves"],
    warn: Callable[[str], object],
) -> GroupDesign:
    used = groups.code != MISSING
    lacking = {f"have no {x.name}": x.code == MISSING for x in (within, replicate, *adjust)}
    for cause, left_out in ({"have no fit": ~fitted} | lacking).items():
        if count := np.count_nonzero(used & left_out):
            warn(f"{count:,} curve(s) {cause}, and are left out of the comparisons")
        used = used & ~left_out
    if not used.any():
        raise InputError("No fitted curve has all its labels, so there is nothing to compare.")
    for what, factor in {"groups": groups, "replicates": replicate, "values": within}.items():
        _doubt_spellings(what, factor.levels, warn)
    curves = np.flatnonzero(used)
    group, in_group = combinations(within.code[used], groups.code[used])
    unit, in_unit = combinations(group, replicate.code[used], *(x.code[used] for x in adjust))
    in_group, in_unit, group_of_unit = curves[in_group], curves[in_unit], group[in_unit]

    family, level = within.code[in_group], groups.code[in_group]
    pairs = _pairs(family, None if control is None else level == level_of(control, groups))
    if not len(pairs):
        place = f" with the same {within.name}" if within.name else ""
        wanted = "two groups" if control is None else "control and other group"
        raise InputError(f"There are no {wanted}{place} among the fitted curves to compare.")
    if len(alone := np.setdiff1d(family, family[pairs[:, 0]])):
        warn(
            f"{len(alone):,} value(s) of {within.name}, such as {within.levels[alone[0]]}, have "
            f"{'only one group' if control is None else 'no control, or nothing else'}, and get "
            "no comparison"
        )
    return GroupDesign(
        curves,
        unit,
        group_of_unit,
        replicate.code[in_unit],
        [_adjustment(x, x.code[in_unit], within.code[in_unit]) for x in adjust],
        groups.levels[level],
        within.levels[family],
        pairs,
        (groups.name, within.name),
    )


def arrange(
    design: GroupDesign, sides: Int[np.ndarray, "rows sides"], points: int
) -> Iterator[Arrangement]:
    """Arrange the units of pairs of groups. With one side, each group stands alone, unadjusted."""
    sizes, paired = np.bincount(design.group_of_unit), sides.shape[1] == 2
    owner, unit = _ranges((np.cumsum(sizes) - sizes)[sides.ravel()], sizes[sides.ravel()])
    order = np.lexsort((design.replicate_of_unit[unit], owner // sides.shape[1]))
    (row, side), unit = np.divmod(owner[order], sides.shape[1]), unit[order]
    first = np.searchsorted(row, np.arange(len(sides)))

    def numbered_in_row(code: np.ndarray) -> np.ndarray:
        number = combinations(row, code)[0]
        return number - np.minimum.reduceat(number, first)[row]

    replicate = numbered_in_row(design.replicate_of_unit[unit])
    slot = _rank_in_run(combinations(row, replicate)[0])
    adjustments = [
        (numbered_in_row(x.value[unit]) if x.is_category else x.value[unit], x.is_category)
        for x in (design.adjustments if paired else ())
    ]
    extent = np.maximum.reduceat(np.column_stack([replicate, slot]), first) + 1
    size_class = combinations(*np.ceil(2 * np.log2(extent.T)).astype(int))[0]
    for alike in range(size_class.max() + 1):
        rows = np.flatnonzero(size_class == alike)
        shape = extent[rows].max(axis=0)
        step = max(_VALUES_AT_ONCE // (shape.prod() * points), 1)
        for some in np.split(rows, range(step, len(rows), step)):
            column, items = _ranges(first[some], sizes[sides[some]].sum(axis=1))
            # A slot with nothing in it takes the last item, which is padding.
            at = np.full((*shape, len(some), 1), len(items))
            at[replicate[items], slot[items], column, 0] = np.arange(len(items))
            filled = at < len(items)
            nuisance = [filled * 1.0] if paired else []
            for values, is_category in adjustments:
                x = np.append(values[items], 0)[at]
                if is_category:
                    nuisance += [(x == k) * 1.0 for k in range(1, x.max() + 1)]
                else:
                    nuisance.append(x - x[:1, :1])
            compared = np.append(side[items], 0)[at] if paired else filled
            yield Arrangement(
                some, np.append(unit[items], 0)[at[..., 0]], filled, compared * 1.0, nuisance
            )
