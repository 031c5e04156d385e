"""Gaussian errors whose level is unknown. τ has a Gamma posterior, and is integrated out."""

import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, polygamma
from jaxtyping import PRNGKeyArray

from bassjax.model.curve import Scalar
from bassjax.model.observations.interface import Observations
from bassjax.model.priors import draw_log_gamma, gamma_log_constant, log_gamma
from bassjax.model.spec import Spec
from bassjax.options.advice import Use


class Gaussian(Observations):
    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return None if spec.has_yerr or spec.counts else Use("errors", spec.errors)

    @property
    def _divisor(self) -> Scalar:
        """shape - 1. Four points give 1/τ no mean; the floor then gives Student's 95% band."""
        return jnp.maximum(self.prior.tau_shape - 1, 0.2)

    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        prior, tau = self.prior, self.spec.priors.tau
        shape, rate = prior.tau_shape, prior.tau_rate(level, misfit)
        total = prior.level_log_density(level) + log_gamma(shape) - shape * jnp.log(rate)
        return total + gamma_log_constant(tau, -self.curve.log_noise_unit) if tau else total

    def noise_variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        mean = self.prior.tau_rate(level, misfit) / self._divisor
        return mean if estimate is None else jnp.where(estimate > 0, estimate, mean)

    def log_variance_spread(self) -> tuple[Scalar, Scalar]:
        shape = self.prior.tau_shape
        return jnp.log(self._divisor) - digamma(shape), jnp.sqrt(polygamma(1, shape))

    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        drawn = jax.random.gamma(key, self.prior.tau_shape, mean.shape, self.curve.y.dtype)
        return mean * self._divisor / drawn

    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        shape, rate = self.prior.tau_gamma()
        return draw_log_gamma(key, shape + self.curve.n / 2, rate + squares / 2)
