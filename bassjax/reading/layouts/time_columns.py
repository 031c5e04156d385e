"""Which column holds t, or which columns hold its parts."""

import re

import numpy as np
import polars as pl

from bassjax.reading.instructions import Settings, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import in_series, is_value
from bassjax.reading.notation.time_formats import MONTHS, kind_of
from bassjax.support.limits import InputError

Parts = dict[str, int]  # columns, by the part of a date that they hold; or {"t": column}
_PART_NAMES = {
    part: re.compile(pattern, re.IGNORECASE).fullmatch
    for part, pattern in {
        "year": "years?|yr|yyyy|yy|jahr|année|año",
        "month": "months?|mon?|mm|mn|monat|mois|mes",
        "day": "days?|dd?|dy|tag|jour|día",
        "day of year": "doy|yday|day[ _.]?of[ _.]?year|julian[ _.]?day",
        "hour": "hours?|hr|hh",
        "minute": "minutes?|min|mi",
        "second": "seconds?|sec|ss",
    }.items()
}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")


def _date_and_clock(columns: Columns, among: list[int]) -> Parts | None:
    firsts = {j: next(filter(is_value, columns.cells[j]), "") for j in among}
    dates = [j for j, x in firsts.items() if kind_of(x) == "date" and ":" not in x]
    clocks = [j for j, x in firsts.items() if kind_of(x) == "clock"]
    if len(dates) == len(clocks) == 1 and columns.values(clocks[0]).max() <= 24:
        return {"date": dates[0], "clock": clocks[0]}
    return None


def _named_parts(columns: Columns, among: list[int]) -> Parts | None:
    parts: Parts = {}
    for part, matches in _PART_NAMES.items():
        # A second `mm`, after the hour, is the minute.
        matching = [j for j in among if matches(columns.names[j]) and j not in parts.values()]
        if part == "minute":
            matching += [
                j for j in among if columns.names[j].lower() == "mm" and j > parts.get("hour", j)
            ]
        parts |= {part: matching[0]} if matching else {}
    whole = ["year", "month", "day"] if "day" in parts else ["year", "month"]
    if "day of year" in parts and not set(_IN_ORDER[:3]) <= set(parts):
        whole = ["year", "day of year"]
    if not set(whole) <= set(parts) or not np.all(columns.values(parts["year"]) >= 1000):
        return None
    for part in _IN_ORDER[3:] if whole[-1] != "month" else ():
        if part not in parts:
            break
        whole.append(part)
    return {part: parts[part] for part in whole}


def stated_parts(columns: Columns, text: str) -> Parts:
    chosen = columns.find("t", text)
    if len(chosen) == 1:
        return {"t": chosen[0]}
    if "," not in text and ":" not in text:
        raise _any_of(columns, chosen)
    parts = _date_and_clock(columns, chosen) or _named_parts(columns, chosen)
    if parts and len(parts) == len(chosen):
        return parts
    if len(chosen) > len(_IN_ORDER) or not np.all(columns.values(chosen[0]) >= 1000):
        raise InputError(
            f"{flag('t')} takes one column, a date and a clock time, or the parts of a date from "
            f"a four-digit year down, not {columns.listed(chosen)}."
        )
    if len(chosen) == 2 and columns.values(chosen[1]).max(initial=0) > 12:
        return {"year": chosen[0], "day of year": chosen[1]}
    return dict(zip(_IN_ORDER, chosen, strict=False))


def _any_of(columns: Columns, candidates: list[int]) -> InputError:
    cause = f"Any of {columns.listed(candidates)} could be t. {columns.header.doubt}"
    return columns.asking(cause.strip())


def _checked(columns: Columns, j: int, valued: list[int], sure: bool) -> int:
    """A curve may be called x or age. It must not take the place of what looks more like times."""
    first, *rest = [k for k in valued if not columns.is_index(k)] or valued
    if sure or j == first or j not in rest or column_names.ID_NAME.fullmatch(columns.names[first]):
        return j
    ordered = evidence.direction_of(np.diff(columns.values(first)))
    others = [columns.cells[k] for k in rest if k != j] or [columns.cells[first]]
    if ordered and not evidence.stands_apart(columns.cells[j], list(others), columns.numbers):
        raise _any_of(columns, [first, j])
    return j


