"""The options of `fit`, and the arrays that may come with t and y, each declared once.

`fit`, the adapters, the command and saved fits all take them from this table. So each is aligned,
chunked and stored alike, whichever way it came in.

Their checks and defaults, the command's flags and the keys of its config files all follow from
this file, as do the types that editors show for `log_density` and the adapters.
"""

import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeAlias,
    TypedDict,
    cast,
    get_args,
)

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from bassjax.options.advice import OptionError, Use
from bassjax.options.settings import Compute, Laplace, Priors, Sampler, is_count, is_positive

if TYPE_CHECKING:
    import jax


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
    """The keys of a dict, or the columns of a dataframe."""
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


ModelName = Literal["sde1", "sde2", "oss"]
MethodName = Literal["laplace", "inla", "nuts", "hmc", "gibbs"]
ErrorsName = Literal[
    "auto", "gaussian", "trimmed", "student", "cauchy", "poisson", "negative_binomial", "binomial"
]
NoiseName = Literal["auto", "constant", "varying", "correlated"]
LinkName = Literal["identity", "log", "logit"]
MeshName = Literal["cubic", "linear"]
ShapeName = Literal["increasing", "decreasing"]
Lengths: TypeAlias = ArrayLike | datetime.timedelta  # of time: one, or one for each curve
Seasons: TypeAlias = Mapping[str, Lengths] | Sequence[Lengths] | str
# The kinds of counts, and what each takes in place of weights.
COUNTS = {"poisson": "exposure", "negative_binomial": "exposure", "binomial": "trials"}


class Whole(NamedTuple):
    least: int
    most: int


@dataclass(frozen=True)
class Option:
    """What an option means, and which values it takes."""

    meaning: str
    default: str | bool | None = None
    words: tuple[str, ...] = ()
    whole: Whole | None = None
    positive: bool = False
    below: float = math.inf  # a limit on a positive number
    switch: bool = False
    duration: bool = False  # text such as 24h is read once the data's unit is known
    listed: str = ""  # an example, where it takes several values
    classes: tuple[type, ...] = ()  # of settings; a config file has a table for each
    checked_in_use: bool = False  # Python may also give arrays, keys or dtypes
    python_only: bool = False
    flag: str | None = None  # where it is not the option's name

    def accepts(self, value: object) -> bool:
        if self.listed:
            return isinstance(value, str | Mapping | list)
        if self.switch:
            return isinstance(value, bool | np.bool_)
        if isinstance(value, str):
            return value in self.words or self.duration
        if self.whole and is_count(value, self.whole.least):
            return value <= self.whole.most
        in_range = self.positive and is_positive(value) and value < self.below
        return in_range or isinstance(value, self.classes)

    @property
    def offer(self) -> str:
        offers = [f"a bassjax.{kind.__name__}" for kind in self.classes]
        if self.whole:
            offers.append(f"a whole number from {self.whole.least} to {self.whole.most}")
        if self.positive:
            offers.append(
                "a positive number" + (f" below {self.below:g}" if self.below < math.inf else "")
            )
        offers += (["a duration"] if self.duration else []) + (
            ["True or False"] if self.switch else []
        )
        offers += [f"a list such as {self.listed}"] if self.listed else []
        if self.words:
            offers.append(
                ("one of " if len(self.words) > 1 else "") + ", ".join(map(repr, self.words))
            )
        return " or ".join(offers)

    def check(self, name: str, value: object) -> None:
        if (value is None and self.default is None) or self.accepts(value):
            return
        if self.classes:
            raise TypeError(f"{name} must be {self.offer}, not {type(value).__name__}.")
        raise OptionError(f"{{}} must be {self.offer}, not {value!r}.", Use(name))


class ModelOptions(TypedDict, total=False):
    """What is fitted."""

    model: Annotated[
        ModelName,
        Option(
            "sde1: smooths less where the curve is sharp. oss: the ordinary smoothing spline, "
            "equally smooth everywhere. sde2: adapts to a changing amplitude.",
            "sde1",
            get_args(ModelName),
        ),
    ]
    errors: Annotated[
        ErrorsName,
        Option(
            "How y scatters about the curve. auto chooses among gaussian, trimmed, which leaves "
            "out clear outliers, and student. cauchy has heavier tails still. poisson and "
            "negative_binomial are for counts, and binomial for successes out of --trials.",
            "auto",
            get_args(ErrorsName),
        ),
    ]
    df: Annotated[
        float | None,
        Option(
            "The degrees of freedom of Student errors. By default they are estimated.",
            positive=True,
        ),
    ]
    noise: Annotated[
        NoiseName,
        Option(
            "varying: the noise's variance changes along t. correlated: neighbouring errors are "
            "alike (autocorrelation). auto chooses among those and constant.",
            "auto",
            get_args(NoiseName),
        ),
    ]
    knots: Annotated[
        int | None,
        Option(
            "At how many places the amount of smoothing is set. It varies between them.",
            whole=Whole(2, 4096),
        ),
    ]
    mesh: Annotated[
        MeshName,
        Option(
            "cubic: a true cubic spline. linear: straight between the points, as in the paper.",
            "cubic",
            get_args(MeshName),
        ),
    ]
    priors: Annotated[Priors | None, Option("The paper's priors.", classes=(Priors,))]


