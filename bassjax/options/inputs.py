"""The arrays that may come with t and y, each declared once.

`fit`, the adapters, the command and saved fits all take them from this table. So each is aligned,
chunked and stored alike, whichever way it came in.
"""

from typing import Literal, NamedTuple


class FitInput(NamedTuple):
    per: Literal["point", "curve"]
    # Where a fit holds it, which for a field of `Rows` is its saved name too. A fit takes one
    # input for each place.
    place: Literal["weights", "repeat", "penalty"]
    meaning: str
    power: int = 1  # that takes it to a precision or a size

    @property
    def is_sd(self) -> bool:
        return self.power == -2


INPUTS = {
    "yerr": FitInput("point", "weights", "Known standard errors.", power=-2),
    "weights": FitInput("point", "weights", "Relative precisions."),
    "exposure": FitInput("point", "weights", "What each count was counted over."),
    "trials": FitInput("point", "weights", "What each binomial count is out of."),
    "period": FitInput("curve", "repeat", "The curve repeats exactly after this long."),
    "season": FitInput("curve", "repeat", "A pattern of this length repeats on top of a trend."),
    "lam": FitInput("curve", "penalty", "The ordinary spline's penalty."),
}
PER_POINT = tuple(name for name, given in INPUTS.items() if given.per == "point")
