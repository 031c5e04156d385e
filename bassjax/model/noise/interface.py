"""An error is Gaussian with variance shape/(τ p weight).

τ is the noise's `level`, p the user's weight, `shape` comes from its pattern along t, and `weight`
from its tails. The classes here are the defaults: normal tails, and constant, independent noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, polygamma
from jaxtyping import PRNGKeyArray

from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import (
    draw_log_gamma,
    gamma_log_constant,
    log_gamma,
    normal_log_density,
)
from bassjax.model.parts import EVERY_METHOD, Latent, Part
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, namespace

_SHARED_SHAPE = 10.0


class NoiseLevel(Part, ABC):
    methods = EVERY_METHOD
    known: ClassVar[bool] = False

    @abstractmethod
    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        """log ∫ τ^((n-2)/2) exp(-τ misfit/2) p(τ) dτ. `level` is that of the log rate."""

    @abstractmethod
    def variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        """The posterior mean of 1/τ. A method may offer its own `estimate`; 0 is none."""

    @abstractmethod
    def log_variance_spread(self) -> tuple[Scalar | float, Scalar | float]:
        """The posterior mean and sd of the log of 1/τ over its mean."""

    @abstractmethod
    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        """Draw from the posterior of 1/τ that has this mean, with the curve integrated out."""

    @abstractmethod
    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        """Draw it given the curve's weighted sum of squared errors."""


class EstimatedLevel(NoiseLevel):
    """τ has a Gamma posterior."""

    @property
    def _divisor(self) -> Scalar:
        """shape - 1. Four points give 1/τ no mean; the floor then gives Student's 95% band."""
        return jnp.maximum(self.prior.tau_shape - 1, 0.2)

    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        prior, tau = self.prior, self.spec.priors.tau
        shape, rate = prior.tau_shape, prior.tau_rate(level, misfit)
        total = log_gamma(shape) - shape * jnp.log(rate)
        return total + gamma_log_constant(tau, -self.curve.log_noise_unit) if tau else total

    def variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        mean = self.prior.tau_rate(level, misfit) / self._divisor
        return mean if estimate is None else jnp.where(estimate > 0, estimate, mean)

    def log_variance_spread(self) -> tuple[Scalar, Scalar]:
        shape, divisor = self.prior.tau_shape, self._divisor
        if self.spec.share:  # the rest of the batch tells of the noise too
            shape = jnp.maximum(shape, _SHARED_SHAPE)
            divisor = jnp.maximum(divisor, _SHARED_SHAPE - 1)
        return jnp.log(divisor) - digamma(shape), jnp.sqrt(polygamma(1, shape))

    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        drawn = jax.random.gamma(key, self.prior.tau_shape, mean.shape, self.curve.y.dtype)
        return mean * self._divisor / drawn

    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        shape, rate = self.prior.tau_gamma()
        return draw_log_gamma(key, shape + self.curve.n / 2, rate + squares / 2)


class KnownLevel(NoiseLevel):
    """A noise level that is known from `yerr`, or from a likelihood that sets each variance."""

    known = True
    adds_checks, skips_checks = ("wrong_yerr",), ("interpolation",)

    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        prior, log_tau = self.prior, self.curve.log_noise_unit
        return prior.tau_shape * log_tau - prior.tau_rate(level, misfit) * jnp.exp(log_tau)

    def variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        return jnp.exp(-self.curve.log_noise_unit) * jnp.ones_like(misfit)

    def log_variance_spread(self) -> tuple[float, float]:
        return 0.0, 0.0

    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        return mean

    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        return self.curve.log_noise_unit


Position = dict[str, Array]  # unconstrained coordinates, for samplers


class Sampled(Part):
    """A part whose latent variables NUTS can move."""

    methods = EVERY_METHOD

    def to_position(self, latent: Latent) -> tuple[Position, Scalar | float]:
        """The pattern's coordinates, and the mean that they give the log noise variance."""
        return {}, 0.0

    def from_position(self, position: Position) -> tuple[Latent, Scalar | float]:
        """The inverse of `to_position`."""
        return {}, 0.0

    def position_log_prior(self, position: Position, held: Latent) -> Scalar | float:
        """`held` has the latent variables that have no coordinate."""
        return 0.0


class Tails(Sampled):
    efficiency: ClassVar[float] = 0.85  # of a variance estimate; residuals are not independent

    def weight(self, latent: Latent) -> Points | None:
        """A factor on each observation's precision, which a new observation does not share."""
        return None

    @staticmethod
    def expected_weight(spec: Spec, squared: np.ndarray) -> np.ndarray | float:
        """The same on the host, given each expected τp(y - f)²."""
        return 1.0

    def draw_latent(self, key: PRNGKeyArray, latent: Latent, squared: Points) -> Latent:
        """A Gibbs step, given each τp(y - f)²."""
        return latent

    def log_predictive(
        self, latent: Latent, residual: Points, variance: Points, noise: Points
    ) -> Points:
        """The density of a new observation, given the curve's variance and the noise's."""
        return normal_log_density(residual, 0.0, jnp.sqrt(variance + noise))

    @staticmethod
    def half_interval(
        latent: Mapping[str, AnyArray], sd: AnyArray, noise_sd: AnyArray, tail: float
    ) -> AnyArray:
        """How far from the mean a new observation lies, but for `tail` on each side."""
        return -NormalDist().inv_cdf(tail) * namespace(sd, noise_sd).hypot(sd, noise_sd)


class Pattern(Sampled):
    extends_sweeps: ClassVar[bool] = False  # by a `correlation`

    def shape(self, latent: Latent) -> Points | float:
        """Each point's noise variance over 1/τ, at a weight of 1. New observations share it."""
        return 1.0

    def shape_at(self, latent: Latent, mean: Points) -> Points | float:
        """The same, where the curve is known to have this mean."""
        return self.shape(latent)

    def log_shape_at(self, latent: Latent, knots: Array) -> Array:
        """The log pattern at these knots, by which a sampler checks its mixing."""
        return self.curve.zeros(1)

    def correlation(self, latent: Latent) -> CorrelatedNoise | None:
        return None

    def independent_share(self, latent: Latent) -> Scalar | float:
        """The share of the noise's variance that is not correlated."""
        return 1.0


class Noise(NamedTuple):
    level: NoiseLevel
    tails: Tails
    pattern: Pattern
