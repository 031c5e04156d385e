"""Which column holds t, or which columns hold its parts."""

import re
from itertools import takewhile

import numpy as np
import polars as pl

from bassjax.reading.instructions import Settings, flag
from bassjax.reading.layouts.columns import Columns
from bassjax.reading.notation import column_names, evidence
from bassjax.reading.notation.cells import in_series, is_value
from bassjax.reading.notation.time_formats import MONTH_NUMBERS, kind_of
from bassjax.support.limits import InputError

Parts = dict[str, int]  # columns, by the part of a date that they hold; or {"t": column}
_PART_NAMES = {
    "year": "years?|yr|yyyy|yy|jahr|année|año",
    "month": "months?|mon?|mm|mn|monat|mois|mes",
    "day": "days?|dd?|dy|tag|jour|día",
    "day of year": "doy|yday|day[ _.]?of[ _.]?year|julian[ _.]?day",
    "hour": "hours?|hr|hh",
    "minute": "minutes?|min|mi|mm",
    "second": "seconds?|sec|ss",
}
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
_SECONDS_IN = {"day of year": 86_400, "hour": 3600, "minute": 60, "second": 1}


def _date_and_clock(columns: Columns, among: list[int]) -> Parts | None:
    firsts = {j: next(filter(is_value, columns.cells[j]), "") for j in among}
    dates = [j for j, x in firsts.items() if kind_of(x) == "date" and ":" not in x]
    clocks = [j for j, x in firsts.items() if kind_of(x) == "clock"]
    if len(dates) == len(clocks) == 1 and columns.values(clocks[0]).max() <= 24:
        return {"date": dates[0], "clock": clocks[0]}
    return None


def _named_parts(columns: Columns, among: list[int]) -> Parts | None:
    parts: Parts = {}
    for part, pattern in _PART_NAMES.items():  # So a second `mm` is the minute.
        named = (j for j in among if re.fullmatch(pattern, columns.names[j], re.IGNORECASE))
        if unused := [j for j in named if j not in parts.values()]:
            parts[part] = unused[0]
    whole = list(takewhile(parts.__contains__, _IN_ORDER))
    if "day of year" in parts and len(whole) < 3 and whole:
        whole = ["year", "day of year", *takewhile(parts.__contains__, _IN_ORDER[3:])]
    if len(whole) < 2 or not np.all(columns.values(parts["year"]) >= 1000):
        return None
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
        forms = "a date and a clock time, or the parts of a date from a four-digit year down"
        raise InputError(f"{flag('t')} takes one column, {forms}, not {columns.listed(chosen)}.")
    if len(chosen) == 2 and columns.values(chosen[1]).max(initial=0) > 12:
        return {"year": chosen[0], "day of year": chosen[1]}
    return dict(zip(_IN_ORDER, chosen, strict=False))


def _any_of(columns: Columns, candidates: list[int]) -> InputError:
    return columns.asking(f"Any of {columns.listed(candidates)} could be t.")


def _checked(columns: Columns, j: int, valued: list[int]) -> int:
    """A curve may be called x or age. It must not take the place of what looks more like times."""
    first, *rest = [k for k in valued if not columns.is_index(k)] or valued
    if j in rest and not columns.is_id(first) and columns.direction(first):
        others = [columns.cells[k] for k in rest if k != j] or [columns.cells[first]]
        if not evidence.stands_apart(columns.cells[j], others, columns.numbers):
            raise _any_of(columns, [first, j])
    return j


def _named_time(columns: Columns, valued: list[int]) -> Parts | None:
    if parts := _date_and_clock(columns, valued):
        return parts
    aliases, ranks = {j: columns.aliases(j) for j in valued}, column_names.TIME_NAMES
    named = [[j for j in valued if any(map(words.match, aliases[j]))] for words in ranks]
    own = (j for j in named[0] + named[1] if column_names.time_rank(columns.names[j]) is not None)
    if next(own, None) is None and (parts := _named_parts(columns, columns.present)):
        return parts
    timed = [j for j in valued if evidence.is_timed(columns.cells[j])]
    named[1] = [j for j in named[1] if not timed or len(columns.names[j]) == 1 or j in timed]
    for candidates in (*named, timed):
        exact = [j for j in candidates if columns.names[j].lower() in ("t", "x")]
        if len(candidates) == 1 or len(exact) == 1:
            j = (exact or candidates)[0]
            return {"t": j if candidates is named[0] else _checked(columns, j, valued)}
        if candidates:
            raise _any_of(columns, candidates)
    return None


