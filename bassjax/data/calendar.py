"""Time as clocks and calendars count it, which is what people's habits follow."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bassjax.data.times import DAYS_IN_A_MONTH, UtcOffsets
from bassjax.support.arrays import AnyArray, namespace


@cache
def _first_days() -> np.ndarray:
    """The first day of each month, counted from 1970."""
    return np.arange("1000-01", "3000-01", dtype="M8[M]").astype("M8[D]").astype(float)


@dataclass(frozen=True, repr=False)
class Calendar:
    """Months and summer time, for a t that counts days."""

    epoch: float  # t = 0, in days from 1970 (UTC)
    utc_offsets: UtcOffsets = ()

    def shifted(self, by: float) -> "Calendar":
        """The same calendar, for t + by."""
        return replace(self, epoch=self.epoch - by)

    def local(self, t: AnyArray, length: AnyArray) -> AnyArray:
        """t on the local clock, if the length fits into days. Tides know no summer time."""
        if not self.utc_offsets:
            return t
        xp, (since, offset) = namespace(t, length), np.transpose(self.utc_offsets)
        passed = xp.searchsorted(xp.asarray(since[1:] - self.epoch - 1e-6, t.dtype), t)
        ratio = xp.maximum(length, 1 / length)
        civil = xp.abs(ratio - ratio.round()) < 1e-6 * ratio
        return t + civil * xp.asarray(offset, t.dtype)[passed]

    def in_equal_months(self, t: AnyArray) -> tuple[AnyArray, AnyArray]:
        """t with each month stretched to the mean length, and the factor of that stretch."""
        xp, starts = namespace(t), _first_days() - self.epoch
        t = self.local(t, xp.ones((), t.dtype))
        month = xp.searchsorted(xp.asarray(starts[1:-1], t.dtype), t, side="right")
        stretch = xp.asarray(DAYS_IN_A_MONTH / np.diff(starts), t.dtype)[month]
        whole = (month - int(np.searchsorted(starts, 0))).astype(t.dtype) * DAYS_IN_A_MONTH
        return whole + (t - xp.asarray(starts, t.dtype)[month]) * stretch, stretch

    def __repr__(self) -> str:
        """It names compiled code, which takes the phases as arguments."""
        return "Calendar()"
