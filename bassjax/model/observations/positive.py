"""A positive curve with continuous errors: y = exp(f) + ε, so y itself may be 0 or below."""

import jax.numpy as jnp

from bassjax.linalg.loops import total
from bassjax.model.curve import Points
from bassjax.model.observations.interface import Improved, Latent, Predicted, Residuals, Working
from bassjax.model.observations.linked import LEAST_CURVATURE, PRIOR_EVENTS, Expansion, Linked
from bassjax.model.spec import Spec
from bassjax.options.advice import Use

_LEAST_GUESS = 1e-8  # of y's root mean square


class Positive(Linked):
    cross_validates = False  # where the curve has vanished, the working residuals are not y's

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("link", "log") if spec.link == "log" and not spec.counts else None

    def _least(self) -> Points:
        """Readings at or below 0 show how small a value is lost in the noise."""
        y = self.curve.y
        smallest = jnp.min(y, axis=0, where=y > 0, initial=1)
        return jnp.maximum(jnp.maximum(smallest, -jnp.min(y, axis=0)), _LEAST_GUESS)

    def first_guess(self) -> Points:
        return jnp.log(jnp.maximum(self.curve.y, self._least()))

    def start(self) -> Latent:
        return super().start() | {"link_noise": self._least() ** 2}

    def expansion(self, latent: Latent) -> Expansion:
        """In units of each point's precision."""
        curve, mean = self.curve, jnp.exp(latent["linear"])
        noise = (
            latent["link_noise"] * self.noise_shape(latent) / jnp.where(curve.observed, curve.p, 1)
        )
        prior = PRIOR_EVENTS / curve.n * noise
        return Expansion(mean * (curve.y - mean) + prior, mean**2 + LEAST_CURVATURE * prior, 2.0)

    def working(self, latent: Latent) -> Working:
        found = self.expansion(latent)
        squared = (self.curve.y - jnp.exp(latent["linear"])) ** 2
        rest = squared - found.score * (found.score / found.curvature)
        return Working(self.response(latent, found), found.curvature, rest)

    def improve(self, latent: Latent, residuals: Residuals) -> Improved:
        so_far = super().improve(latent, residuals)
        return so_far._replace(latent=so_far.latent | {"link_noise": residuals.noise})

    def log_prior(self, latent: Latent) -> Points:
        drawn_up = total(latent["linear"] * self.curve.observed) * PRIOR_EVENTS / self.curve.n
        return super().log_prior(latent) + drawn_up

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        spread = jnp.asarray(self.link.spread(mean, jnp.sqrt(variance)))
        return super().predicted(latent, jnp.asarray(self.link.inverse(mean)), spread**2, noise)
