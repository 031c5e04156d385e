"""Lengths of time as people write them, and when the clocks changed in a zone. It needs no JAX."""

import datetime
import re
import zoneinfo
from bisect import bisect_left
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

SECONDS_IN = {
    name: seconds
    for seconds, names in {
        1e-9: "ns",
        1e-6: "us µs μs",
        1e-3: "ms msec",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "wk week weeks",
    }.items()
    for name in names.split()
}
DAYS_IN_A_MONTH = 365.2425 / 12
_SECONDS = SECONDS_IN | {"w": 604800, "hourly": 3600, "daily": 86400, "weekly": 604800}
_MONTHS = {
    name: months
    for months, names in {
        1: "mo month months monthly",
        3: "q quarter quarters quarterly",
        12: "y yr year years yearly annual",
    }.items()
    for name in names.split()
}
_TERM = r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?\s*([^\W\d]+)\s*"
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?"


class Duration(NamedTuple):
    seconds: float  # with months of the mean length
    in_months: bool = False  # it is a whole number of the calendar's months

    @classmethod
    def of_months(cls, months: float) -> "Duration":
        return cls(months * DAYS_IN_A_MONTH * 86_400, months % 1 == 0)


def from_text(text: str) -> Duration | None:
    """
    >>> from_text("1h 30min"), from_text("Year").in_months, from_text("soon")
    (Duration(seconds=5400.0, in_months=False), True, None)
    """
    if clock := re.fullmatch(_CLOCK, text := text.strip().lower()):
        text = "{}h {}min {}s".format(*clock.groups("0"))
    terms = [(float(count or 1), unit) for count, unit in re.findall(_TERM, text)]
    if re.sub(_TERM, "", text) or not terms or any(x not in _SECONDS | _MONTHS for _, x in terms):
        return None
    seconds = sum(count * _SECONDS.get(unit, 0) for count, unit in terms)
    months = Duration.of_months(sum(count * _MONTHS.get(unit, 0) for count, unit in terms))
    return Duration(seconds + months.seconds) if seconds else months


def from_offset(offset: Any) -> Duration | None:
    """The step of what can be added to a date, such as a pandas offset, if it is regular."""
    try:
        start = datetime.datetime(2001, 1, 1) + offset
        dates = list(accumulate([offset] * 8, initial=start))
    except (TypeError, ValueError, OverflowError):
        return None
    if len(seconds := {(b - a).total_seconds() for a, b in pairwise(dates)}) == 1:
        return Duration(seconds.pop())
    months = {12 * (b.year - a.year) + b.month - a.month for a, b in pairwise(dates)}
    return Duration.of_months(months.pop()) if len(months) == 1 and 0 not in months else None


# From which time on each offset holds, both in days, the first from 1970 (UTC).
UtcOffsets = tuple[tuple[float, float], ...]
_DAY, _EPOCH = datetime.timedelta(days=1), datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_STEPS_A_DAY = 96  # clocks change at quarter hours
_YEARS = 100
_MOST_CHANGES_A_YEAR = 4


def of_zone(zone: datetime.tzinfo | str) -> UtcOffsets:
    if isinstance(zone, str) and re.match("[-+]|UTC$", zone):  # It never changes.
        return ()
    rules = zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else zone

    def offset(step: int) -> float:
        local = (_EPOCH + step * _DAY / _STEPS_A_DAY).astimezone(rules)
        return (local.utcoffset() or 0 * _DAY) / _DAY

    changes, week = [(0.0, offset(0))], 7 * _STEPS_A_DAY
    for start, end in pairwise(range(0, 52 * _YEARS * week, week)):
        if offset(end) != changes[-1][1]:
            step = bisect_left(range(end), True, start, key=lambda x: offset(x) != changes[-1][1])
            changes.append((step / _STEPS_A_DAY, offset(step)))
    return tuple(changes)


def as_observed(days: np.ndarray, offsets: np.ndarray) -> UtcOffsets:
    """The offsets that these times state, or none if they mix several zones."""
    known = np.flatnonzero(np.isfinite(days + offsets))
    days, offsets = (x[known[np.argsort(days[known])]] for x in (days, offsets))
    first = np.flatnonzero(np.diff(offsets, prepend=np.nan) != 0)
    if not len(days) or len(first) > _MOST_CHANGES_A_YEAR * (1 + np.ptp(days) / 365):
        return ()
    return tuple(zip(days[first].tolist(), offsets[first].tolist(), strict=True))


def of_times(t: Any) -> UtcOffsets:
    """The UTC offsets of a pandas or Polars column, of datetimes, or of a list of those."""
    dtype = getattr(t, "dtype", None)
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    if zone := getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None):
        return of_zone(zone)
    if dtype is not None and str(dtype).lower() != "object":
        return ()
    items = list(t) if dtype is not None or isinstance(t, list | tuple) else []
    if items and hasattr(items[0], "__len__") and not isinstance(items[0], str):
        return of_times(max(items, key=len))
    zoned = [x for x in items if getattr(x, "tzinfo", None)]
    if len({x.tzinfo.utcoffset(None) for x in zoned}) < 2:
        return of_zone(zoned[0].tzinfo) if zoned else ()
    return as_observed(*np.transpose([((x - _EPOCH) / _DAY, x.utcoffset() / _DAY) for x in zoned]))
