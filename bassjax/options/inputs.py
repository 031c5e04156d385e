"""The arrays that may come with t and y, each declared once.

`fit`, the adapters, the command and saved fits all take them from this table. So each is aligned,
chunked and stored alike, whichever way it came in.
"""

from typing import Any, Literal, NamedTuple

from bassjax.options.advice import OptionError, Use


class FitInput(NamedTuple):
    per: Literal["point", "curve"]
    # Where a fit holds it, which for a field of `Rows` is its saved name too. A fit takes one
    # input for each place.
    place: Literal["weights", "covariates", "repeat", "penalty"]
    meaning: str
    power: int = 1  # that takes it to a precision or a size

    @property
    def is_sd(self) -> bool:
        return self.power == -2


INPUTS = {
    "yerr": FitInput(
        "point", "weights", "The standard error of each value, if it is known.", power=-2
    ),
    "weights": FitInput("point", "weights", "Each value's weight, in proportion to 1/variance."),
    "exposure": FitInput(
        "point", "weights", "Each count's exposure, such as a population or a time."
    ),
    "trials": FitInput("point", "weights", "The number of trials behind each binomial count."),
    "covariates": FitInput(
        "point", "covariates", "Other variables that have a linear effect on y."
    ),
    "period": FitInput("curve", "repeat", "The curve repeats exactly after this long."),
    "season": FitInput("curve", "repeat", "A pattern of this length repeats on top of a trend."),
    "lam": FitInput("curve", "penalty", "The penalty of --model oss, or gcv to cross-validate it."),
}
WEIGHTS = tuple(name for name, given in INPUTS.items() if given.place == "weights")


def covariate_names(covariates: Any) -> tuple[str, ...]:
    """Of a dict or a dataframe."""
    if covariates is None:
        return ()
    names = list(getattr(covariates, "columns", covariates if hasattr(covariates, "keys") else [0]))
    if not all(isinstance(name, str) for name in names):
        raise TypeError('covariates must give each a name, as in covariates={"price": price}.')
    columns = [name + end for name in names for end in ("", "_lower", "_upper")]
    if twice := [name for name in names if columns.count(name) > 1]:
        raise OptionError(
            f"In {{}}, {twice[0]!r} is also the name of another, or of another's limit. Rename it.",
            Use("covariates"),
        )
    return tuple(names)
