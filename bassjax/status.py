"""What became of each curve."""

from enum import IntEnum


class Status(IntEnum):
    """Whether a curve was fitted, and if not, why. `result.status` holds these as integers.

    With any but `OK` and `NOT_MIXED`, the curve's results are NaN.

    >>> Status(1).message
    'no observations'
    """

    OK = 0
    EMPTY = 1
    TOO_FEW_POINTS = 2
    INFINITE = 3
    NEGATIVE_WEIGHT = 4
    FAILED = 5
    NOT_MIXED = 6
    IMPOSSIBLE = 7

    @property
    def message(self) -> str:
        """The cause, in words."""
        return _MESSAGES[self]


WITH_RESULTS = (Status.OK, Status.NOT_MIXED)
_MESSAGES = {
    Status.OK: "ok",
    Status.EMPTY: "no observations",
    Status.TOO_FEW_POINTS: "too few points (a fit needs 4, at 2 or more different t)",
    Status.INFINITE: "an infinite t, y or weight, or a yerr of 0 (mark missing values with NaN)",
    Status.NEGATIVE_WEIGHT: "a negative weight or yerr",
    Status.FAILED: "beyond the arithmetic's precision (look for extreme gaps or weights)",
    Status.NOT_MIXED: "the chains have not mixed (take more draws, or NUTS, the surest sampler)",
    Status.IMPOSSIBLE: "an impossible count or period (counts are whole, from 0 to their trials)",
}


class FitWarning(UserWarning):
    """Some curves could not be fitted, or not as was asked. See `Result.status`."""


class ResidualWarning(UserWarning):
    """The data shows something that the model does not allow for. See `Result.faults`."""
