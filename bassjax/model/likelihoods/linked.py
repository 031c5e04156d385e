"""What likelihoods share when the spline is the log or the logit of their mean.

Around a value `linear` of the spline, each likelihood is replaced by a Gaussian with its slope and
its expected curvature, as in iteratively reweighted least squares.

Taken at the mode, that is poor where the likelihood is one-sided, as in a run of zeros: the
Gaussian reaches far beyond what the data allows. So, as in variational Bayes, the likelihood is
averaged over the spline's uncertainty. For Poisson's, that only moves it by an `offset` of half
the variance. For the others, the same holds to first order.
"""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from bassjax.model.core.curve import Points
from bassjax.model.likelihoods.interface import (
    Likelihood,
    Link,
    Log,
    Predictive,
)
from bassjax.model.parts import (
    Latent,
    Residuals,
    Update,
)
from bassjax.model.search_settings import SearchSettings
from bassjax.options.advice import Advice, Use
from bassjax.options.declared import MethodName
from bassjax.support.arrays import AnyArray

# Half an event, shared among the points, is Jeffreys's prior for a constant rate. Without it, a
# curve of zeros would have no posterior.
PRIOR_EVENTS = 0.5
LEAST_CURVATURE = 0.25  # per prior event, which bounds a step where the mean has vanished
_LARGEST_STEP, _LARGEST_LINEAR = 3.0, 35.0
_WALL = 2.0  # in sds: beyond it, the offset just keeps the band's limit where the data puts it


class Expansion(NamedTuple):
    """The Taylor expansion of each point's log likelihood."""

    score: Points
    curvature: Points
    skew: Points | float  # the slope of the curvature's log


class Linked(Likelihood):
    link: ClassVar[Link] = Log()
    methods: ClassVar[tuple[MethodName, ...]] = ("laplace",)
    per_point = ("linear", "offset")
    skips_checks: ClassVar[tuple[str, ...]] = ("counts", "positive")
    remedies: ClassVar[Mapping[str, Advice]] = {
        "correlation": Advice(
            "the bands may be too narrow. If the cause repeats, give it as {}, or as one of {}",
            Use("season"),
            Use("seasons"),
        )
    }

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return replace(search.with_screening(), settling_steps=6)

    @classmethod
    def band(cls, new: Predictive, tail: float) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The curve's lower limit, its value and its upper limit, on y's scale."""
        half = -NormalDist().inv_cdf(tail) * new.sd
        inverse = cls.link.inverse
        return inverse(new.mean - half), inverse(new.mean), inverse(new.mean + half)

    @abstractmethod
    def first_guess(self) -> Points: ...

    @abstractmethod
    def expansion(self, latent: Latent) -> Expansion: ...

    def start(self) -> Latent:
        linear = jnp.where(self.curve.observed, self.first_guess(), 0)
        return {"linear": linear, "offset": jnp.zeros_like(linear)}

    def response(self, latent: Latent, expansion: Expansion) -> Points:
        response = latent["linear"] - latent["offset"] + expansion.score / expansion.curvature
        return jnp.where(self.curve.observed, response, 0)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        return Update(self.relinearised(latent, residuals.mean, residuals.variance))

    def relinearised(self, latent: Latent, mean: Points, variance: Points) -> Latent:
        linear, offset, skew = latent["linear"], latent["offset"], self.expansion(latent).skew
        step = mean + offset - linear
        # Newton's step overshoots where the curvature grows exponentially along it.
        step = jnp.where(step * skew > 0, jnp.sign(step) * jnp.log1p(jnp.abs(step)), step)
        linear += jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        linear = jnp.clip(linear, -_LARGEST_LINEAR, _LARGEST_LINEAR)
        variance = jnp.maximum(variance, 0)
        reach = jnp.sqrt(jnp.maximum(skew**2 * variance / _WALL**2, 1))
        wanted = skew * variance / 2 * (2 * reach - 1) / reach**2
        moved = {"linear": linear, "offset": (offset + wanted) / 2}
        return {name: jnp.where(self.curve.observed, x, 0) for name, x in moved.items()}