def _named_time(columns: Columns, valued: list[int]) -> Parts | None:
    if parts := _date_and_clock(columns, valued):
        return parts
    named = [
        [j for j in valued if any(map(words.match, columns.aliases(j)))]
        for words in column_names.TIME_NAMES
    ]
    own = (j for j in named[0] + named[1] if column_names.time_rank(columns.names[j]) is not None)
    if next(own, None) is None and (parts := _named_parts(columns, columns.present)):
        return parts
    timed = [j for j in valued if evidence.is_timed(columns.cells[j])]
    named[1] = [j for j in named[1] if not timed or len(columns.names[j]) == 1 or j in timed]
    for candidates in (*named, timed):
        exact = [j for j in candidates if columns.names[j].lower() in ("t", "x")]
        if len(candidates) == 1 or len(exact) == 1:
            return {
                "t": _checked(columns, (exact or candidates)[0], valued, candidates is named[0])
            }
        if candidates:
            raise _any_of(columns, candidates)
    return None


def find_time(columns: Columns, free: list[int]) -> Parts:
    """Empty if there is no column of times, so that the rows are counted."""
    valued = [j for j in free if j not in columns.text and any(map(is_value, columns.cells[j]))]
    if by_name := _named_time(columns, valued):
        return by_name
    valued = [j for j in valued if j not in columns.keys]
    real = [
        j
        for j in valued
        if not (column_names.ID_NAME.fullmatch(columns.names[j]) or columns.is_index(j))
    ]
    cycles = [j for j in valued if columns.names[j] and columns.is_index(j)]
    valued = real if len(real) > 1 else valued
    if not valued:
        raise InputError(f"There are no numbers in {columns.listed(free)}.")
    if len(valued) == 1:
        return {}
    first, *rest = valued
    steps = [np.diff(columns.values(j)) for j in valued[:8]]
    ordered = [j for j, x in zip(valued, steps, strict=False) if evidence.direction_of(x)]
    name, names = columns.names[first], [columns.names[j] for j in rest]
    apart = evidence.stands_apart(
        columns.cells[first], [columns.cells[j] for j in rest], columns.numbers
    )
    if in_series(name, names) and not apart:
        return {"t": cycles[0]} if cycles else {}
    # Years beside months and decimal dates repeat, and are in order too.
    coarse = len(ordered) > 1 and np.mean(steps[0] == 0) > 0.5
    if (
        first in ordered
        and not coarse
        and (name or apart or len(valued) == 2 or ordered == [first])
    ):
        return {"t": first}
    if len(valued) == 2 and not ordered:
        return {"t": first}
    counted: dict[str, Settings] = {
        f"each {what} is a curve, read at even times": {"layout": layout, "interval": "1"}
        for what, layout in [("column", "wide"), ("row", "rows")][: 1 if any(columns.names) else 2]
    }
    # Times that come round again make a long table.
    is_long = any(2 * columns.groups(j) <= len(columns.cells[j]) for j in ordered)
    cause = f"No name or spacing shows which column is t. {columns.header.doubt}"
    raise columns.asking(cause.strip(), None if is_long else counted)


def time_cells(batch: pl.DataFrame, parts: Parts) -> pl.Series:
    """The column of times. Parts are joined as in ISO 8601; those of no date stay as written."""
    if "t" in parts:
        return batch.to_series(parts["t"])
    text = {part: pl.nth(j).cast(pl.String).str.strip_chars() for part, j in parts.items()}
    written = pl.concat_str(text.values(), separator=" ", ignore_nulls=True)
    if "clock" in parts:
        return batch.select(pl.when(text["clock"] != "").then(written)).to_series()
    number = {
        part: x.str.replace(",", ".").cast(pl.Float64, strict=False) for part, x in text.items()
    }
    if "month" in parts:
        named = text["month"].str.head(3).str.to_lowercase()
        number["month"] = number["month"].fill_null(
            named.replace_strict(MONTHS, list(range(1, 13)), default=None)
        )

    def digits(part: str) -> pl.Expr:
        return (
            number[part].cast(pl.Int64, strict=False).cast(pl.String)
            if part in parts
            else pl.lit("1")
        )

    day = pl.concat_str(map(digits, _IN_ORDER[:3]), separator="-").str.to_date(
        "%Y-%m-%d", strict=False
    )
    elapsed = {"day of year": 86_400, "hour": 3600, "minute": 60, "second": 1}
    seconds = sum(
        ((number[x] - (x == "day of year")) * size for x, size in elapsed.items() if x in parts),
        pl.lit(0.0),
    )
    stamp = day.cast(pl.Datetime("ms")) + pl.duration(milliseconds=(seconds * 1000).round())
    joined = stamp.dt.to_string("%Y-%m-%dT%H:%M:%S%.f")
    if "hour" not in parts:
        joined = joined.str.strip_suffix("T00:00:00")
    return batch.select(joined.fill_null(written)).to_series()
