"""Which columns hold what: one column per curve, one row per curve, or a long table."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from bassjax.reading import column_names
from bassjax.reading.header import Header, is_text, is_value
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.number_formats import MISSING, Numbers
from bassjax.reading.time_formats import PREFIXED, detect_time_format, kind_of
from bassjax.support.limits import InputError


@dataclass
class Layout:
    """Columns by number. In the layout "rows", the names of the columns `y` are the times."""

    kind: str
    t: int | None = None
    y: list[int] = field(default_factory=list)
    by: list[int] = field(default_factory=list)
    precision: list[int] = field(default_factory=list)  # one for all of y, or one for each
    left_out: dict[int, str] = field(default_factory=dict)  # with the reason


class _Columns:
    """The header, with what each column's first cells look like."""

    def __init__(self, header: Header, numbers: Numbers, whole: bool) -> None:
        self.names, self.cells, self.numbers, self.whole = (
            header.names,
            header.columns,
            numbers,
            whole,
        )
        self.present = [j for j, name in enumerate(self.names) if name or any(self.cells[j])]
        spelt = {word.lower() for word in numbers.missing}
        self.text = {
            j
            for j in self.present
            for cells in [self.cells[j][:200]]
            if sum(is_text(cell) and cell.lower() not in spelt for cell in cells)
            > sum(map(is_value, cells))
        }

    def label(self, j: int) -> str:
        return repr(self.names[j]) if self.names[j] else f"column {j + 1}"

    def listed(self, columns: Sequence[int]) -> str:
        return ", ".join(map(self.label, columns[:8])) + ", ..." * (len(columns) > 8)

    def find(self, flag: str, wanted: Sequence[str]) -> list[int]:
        """By name, name in any case, pattern or number, or by a list of those with commas."""
        found: list[int] = []
        for text in wanted:
            lower, indexed = text.strip().lower(), [(j, self.names[j]) for j in self.present]
            matches = (
                [j for j, name in indexed if name == text]
                or [j for j, name in indexed if name.lower() == lower]
                or [j for j, name in indexed if fnmatch.fnmatchcase(name.lower(), lower)]
                or [j for j in self.present if str(j + 1) == text]
                or (self.find(flag, text.split(",")) if "," in text else [])
            )
            if not matches:
                raise InputError(
                    f"{flag} {text!r} matches no column. There are {self.listed(self.present)}."
                )
            found += matches
        return list(dict.fromkeys(found))

    def values(self, cells: Sequence[str]) -> np.ndarray:
        known = [cell for cell in cells if is_value(cell)]
        if not known:
            return np.empty(0)
        parsed = detect_time_format(known, "").parse(pl.Series(known), self.numbers)
        return parsed.drop_nulls().to_numpy()

    def is_counter(self, j: int) -> bool:
        return _counts(self.values(self.cells[j]))


