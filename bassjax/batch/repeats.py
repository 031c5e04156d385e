"""Periods and seasons on the host: their lengths as numbers."""

import numpy as np

from bassjax.batch.time_axis import TimeAxis, as_array
from bassjax.options.advice import OptionError, Use
from bassjax.support.arrays import AnyArray, is_traced, namespace

_DAYS_IN = {"Y": 365.2425, "M": 365.2425 / 12}


def lengths_of(
    given: object, name: str, axis: TimeAxis, batch: tuple[int, ...], whole: bool
) -> AnyArray:
    """One for each curve, in the unit of t. NaN leaves a curve with a status, unless the
    `whole` batch would have one."""
    if is_traced(given):
        values = namespace(given).asarray(given, float)
    else:
        if isinstance(given, str):
            raise OptionError(
                f"{{}} is a number or a timedelta, not the text {given!r}.", Use(name)
            )
        values = as_array(given, name)
        if values.dtype.kind == "m":
            values = _in_unit(values, name, axis)
        kind = values.dtype.kind
        if (
            kind not in "iuf"
            or np.any((values <= 0) | np.isinf(values))
            or (whole and np.isnan(values).all())
        ):
            raise OptionError(f"{{}} must be a positive length of time, not {given!r}.", Use(name))
        values = values.astype(float)
    if values.shape not in ((), batch):
        raise ValueError(f"{name} has shape {values.shape}. Give one, or one per curve: {batch}.")
    return namespace(values).broadcast_to(values, batch)


def _in_unit(durations: np.ndarray, name: str, axis: TimeAxis) -> np.ndarray:
    if axis.unit is None:
        raise OptionError("t holds plain numbers, so give {} as a number in its unit.", Use(name))
    if (unit := np.datetime_data(durations.dtype)[0]) in _DAYS_IN:
        seconds = durations / np.timedelta64(1, unit) * _DAYS_IN[unit] * 86_400  # type: ignore[call-overload]
    else:
        seconds = durations / np.timedelta64(1, "s")
    return np.asarray(seconds / (86_400 if axis.unit == "days" else 1))
