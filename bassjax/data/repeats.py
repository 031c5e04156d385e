"""Periods and seasons on the host: lengths as numbers, and whether the sampling suits them."""

import contextlib
import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bassjax.data import times
from bassjax.data.calendar import Calendar
from bassjax.data.standardise import Rows
from bassjax.data.time_axis import TimeAxis, as_array
from bassjax.data.times import Duration
from bassjax.model.spec import Spec
from bassjax.options.advice import OptionError, Use
from bassjax.support.arrays import AnyArray, is_traced, namespace

_CURVES_CHECKED = 64
_UNIT_NAMES = {1.0: " seconds", 60.0: " minutes", 3600.0: " hours", 86_400.0: " days"}
_EVEN = 1.15  # the median gap over the shortest. Months have 31/28
_FEWEST_GAPS = 1.8  # of the shortest kind, in a length that can be resolved


class TimeUnit(NamedTuple):
    seconds: float | None  # None for plain numbers
    calendar: Calendar | None = None  # for dates

    @classmethod
    def of(cls, axis: TimeAxis) -> "TimeUnit":
        if axis.unit == "days":
            return cls(86_400, Calendar(axis.start))
        return cls(1 if axis.unit else None)


def _duration(given: Any, name: str) -> Duration | None:
    """The value as a duration, or None if it is a number or an array."""
    if isinstance(given, np.timedelta64) and np.datetime_data(given.dtype)[0] in "YM":
        return Duration.of_months(given / np.timedelta64(1, "M"))
    if isinstance(given, str):
        duration = times.from_text(given)
    elif hasattr(given, "__radd__") and not hasattr(given, "__float__") and np.ndim(given) == 0:
        if isinstance(given, datetime.timedelta):
            return None
        duration = times.from_offset(given)
    else:
        return None
    if duration is None:
        raise OptionError(
            f"{{}} is a length such as 12, 24h, 7d, 1mo or 1y, not {given!r}.", Use(name)
        )
    return duration


def _as_numbers(given: Any, name: str, unit: TimeUnit) -> np.ndarray:
    def in_unit(seconds: np.ndarray | float) -> np.ndarray:
        if unit.seconds is None:
            raise OptionError(
                "t holds plain numbers, so give {} as a number in its unit.", Use(name)
            )
        return np.asarray(seconds / unit.seconds)

    if isinstance(given, str):
        with contextlib.suppress(ValueError):
            given = float(given)
    if duration := _duration(given, name):
        return in_unit(duration.seconds)
    if np.ndim(given) and (items := np.asarray(given)).dtype.kind in "OU":
        each = [np.nan if x is None else _as_numbers(x, name, unit) for x in items.ravel().tolist()]
        return np.array(each).reshape(items.shape)
    values = as_array(given, name)
    if values.dtype.kind != "m":
        return values
    if np.datetime_data(values.dtype)[0] in "YM":
        return in_unit(values / np.timedelta64(1, "M") * Duration.of_months(1).seconds)
    return in_unit(values / np.timedelta64(1, "s"))


def _lengths(
    given: Any, name: str, unit: TimeUnit, batch: tuple[int, ...], whole: bool
) -> AnyArray:
    if is_traced(given):
        values = namespace(given).asarray(given, float)
    else:
        values = _as_numbers(given, name, unit)
        if (
            values.dtype.kind not in "iuf"
            or np.any((values <= 0) | np.isinf(values))
            or (whole and np.isnan(values).all())
        ):
            raise OptionError(f"{{}} must be a positive length of time, not {given!r}.", Use(name))
        values = values.astype(float)
    if values.shape not in ((), batch):
        each = f"Give one, or one per curve: {batch}." if batch else "Give one length."
        several = " For several seasons at once, use {}." if name == "season" else ""
        uses = [Use("seasons")] if several else []
        raise OptionError(f"{name} has shape {values.shape}. {each}{several}", *uses)
    return namespace(values).broadcast_to(values, batch)


def with_lengths(
    spec: Spec,
    name: str,
    given: Any,
    unit: TimeUnit,
    batch: tuple[int, ...],
    whole: bool,
) -> tuple[Spec, AnyArray | None]:
    """The spec with its lengths, and each curve's own in the unit of t, unless there are several
    seasons. NaN leaves a curve with a status, unless the `whole` batch would have one."""

    def in_months(length: object) -> bool:
        duration = None if is_traced(length) or not unit.calendar else _counted(length, name)
        return bool(duration and duration.in_months)

    if isinstance(given, Mapping) and name == "seasons":
        each, seasons = None, []
        for season, length in zip(spec.seasons, given.values(), strict=True):
            number = float(_lengths(length, name, unit, (), whole=True))
            seasons.append(season._replace(length=number, in_months=in_months(length)))
        if len({season.length for season in seasons}) < len(seasons):
            raise OptionError("{} holds the same length twice.", Use(name))
    else:
        each = _lengths(given, name, unit, batch, whole)
        seasons = [season._replace(in_months=in_months(given)) for season in spec.seasons]
    needed = any(x.in_months for x in seasons) or (unit.calendar and unit.calendar.utc_offsets)
    return replace(spec, seasons=tuple(seasons), calendar=unit.calendar if needed else None), each


def _counted(given: Any, name: str) -> Duration | None:
    return times.from_text(given) if isinstance(given, str) else _duration(given, name)


def window_length(given: object, unit: TimeUnit) -> tuple[float, int]:
    """The length in t's unit, and in calendar months if it is a whole number of those."""
    length = float(_lengths(given, "every", unit, (), whole=True))
    duration = _counted(given, "every") if unit.calendar else None
    return length, round(length / times.DAYS_IN_A_MONTH) if duration and duration.in_months else 0


def _shortest_even_gap(t: np.ndarray) -> float:
    """0 for uneven t, whose phases can fill any length. NaN for too few."""
    gaps = np.diff(np.unique(t[np.isfinite(t)]))
    if len(gaps) < 3:
        return np.nan
    return float(gaps.min()) if np.median(gaps) <= _EVEN * gaps.min() else 0.0


def refuse_unresolved(groups: Sequence[Rows], spec: Spec, name: str, unit: TimeUnit) -> None:
    """If no curve has two points in a length. A period in plain numbers is left to the user, since
    astronomers do fold such."""
    if is_traced([(x.t, x.repeat) for x in groups]) or (name == "period" and not unit.seconds):
        return
    fixed, pairs = [x.length for x in spec.seasons if x.length], []
    for rows in groups:
        places = list(zip(range(_CURVES_CHECKED), np.ndindex(rows.t.shape[:-1]), strict=False))
        for _, i in places if rows.t.size else ():
            length = min(fixed) if rows.repeat is None else float(rows.repeat[i][0])
            pairs.append((length, _shortest_even_gap(np.asarray(rows.t[i]))))
    pairs = [pair for pair in pairs if np.isfinite(pair).all()]
    if not pairs or any(length >= _FEWEST_GAPS * gap for length, gap in pairs):
        return
    (length, gap), words = pairs[0], _UNIT_NAMES.get(unit.seconds or 0, "")
    remedy = "Give a duration, such as 7d, 1mo or 1y" if unit.seconds else "Give it in t's unit"
    raise OptionError(
        f"{{}} here means {length:g}{words or ' in the unit of t'}, not a number of points. The "
        f"points are {gap:g}{words} or more apart, too far to show a pattern so short. {remedy}.",
        Use(name),
    )
