"""Counts with more scatter: one of mean μ has variance μ + dispersion μ²."""

import math
from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.linalg.sums import total
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import capped
from bassjax.model.core.priors import normal_log_density
from bassjax.model.likelihoods.counts import Counts, log_binomial
from bassjax.model.likelihoods.linked import Expansion
from bassjax.model.parts import Latent, Reported, Residuals, Update
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, namespace

_DISPERSION_PRIOR = (-3.0, 4.0)  # the mean and sd of its log
_DISPERSION_LIMITS = (-16.0, 4.0)
_FIRST_DISPERSION = 0.1


class NegativeBinomial(Counts):
    summarised = ("dispersion",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", spec.errors) if spec.errors == "negative_binomial" else None

    @staticmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        return 1 / (1 / (y + 0.5) + _FIRST_DISPERSION)

    @staticmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        dispersion = namespace(mean).exp(latent["log_dispersion"][..., :1])
        return special.betainc(1 / dispersion, count + 1, 1 / (1 + dispersion * size * mean))

    @staticmethod
    def pooled_dispersion(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
        """Estimate one dispersion for all the counts, by the method of moments."""
        weight = (1 + _FIRST_DISPERSION * mean) ** -2
        excess = (count - mean) ** 2 + mean**2 * variance - mean
        return float(np.clip(np.sum(weight * excess) / np.sum(weight * mean**2), 0, 10))

    def start(self) -> Latent:
        first = self.curve.zeros() + math.log(_FIRST_DISPERSION)
        return super().start() | {"log_dispersion": first}

    def inflated(self, latent: Latent, linear: Points) -> Points:
        return 1 + self.size * jnp.exp(linear + latent["log_dispersion"])

    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        mean, share = self.size * jnp.exp(linear), 1 / self.inflated(latent, linear)
        return Expansion(share * (self.curve.y + events - mean), share * mean, share)

    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points:
        y, log_dispersion = self.curve.y + events, latent["log_dispersion"]
        log_odds = linear + jnp.log(self.size) + log_dispersion
        binomial = log_binomial(y, jnp.exp(-log_dispersion), log_odds)
        return binomial - jnp.log1p(y * jnp.exp(log_dispersion))

    def _slope_and_curvature(self, latent: Latent, leverage: Points | float) -> tuple[Array, Array]:
        """The derivatives in the log dispersion, with the spline integrated out."""
        now, linear, (mean, sd) = latent["log_dispersion"], latent["linear"], _DISPERSION_PRIOR
        slopes = jax.jvp(
            lambda x: self.log_likelihood(latent | {"log_dispersion": x}, linear, 0.0),
            (now,),
            (jnp.ones_like(now),),
        )[1]
        extra = (1 - 1 / self.inflated(latent, linear)) * self.curve.observed
        slope = total(jnp.where(self.curve.observed, slopes, 0) + leverage * extra / 2)
        curvature = total((1 - leverage) * extra**2) / 2 + jnp.abs(slope) / 2
        return slope - (now - mean) / sd**2, curvature + sd**-2

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        moved, _, variance_factor = super().update(latent, residuals)
        slope, curvature = self._slope_and_curvature(latent | moved, residuals.leverage)
        stepped = latent["log_dispersion"] + capped(slope / curvature)
        return Update(
            moved | {"log_dispersion": jnp.clip(stepped, *_DISPERSION_LIMITS)},
            variance_factor=variance_factor,
        )

    def log_prior(self, latent: Latent) -> Scalar:
        extra = (1 - 1 / self.inflated(latent, latent["linear"])) * self.curve.observed
        curvature = total(extra**2) / 2 + _DISPERSION_PRIOR[1] ** -2
        density = normal_log_density(latent["log_dispersion"], *_DISPERSION_PRIOR)
        return super().log_prior(latent) + density + jnp.log(2 * math.pi / curvature) / 2

    def reported(self, latent: Latent) -> dict[str, Reported]:
        return {"dispersion": Reported(jnp.exp(latent["log_dispersion"]))}
