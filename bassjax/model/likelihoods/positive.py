"""A positive curve with continuous errors: y = exp(f) + ε, so y itself may be 0 or below."""

from dataclasses import replace

import jax.numpy as jnp

from bassjax.linalg.sums import total
from bassjax.model.core.curve import Points
from bassjax.model.likelihoods.gaussian import Gaussian
from bassjax.model.likelihoods.interface import Predicted, Predictive, Working
from bassjax.model.likelihoods.linked import LEAST_CURVATURE, PRIOR_EVENTS, Expansion, Linked
from bassjax.model.noise.interface import Tails
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, namespace

_LEAST_GUESS = 1e-8  # of y's root mean square


class Positive(Linked, Gaussian):
    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("link", "log") if spec.link == "log" else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """Where the curve has vanished, the working residuals are not those of y."""
        return replace(Linked.tuned(search), cross_validates=False)

    @classmethod
    def interval(
        cls, new: Predictive, tails: type[Tails], tail: float
    ) -> tuple[AnyArray, AnyArray]:
        """On each side, the band and the noise add in squares."""
        xp, (lower, mean, upper) = namespace(new), cls.band(new, tail)
        half = tails.half_interval(new.latent, 0 * new.sd, new.noise_sd, tail)
        return mean - xp.hypot(mean - lower, half), mean + xp.hypot(upper - mean, half)

    @staticmethod
    def vanished(y: AnyArray, mean: AnyArray, noise_sd: AnyArray) -> AnyArray:
        """y is never above zero, or only as noise about zero would be."""
        xp, seen = namespace(y, mean), y == y
        signs = xp.where(seen, xp.sign(y), 0)
        in_noise = ~xp.any(seen & (mean > xp.log(2 * noise_sd)), axis=-1)
        return xp.all(signs <= 0, axis=-1) | (
            in_noise & (signs.sum(-1) < 3 * xp.sqrt(seen.sum(-1)))
        )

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
        """The terms are in units of each point's precision."""
        curve, mean = self.curve, jnp.exp(latent["linear"])
        noise = (
            latent["link_noise"]
            * self.noise.pattern.shape(latent)
            / jnp.where(curve.observed, curve.p, 1)
        )
        prior = PRIOR_EVENTS / curve.n * noise
        return Expansion(mean * (curve.y - mean) + prior, mean**2 + LEAST_CURVATURE * prior, 2.0)

    def working(self, latent: Latent) -> Working:
        expansion = self.expansion(latent)
        squared = (self.curve.y - jnp.exp(latent["linear"])) ** 2
        rest = squared - expansion.score * (expansion.score / expansion.curvature)
        return Working(self.response(latent, expansion), expansion.curvature, rest)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        return Update(super().update(latent, residuals).latent | {"link_noise": residuals.noise})

    def log_prior(self, latent: Latent) -> Points:
        return total(latent["linear"] * self.curve.observed) * PRIOR_EVENTS / self.curve.n

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        spread = jnp.asarray(self.link.spread(mean, jnp.sqrt(variance)))
        return super().predicted(latent, jnp.asarray(self.link.inverse(mean)), spread**2, noise)