class FitOptions(ModelOptions, total=False):
    """What is fitted, and how."""

    link: Annotated[
        LinkName | None,
        Option(
            "log keeps the curve positive. Errors for counts need no link.",
            words=get_args(LinkName),
        ),
    ]
    jumps: Annotated[bool, Option("Allow sudden shifts in the curve's level.", False, switch=True)]
    period: Annotated[
        Lengths | None,
        Option(
            INPUTS["period"].meaning,
            positive=True,
            duration=True,
            checked_in_use=True,
        ),
    ]
    season: Annotated[
        Lengths | None,
        Option(
            INPUTS["season"].meaning,
            positive=True,
            duration=True,
            checked_in_use=True,
        ),
    ]
    seasons: Annotated[
        Seasons | None,
        Option(
            "Several seasons at once. Their names are optional.",
            listed="week=7d,year=1y",
            checked_in_use=True,
        ),
    ]
    covariates: Annotated[
        "Mapping[str, Any] | Sequence[str] | None",  # names, where a table has the values
        Option(INPUTS["covariates"].meaning, checked_in_use=True, python_only=True),
    ]
    shape: Annotated[
        ShapeName | None,
        Option("Make the curve monotone: it only rises, or only falls.", words=get_args(ShapeName)),
    ]
    quantile: Annotated[
        float | None,
        Option("Fit this quantile of y, such as 0.9, and not its mean.", positive=True, below=1),
    ]
    share: Annotated[
        object,  # or a `Population`
        Option(
            "Let related curves learn from each other. Sparse and gappy ones gain most.",
            False,
            switch=True,
            checked_in_use=True,
        ),
    ]
    method: Annotated[
        MethodName,
        Option(
            "laplace is fast. nuts, hmc and gibbs are MCMC, and inla integrates numerically.",
            "laplace",
            get_args(MethodName),
        ),
    ]
    lam: Annotated[
        ArrayLike | Literal["gcv"] | None,
        Option(INPUTS["lam"].meaning, words=("gcv",), positive=True, checked_in_use=True),
    ]
    dtype: Annotated[
        DTypeLike | None,
        Option(
            "The precision of the arithmetic. float32 needs less memory.",
            words=("float32", "float64"),
            checked_in_use=True,
        ),
    ]
    key: Annotated[
        "int | jax.Array | None",
        Option(
            "The random seed of nuts and gibbs. [default: 0]",
            whole=Whole(0, 2**31 - 1),
            checked_in_use=True,
            flag="seed",
        ),
    ]
    settings: Annotated[
        Laplace | Sampler | None, Option("How hard the method works.", classes=(Laplace, Sampler))
    ]
    compute: Annotated[
        Compute | None, Option("Chunks, threads and devices.", classes=(Compute,), python_only=True)
    ]
    progress: Annotated[
        bool | None, Option("Whether to show a bar.", checked_in_use=True, python_only=True)
    ]


OPTIONS: dict[str, Option] = {
    name: get_args(annotation)[1] for name, annotation in FitOptions.__annotations__.items()
}


def completed(given: Mapping[str, object], offered: type = FitOptions) -> FitOptions:
    """Every option, each checked by itself, with defaults for those that were not given."""
    for name, value in given.items():
        if name not in offered.__annotations__:
            names = ", ".join(offered.__annotations__)
            raise TypeError(f"There is no option {name!r}. There are {names}.")
        if not OPTIONS[name].checked_in_use:
            OPTIONS[name].check(name, value)
    return cast(FitOptions, {name: option.default for name, option in OPTIONS.items()} | {**given})


def by_name(covariates: Any) -> dict[str, Any]:
    """Where a container has the values, their names are enough."""
    if covariates is None or isinstance(covariates, Mapping):
        return dict(covariates or {})
    return {name: name for name in ([covariates] if isinstance(covariates, str) else covariates)}
