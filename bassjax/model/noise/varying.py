"""A noise level that changes along t: its log variance is a Matérn field on even knots."""

import jax.numpy as jnp
from jax import Array

from bassjax.model import corrections
from bassjax.model.core import basis
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import capped, matern, newton_step
from bassjax.model.core.priors import Prior, normal_log_density
from bassjax.model.noise.interface import Pattern, Position
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Use

RANGE, SD = 0.6, 2.5  # of the log variance; the range is in spans of the data


class Varying(Pattern):
    methods = ("laplace", "nuts", "hmc")
    per_knot = ("noise_field",)
    skips_checks = ("changing_noise",)

    def __init__(self, prior: Prior) -> None:
        super().__init__(prior)
        self._basis = basis.linear(self.curve.position, prior.segments, prior.size, prior.schedule)
        sd = SD * corrections.small_sample_factor(self.curve.n)
        self._field = matern(prior.size, prior.segments, RANGE, sd)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        if spec.quantile is not None:
            return Use("quantile", spec.quantile)
        return Use("noise", "varying") if spec.noise == "varying" else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return search.with_screening()

    def start(self) -> Latent:
        return {"noise_field": self.curve.zeros(self.prior.size)}

    def shape(self, latent: Latent) -> Points:
        return jnp.exp(self._basis.expand(latent["noise_field"]))

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """Take one step of Fisher scoring."""
        field = latent["noise_field"]
        seen = self._basis.reduce(residuals.squared)
        expected = self._basis.reduce((1 - residuals.leverage) * self.curve.observed)
        step = newton_step(
            self._field,
            field,
            (seen - expected) / 2,
            (seen + expected) / 4,
            0.0,
            1e-2,
            self.prior.schedule,
        )
        # A variance's posterior mean exceeds its mode by the variance of its log.
        spread = jnp.sum(expected * step.variance, axis=0) / jnp.sum(expected, axis=0)
        shift = capped(step.level_step)
        field = field + (capped(step.total_step) - shift) * self._field.used
        return Update({"noise_field": field}, shift, jnp.exp(spread).clip(1, 2))

    def log_prior(self, latent: Latent) -> Scalar:
        return -self._field.energy(latent["noise_field"]) / 2

    def log_volume(self) -> Scalar:
        """The volume in Laplace's approximation, from the expected curvature."""
        curvature = self._basis.reduce(self.curve.observed.astype(self.curve.y.dtype)) / 2
        zero = jnp.zeros_like(curvature)
        system = newton_step(self._field, zero, zero, curvature, 0.0, 0.0, self.prior.schedule)
        return (jnp.log(jnp.sum(curvature, axis=0)) - system.log_det_ratio) / 2

    def to_position(self, latent: Latent) -> tuple[Position, Scalar]:
        white, mean = self._field.whiten(latent["noise_field"])
        return {"noise_field": white}, mean

    def from_position(self, position: Position) -> tuple[Latent, Scalar]:
        field, mean = self._field.colour(position["noise_field"])
        return {"noise_field": field}, mean

    def position_log_prior(self, position: Position, held: Latent) -> Scalar:
        return jnp.sum(normal_log_density(position["noise_field"]))

    def log_shape_at(self, latent: Latent, knots: Array) -> Array:
        return latent["noise_field"][knots]
