"""When the clocks changed, for dates that say which zone they are in."""

import datetime
import zoneinfo
from bisect import bisect_left
from itertools import pairwise
from typing import Any

import numpy as np

# From which time on each offset holds, both in days, the first from 1970 (UTC).
UtcOffsets = tuple[tuple[float, float], ...]
_DAY, _EPOCH = datetime.timedelta(days=1), datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_STEPS_A_DAY = 96  # clocks change at quarter hours
_YEARS = 100
_MOST_CHANGES_A_YEAR = 4


def of_zone(zone: datetime.tzinfo | str) -> UtcOffsets:
    try:
        rules = zoneinfo.ZoneInfo(zone) if isinstance(zone, str) else zone
    except zoneinfo.ZoneInfoNotFoundError:  # such as +02:00, which never changes
        return ()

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
    """From times that each give their offset. There are none if they mix several zones."""
    known = np.flatnonzero(np.isfinite(days + offsets))
    days, offsets = (x[known[np.argsort(days[known])]] for x in (days, offsets))
    first = np.flatnonzero(np.diff(offsets, prepend=np.nan) != 0)
    if not len(days) or len(first) > _MOST_CHANGES_A_YEAR * (1 + np.ptp(days) / 365):
        return ()
    return tuple(zip(days[first].tolist(), offsets[first].tolist(), strict=True))


def of_times(t: Any) -> UtcOffsets:
    """Of a pandas or Polars column, of datetimes, or of a list of any of those."""
    dtype = getattr(t, "dtype", None)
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
