"""Errors whose sds the user has given, as `yerr`. They fix τ."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray

from bassjax.model.curve import Scalar
from bassjax.model.observations.interface import Latent, Observations
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, namespace


class Known(Observations):
    weight_power = -2

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("yerr") if spec.has_yerr else None

    @staticmethod
    def stated_noise(log_weight: AnyArray) -> AnyArray:
        return namespace(log_weight).exp(-log_weight / 2)

    def level_log_density(self, level: Scalar) -> Scalar:
        return self.prior.level_log_density(level)

    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        prior, log_tau = self.prior, self.curve.log_noise_unit
        total = self.level_log_density(level) + prior.tau_shape * log_tau
        return total - prior.tau_rate(level, misfit) * jnp.exp(log_tau)

    def noise_variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        return jnp.exp(-self.curve.log_noise_unit) * jnp.ones_like(misfit)

    def log_variance_spread(self) -> tuple[float, float]:
        return 0.0, 0.0

    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        return mean

    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        return self.curve.log_noise_unit

    def watched(self, latent: Latent, log_variance: Scalar, knots: Array) -> list[Array]:
        return []