def _counts(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _monotonic(values: np.ndarray, strictly: bool = False) -> bool:
    steps = np.sign(np.diff(values))
    return len(set(steps) - {0}) == 1 and not (strictly and 0 in steps)


def _time_headers(columns: _Columns, free: list[int]) -> list[int]:
    """The columns whose names are times."""
    times = [j for j in free if is_value(columns.names[j])]
    prefixed = {j: match[1] for j in free if (match := re.match(PREFIXED, columns.names[j]))}
    return times or (list(prefixed) if len(set(prefixed.values())) == 1 else [])


def _is_row_wise(columns: _Columns, free: list[int]) -> bool:
    times = _time_headers(columns, free)
    others = [j for j in free if j not in times]
    if len(times) < 4 or len(others) >= len(times):
        return False
    valued = [j for j in others if j not in columns.text]
    timed = [j for j in valued if column_names.is_time(columns.names[j])]
    named = [
        j for j in others if j in columns.text or column_names.ID_NAME.fullmatch(columns.names[j])
    ]
    if timed or not is_value(columns.names[times[0]]):
        return not timed and bool(named) and set(valued) <= set(named)
    across = columns.values([columns.names[j] for j in times])
    if named or not valued:
        return True
    down = columns.values(columns.cells[valued[0]])
    if _monotonic(across, strictly=True) != _monotonic(down):
        return not _monotonic(down)
    if _counts(across) != _counts(down) and not columns.names[valued[0]]:
        return _counts(down)
    raise InputError(
        "Both the header and the first column could hold the times. Give --layout wide if each "
        "column is a curve, or --layout rows if each row is."
    )


def _rows_layout(columns: _Columns, flags: ReadFlags, free: list[int], by: list[int]) -> Layout:
    if flags.t or flags.yerr or flags.weights:
        raise InputError(
            "With one row per curve the header holds the times, and --t, --yerr and --weights have "
            "no column."
        )
    y = columns.find("--y", flags.y) if flags.y else _time_headers(columns, free)
    if not y:
        raise InputError(
            f"With --layout rows the header must hold times, not {columns.listed(free)}."
        )
    rest = [j for j in free if j not in y and not is_value(columns.names[j])]
    unique = [j for j in rest if len(set(columns.cells[j])) == len(columns.cells[j])]
    by = by or [j for j in unique if j in columns.text][:1] or unique[:1] or rest
    return Layout(
        "rows",
        y=[j for j in y if j in free],
        by=by,
        left_out={j: "not a time" for j in rest if j not in by},
    )


def _time_column(columns: _Columns, free: list[int]) -> int:
    valued = [j for j in free if j not in columns.text and any(map(is_value, columns.cells[j]))]
    timed = [
        j for j in valued if {kind_of(cell) for cell in columns.cells[j][:5]} & {"date", "clock"}
    ]
    for found in (
        *(
            [j for j in valued if words.match(columns.names[j])]
            for words in column_names.TIME_NAMES
        ),
        timed,
    ):
        if len(found) == 1:
            return found[0]
        exact = [j for j in found if columns.names[j].lower() in ("t", "x")]
        if len(exact) == 1:
            return exact[0]
        if found:
            raise InputError(f"Any of {columns.listed(found)} could be t. Choose one with --t.")
    real = [
        j
        for j in valued
        if not (column_names.ID_NAME.fullmatch(columns.names[j]) or _is_index(columns, j))
    ]
    valued = real if len(real) > 1 else valued
    if len(valued) < 2:
        raise InputError(
            "A fit needs a column of times and one of values, but there is only "
            f"{columns.listed(valued or free)}."
        )
    first, second = (_mostly_rises(columns.values(columns.cells[j])) for j in valued[:2])
    if first or (len(valued) == 2 and not second):
        return valued[0]
    raise InputError(
        f"No name or order shows which of {columns.listed(valued)} is t. Choose it with --t."
    )


def _mostly_rises(values: np.ndarray) -> bool:
    """In order, or in order within each of several curves."""
    steps = np.diff(values)
    return _monotonic(values) or (len(steps) > 0 and bool(np.mean(steps > 0) >= 0.75))


def _is_index(columns: _Columns, j: int) -> bool:
    return (
        any(columns.names)
        and bool(column_names.COUNTER_NAME.fullmatch(columns.names[j]))
        and columns.is_counter(j)
    )


def _curve_columns(columns: _Columns, t: int, free: list[int], insist: bool) -> list[int]:
    """The columns that tell a long table's curves apart, if it is one."""
    times, height = columns.cells[t], len(columns.cells[t])
    one_curve = _monotonic(columns.values(times), strictly=True)

    def groups(*chosen: int) -> int:
        return len(set(zip(*(columns.cells[j] for j in chosen), strict=True)))

    def tells_apart(j: int) -> bool:
        cells = columns.cells[j]
        filled = sum(cell.lower() not in MISSING for cell in cells) > height / 2
        if column_names.ID_NAME.fullmatch(columns.names[j]):
            return filled and (groups(j) < height or not (columns.whole or one_curve))
        could_change_later = groups(j) == 1 and not columns.whole
        return (
            j in columns.text
            and filled
            and groups(j) < height
            and (insist or not one_curve or could_change_later)
        )

    found = [j for j in free if tells_apart(j)]
    if not columns.whole and len(found) > 1:
        return found
    finest = [j for j in found if groups(j) == groups(*found)]
    if finest or (
        found and groups(*found, t) == height and all(groups(j, t) < height for j in found)
    ):
        return finest[:1] or found
    if not found and len(set(times)) < height / 1.5 and len(free) > 1:
        found = [j for j in free if groups(j) <= height / 3 and groups(j, t) == height]
    if found or insist:
        raise InputError(
            "This looks like a long table, but it is unclear which of "
            f"{columns.listed(found or free)} "
            "name the curves. Say so with --by, or give --layout wide."
        )
    return []


def _value_columns(columns: _Columns, free: list[int], layout: Layout) -> list[int]:
    def reason(j: int) -> str | None:
        name = columns.names[j]
        if j in columns.text:
            return "text"
        if _is_index(columns, j) or (
            column_names.ID_NAME.fullmatch(name) and len(free) > 1 and columns.is_counter(j)
        ):
            return "a row number"
        if {kind_of(cell) for cell in columns.cells[j][:5]} & {"date", "clock"}:
            return "other times"
        if layout.by and columns.whole and not any(columns.cells[j]):
            return "empty"
        return (
            "standard errors? use --yerr"
            if column_names.ERROR_NAME.fullmatch(name) and len(free) > 1
            else None
        )

    layout.left_out = {j: why for j in free if (why := reason(j))}
    y = [j for j in free if j not in layout.left_out]
    heat = [j for j in y if column_names.TEMPERATURE_NAME.match(columns.names[j])]
    rest = [j for j in y if j not in heat]
    plate = any(column_names.WELL_NAME.fullmatch(columns.names[j]) for j in rest) or len(
        rest
    ) >= 6 * len(heat)
    if rest and (plate or any(columns.names[j].lower().startswith("t°") for j in heat)):
        layout.left_out |= dict.fromkeys(heat, "a temperature")
        y = rest
    plain = [j for j in y if columns.names[j].lower() in ("y", "value")]
    if layout.by and len(plain) == 1:
        layout.left_out |= {j: "not y" for j in y if j not in plain}
        return plain
    return y


def detect_layout(header: Header, flags: ReadFlags, numbers: Numbers, whole: bool) -> Layout:
    """`whole` says whether the header's sample of cells is the entire table."""
    columns = _Columns(header, numbers, whole)
    by, excluded = columns.find("--by", flags.by), set(columns.find("--exclude", flags.exclude))
    free = [j for j in columns.present if j not in excluded and j not in by]
    if flags.layout == "rows" or (not (flags.layout or flags.t) and _is_row_wise(columns, free)):
        return _rows_layout(columns, flags, free, by)

    flag, name = ("--yerr", flags.yerr) if flags.yerr else ("--weights", flags.weights)
    precision = columns.find(flag, [name] if name else [])
    times, y = columns.find("--t", [flags.t] if flags.t else []), columns.find("--y", flags.y)
    if len(times) > 1:
        raise InputError(
            f"--t matches {columns.listed(times)}. Give one, by its number if need be."
        )
    free = [j for j in free if j not in precision]
    others = [j for j in free if j not in y and j not in columns.text]
    t = times[0] if times else others[0] if y and len(others) == 1 else _time_column(columns, free)
    free, y = [j for j in free if j != t], [j for j in y if j in free and j != t]
    if not by and flags.layout != "wide":
        by = _curve_columns(columns, t, [j for j in free if j not in y], flags.layout == "long")
    layout = Layout("long" if by else "wide", t, y, by, precision)
    if not flags.y:
        layout.y = _value_columns(columns, [j for j in free if j not in by], layout)
    if not layout.y:
        raise InputError(
            f"No column of values is left among {columns.listed(columns.present)}. Name one with "
            "--y."
        )
    if len(precision) not in (0, 1, len(layout.y)):
        raise InputError(
            f"{flag} matches {len(precision)} columns. It needs one, or one for each of the "
            f"{len(layout.y)} of y."
        )
    return layout
