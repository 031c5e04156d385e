"""What a likelihood provides, and the links between the spline and y's scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import Prior
from bassjax.model.likelihoods.ties import Ties
from bassjax.model.noise.interface import Noise, Tails
from bassjax.model.parts import Latent, Part, Residuals
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, Use
from bassjax.support.arrays import AnyArray, namespace


def _exp(x: AnyArray) -> AnyArray:
    """A band far beyond the data stays finite."""
    xp = namespace(x)
    return xp.exp(xp.minimum(x, 0.9 * float(np.log(np.finfo(x.dtype).max))))


def _log_sum(logs: Array, where: Array) -> Array:
    return jax.nn.logsumexp(logs, axis=1, where=where)


@dataclass(frozen=True)
class Log:
    """Methods take values on the link's scale."""

    def inverse(self, x: AnyArray) -> AnyArray:
        return _exp(x)

    def slope(self, x: AnyArray) -> AnyArray:
        """The derivative of the inverse link."""
        return _exp(x)

    def bend(self, x: AnyArray) -> tuple[AnyArray | float, AnyArray | float]:
        """The inverse's second and third derivatives, over its first."""
        return 1.0, 1.0

    def spread(self, x: AnyArray, sd: AnyArray) -> AnyArray:
        """Half the distance on y's scale between one sd below and one above."""
        xp = namespace(x, sd)
        return -_exp(x + sd) * xp.expm1(-2 * sd) / 2

    def average(self, x: Array, where: Array) -> tuple[Array, Array]:
        """The link of the inverses' mean over the second axis, and the log of each one's slope."""
        return _log_sum(x, where) - jnp.log(where.sum(axis=0, dtype=x.dtype)), x


@dataclass(frozen=True)
class Logit:
    def inverse(self, x: AnyArray) -> AnyArray:
        return 1 / (1 + _exp(-x))

    def slope(self, x: AnyArray) -> AnyArray:
        return self.inverse(x) * self.inverse(-x)

    def bend(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return 1 - 2 * self.inverse(x), 1 - 6 * self.slope(x)

    def spread(self, x: AnyArray, sd: AnyArray) -> AnyArray:
        return -self.inverse(x + sd) * self.inverse(sd - x) * namespace(x, sd).expm1(-2 * sd) / 2

    def average(self, x: Array, where: Array) -> tuple[Array, Array]:
        hit, miss = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
        return _log_sum(hit, where) - _log_sum(miss, where), hit + miss


Link = Log | Logit


class Unscaled(NamedTuple):
    """Sorted curves in their own units. Each array is (curves or 1, n or 1)."""

    y: AnyArray
    observed: AnyArray
    n: AnyArray  # observations
    log_weight: AnyArray  # the mean log precision, exposure or number of trials
    relative: AnyArray  # each point's log weight, less that mean


class Scaled(NamedTuple):
    """The same in the units of the sweeps."""

    y: AnyArray
    p: AnyArray
    rounding: AnyArray
    unit: AnyArray  # of y
    log_weight: AnyArray  # a typical one
    noise_unit: AnyArray
    response_unit: AnyArray  # of the curve on y's scale
    centre: AnyArray  # the spline is centre + scale times the standardised one
    scale: AnyArray
    size: AnyArray | None = None


class Working(NamedTuple):
    """The Gaussian observation of the spline that stands in for y."""

    y: Points
    factor: Points  # on the precision
    rest: Points | None  # of y's own squared residual, which this one does not show


class Predicted(NamedTuple):
    """An observation against a prediction of it."""

    residual: Points
    variance: Points
    log_density: Points


class Predictive(NamedTuple):
    """What a new observation depends on, in the data's units. Curves lie in the first axis."""

    mean: AnyArray  # of the spline
    sd: AnyArray
    noise_sd: AnyArray
    size: AnyArray  # its exposure or trials
    latent: Mapping[str, AnyArray]


class Likelihood(Part, ABC):
    link: ClassVar[Link | None] = None
    has_noise_level: ClassVar[bool] = True  # or else the mean sets each observation's variance
    per_unit_size: ClassVar[bool] = False  # the curve is y over its exposure or its trials

    ties: Ties | None = None  # if answers are moved onto the values that y takes

    def __init__(self, prior: Prior, noise: Noise) -> None:
        super().__init__(prior)
        self.noise = noise

    # On the host, or under a caller's trace.

    @classmethod
    @abstractmethod
    def scaled(cls, spec: Spec, data: Unscaled) -> Scaled: ...

    @staticmethod
    def impossible(y: AnyArray, size: AnyArray) -> AnyArray | None:
        """Which values it cannot have given, if there can be any."""
        return None

    @staticmethod
    def refusal(spec: Spec, y: float, size: float) -> Advice:
        """What to say of an `impossible` value."""
        return Advice(f"y is {y:.12g}, which {{}} cannot give", Use("errors", spec.errors))

    @classmethod
    @abstractmethod
    def interval(
        cls, new: Predictive, tails: type[Tails], tail: float
    ) -> tuple[AnyArray, AnyArray]:
        """The limits for a new observation, with the probability `tail` beyond each."""

    @staticmethod
    def vanished(y: AnyArray, mean: AnyArray, noise_sd: AnyArray) -> AnyArray | bool:
        """Which curves have no spline to speak of, given its mean. y is NaN where unobserved."""
        return False

    # For learning what a batch shares. y is per unit of size, where there is one.

    @staticmethod
    def first_values(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """First estimates of the curves, on the link's scale."""
        return y

    @staticmethod
    def linearised(
        y: np.ndarray, weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Working observations and their weights, about curves of this mean and variance."""
        return y, weight

    # For one standardised curve.

    def level_log_density(self, level: Scalar) -> Scalar:
        """The prior of the log rate's level, which depends on how much an observation tells."""
        return self.prior.level_log_density(level)

    def working(self, latent: Latent) -> Working | None:
        return None

    def relinearised(self, latent: Latent, mean: Points, variance: Points) -> Latent:
        """A step of the working observations alone, towards this Gaussian for the spline."""
        return {}

    def for_noise(self, latent: Latent, residuals: Residuals) -> Residuals:
        """The residuals from which the noise model learns."""
        return residuals

    def at_fixed_penalty(self, start: Latent, smooth: Callable[[Points, Points], Points]) -> Latent:
        """`smooth` gives the spline, from factors on the precisions and from observations."""
        return start

    def screening_shift(self, latent: Latent) -> Scalar | float:
        """The shift of the first, flexible fit's level, where precisions are not about 1."""
        return 0.0

    def noise_at(self, latent: Latent, mean: Points, noise: Array) -> Array:
        """A new observation's variance, where the spline has this value."""
        return noise

    @abstractmethod
    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        """Each observation, given a Gaussian for the spline."""
