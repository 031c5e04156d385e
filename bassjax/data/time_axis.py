"""Dates and durations as numbers."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from bassjax.support.arrays import AnyArray

_PER_UNIT = {"days": 86_400e6, "seconds": 1e6}  # microseconds
_KIND_NAMES = {None: "numbers", "days": "dates", "seconds": "durations"}


def _holds_masks(values: object) -> TypeGuard[Sequence[object]]:
    """NumPy drops the masks of the arrays in a list."""
    if not isinstance(values, list | tuple):
        return False
    kinds = set(map(type, values))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(map(_holds_masks, values))


def as_array(values: object, name: str) -> np.ndarray:
    """A NumPy array of numbers, dates or durations. Masked entries and None become missing."""
    if isinstance(values, np.ma.MaskedArray):
        array, masked = as_array(values.data, name), np.ma.getmaskarray(values)
        if array.dtype.kind in "Mm":
            return np.where(masked, np.array("NaT", array.dtype), array)
        return np.where(masked, np.nan, array.astype(np.result_type(array.dtype, np.float32)))
    if _holds_masks(values):
        return np.array([as_array(row, name) for row in values])
    array = np.asarray(values)
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufMm" and array.dtype.name != "bfloat16":
        hint = "Fit its real and imaginary parts apart" if array.dtype.kind == "c" else "Convert it"
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}. {hint}.")
    return array


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = [None if x is None or str(x) in ("<NA>", "NaT") else x for x in array.ravel()]
    # A pandas period stands for its start.
    items = [getattr(x, "start_time", x) for x in items]
    first = next((x for x in items if x is not None), None)
    try:
        if isinstance(first, datetime.date):
            naive = [
                x.astimezone(datetime.UTC).replace(tzinfo=None)
                if x and getattr(x, "tzinfo", None)
                else x
                for x in items
            ]
            return np.array(naive, "datetime64[us]").reshape(array.shape)
        dtype = "timedelta64[us]" if isinstance(first, datetime.timedelta) else "float64"
        return np.array(items, dtype).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers, with NaN where missing: {error}") from None


@dataclass(frozen=True)
class TimeAxis:
    """How t became numbers: days for dates, seconds for durations, counted from `origin`."""

    unit: str | None = None
    origin: float = 0  # whole microseconds for dates and durations

    @classmethod
    def of(cls, t: np.ndarray) -> "TimeAxis":
        if t.dtype.kind == "m":
            return cls("seconds")
        if t.dtype.kind != "M":
            return cls()
        known = t[~np.isnat(t)][:1].astype("datetime64[us]")
        return cls("days", int(known.astype(np.int64)[0]) if known.size else 0)

    @property
    def start(self) -> float:
        """The origin in the numbers' own unit: for dates, in days from 1970."""
        return self.origin / _PER_UNIT[self.unit] if self.unit else self.origin

    def refuse_other_kind(self, axis: "TimeAxis", whose: str) -> None:
        if self.unit != axis.unit:
            raise TypeError(
                f"{whose} times are {_KIND_NAMES[self.unit]}, but the curves' t holds "
                f"{_KIND_NAMES[axis.unit]}. Give times of the same kind."
            )

    def encode(self, t: np.ndarray) -> np.ndarray:
        unit = TimeAxis.of(t).unit
        if t.size:
            TimeAxis(unit).refuse_other_kind(self, "These")
        if unit is None:
            numbers = t.astype(np.float64, copy=False)
            return numbers - self.origin if self.origin else numbers
        if unit == "days":
            t = t - np.datetime64(int(self.origin), "us")
        return t / np.timedelta64(1, "us") / _PER_UNIT[unit]

    def decode(self, numbers: AnyArray) -> AnyArray:
        if self.unit is None:
            return numbers + self.origin if self.origin else numbers
        microseconds = np.round(np.asarray(numbers, np.float64) * _PER_UNIT[self.unit])
        elapsed = microseconds.astype("timedelta64[us]")
        return np.datetime64(int(self.origin), "us") + elapsed if self.unit == "days" else elapsed

    def written(self, number: float) -> str:
        if self.unit == "days":
            return str(np.datetime_as_string(self.decode(np.array(number)), "auto"))
        return f"{number + self.start:.12g}" + (" s" if self.unit else "")
