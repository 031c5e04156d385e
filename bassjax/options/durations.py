"""Lengths of time as people write them."""

import datetime
import re
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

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
    """Of whatever can be added to a date, as pandas's offsets can, if its steps are regular."""
    try:
        start = datetime.datetime(2001, 1, 1) + offset
        dates = list(accumulate([offset] * 8, initial=start))
    except (TypeError, ValueError, OverflowError):
        return None
    if len(seconds := {(b - a).total_seconds() for a, b in pairwise(dates)}) == 1:
        return Duration(seconds.pop())
    months = {12 * (b.year - a.year) + b.month - a.month for a, b in pairwise(dates)}
    return Duration.of_months(months.pop()) if len(months) == 1 and 0 not in months else None
