"""A noise level that changes along t and with the curve's level, as its batch has shown."""

import jax.numpy as jnp

from bassjax.model.core.curve import Points
from bassjax.model.noise.interface import Pattern
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.spec import Spec
from bassjax.options.advice import Use


class Pooled(Pattern):
    """Noise whose pattern is learnt from the batch, and prepared by the term `Shared`. The level is
    the fit's, since weights that followed each y would bias the curve towards its quieter side."""

    methods = ("laplace",)
    per_point = ("noise_level",)
    skips_checks = ("changing_noise",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("noise", "varying") if spec.noise == "varying" and spec.population else None

    def start(self) -> Latent:
        return {"noise_level": self.curve.y}

    def shape(self, latent: Latent) -> Points:
        return self.shape_at(latent, latent["noise_level"])

    def shape_at(self, latent: Latent, mean: Points) -> Points:
        given = (self.curve.terms or {}) | (self.curve.terms_of_y or {})
        level = (mean - given["y_shared_centre"]) / given["y_shared_unit"]
        log_variance = given["shared_log_noise"]
        for low, high, rise in given["shared_noise_ramps"]:
            log_variance += rise * jnp.clip((level - low) / (high - low), 0, 1)
        return jnp.exp(log_variance)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        return Update({"noise_level": residuals.mean})
