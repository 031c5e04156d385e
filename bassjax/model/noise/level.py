"""The noise's level, as its precision τ: integrated out, or known."""

from abc import ABC, abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, polygamma
from jaxtyping import PRNGKeyArray

from bassjax.model.curve import Scalar
from bassjax.model.parts import EVERY_METHOD, Part
from bassjax.model.priors import draw_log_gamma, gamma_log_constant, log_gamma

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
        """From the posterior of 1/τ that has this mean, with the curve integrated out."""

    @abstractmethod
    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        """Given the curve's weighted sum of squared errors."""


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
            shape, divisor = (
                jnp.maximum(shape, _SHARED_SHAPE),
                jnp.maximum(divisor, _SHARED_SHAPE - 1),
            )
        return jnp.log(divisor) - digamma(shape), jnp.sqrt(polygamma(1, shape))

    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        drawn = jax.random.gamma(key, self.prior.tau_shape, mean.shape, self.curve.y.dtype)
        return mean * self._divisor / drawn

    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        shape, rate = self.prior.tau_gamma()
        return draw_log_gamma(key, shape + self.curve.n / 2, rate + squares / 2)


class KnownLevel(NoiseLevel):
    """From `yerr`, or from a likelihood that sets each observation's variance itself."""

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