def find_time(columns: Columns, free: list[int]) -> Parts:
    """Empty if there is no column of times, so that the rows are counted."""
    valued = [j for j in free if j not in columns.text and any(map(is_value, columns.cells[j]))]
    if by_name := _named_time(columns, valued):
        return by_name
    valued = [j for j in valued if j not in columns.keys]
    real = [j for j in valued if not (columns.is_id(j) or columns.is_index(j))]
    cycles = [j for j in valued if columns.names[j] and columns.is_index(j)]
    if not valued:
        raise InputError(f"There are no numbers in {columns.listed(free)}.")
    first, *rest = valued = real if len(real) > 1 else valued
    if not rest:
        return {}
    ordered, name = list(filter(columns.direction, valued[:8])), columns.names[first]
    others = [columns.cells[j] for j in rest]
    apart = evidence.stands_apart(columns.cells[first], others, columns.numbers)
    if in_series(name, [columns.names[j] for j in rest]) and not apart:
        return {"t": cycles[0]} if cycles else {}
    # Years beside months and decimal dates repeat, and are in order too.
    coarse = len(ordered) > 1 and np.mean(np.diff(columns.values(first)) == 0) > 0.5
    likely = name or apart or len(rest) == 1 or ordered == [first]
    if (first in ordered and likely and not coarse) or (len(rest) == 1 and not ordered):
        return {"t": first}
    counted: dict[str, Settings] = {
        f"each {what} is a curve, read at even times": {"layout": layout, "interval": "1"}
        for what, layout in [("column", "wide"), ("row", "rows")][: 1 if any(columns.names) else 2]
    }
    # Times that come round again make a long table.
    is_long = any(2 * columns.groups(j) <= columns.height for j in ordered)
    raise columns.asking("No name or spacing shows which column is t.", {} if is_long else counted)


def time_cells(batch: pl.DataFrame, parts: Parts) -> pl.Series:
    """The column of times. Parts are joined as in ISO 8601; those of no date stay as written."""
    if "t" in parts:
        return batch.to_series(parts["t"])
    text = {part: pl.nth(j).cast(pl.String).str.strip_chars() for part, j in parts.items()}
    written = pl.concat_str(text.values(), separator=" ", ignore_nulls=True)
    if "clock" in parts:
        return batch.select(pl.when(text["clock"] != "").then(written)).to_series()
    text = {"month": pl.lit("1"), "day": pl.lit("1")} | text
    text["month"] = text["month"].str.to_lowercase().str.head(3).replace(MONTH_NUMBERS)
    number = {k: x.str.replace(",", ".").cast(pl.Float64, strict=False) for k, x in text.items()}
    digits = (number[part].cast(pl.Int64, strict=False) for part in _IN_ORDER[:3])
    stamp = pl.concat_str(digits, separator="-").str.to_datetime("%F", time_unit="ms", strict=False)
    for part in _SECONDS_IN.keys() & parts:
        seconds = (number[part] - (part == "day of year")) * _SECONDS_IN[part]
        stamp += pl.duration(milliseconds=(seconds * 1000).round())
    joined = stamp.dt.to_string("%FT%T%.f").str.strip_suffix("" if "hour" in parts else "T00:00:00")
    return batch.select(joined.fill_null(written)).to_series()


def sample_times(columns: Columns, t: Parts) -> list[str]:
    if "t" in t:
        return columns.cells[t["t"]]
    return time_cells(pl.DataFrame(columns.cells, orient="col"), t).fill_null("").to_list()
