"""What the kinds of counts share. The spline is the log of the rate per unit of exposure, or the
logit of the probability. `Curve.size` holds the exposure or the trials."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bassjax.linalg.loops import total
from bassjax.model.curve import Points, Scalar
from bassjax.model.observations.interface import Latent, Predicted, Working
from bassjax.model.observations.known import Known
from bassjax.model.observations.linked import LEAST_CURVATURE, PRIOR_EVENTS, Expansion, Linked
from bassjax.model.priors import default_level_log_density, log_gamma, normal_log_density
from bassjax.support.arrays import AnyArray

_NODES = np.polynomial.hermite_e.hermegauss(24)
_SCREENING_EVENTS = 10.0  # a first fit that spans fewer would follow single events
_EVENTS_IN_A_POINT = 4.0  # which measure the spline to ±0.5, less than it tends to vary by


def log_poisson(y: Points, log_mean: Points) -> Points:
    """Written about its maximum, as Loader (2000) does, so that large counts keep their digits."""
    some = jnp.where(y > 0, y, 1)
    large = jnp.maximum(some, 10)
    stirling = -jnp.log(2 * math.pi * large) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    best = jnp.where(y > 10, stirling, some * (jnp.log(some) - 1) - log_gamma(some + 1))
    off = log_mean - jnp.log(some)
    return jnp.where(y > 0, best + y * (off - jnp.expm1(off)), -jnp.exp(log_mean))


def log_binomial(hits: Points, misses: Points, log_odds: Points) -> Points:
    trials = hits + misses
    log_trials = jnp.log(trials)
    found = log_poisson(hits, log_trials + jax.nn.log_sigmoid(log_odds))
    found += log_poisson(misses, log_trials + jax.nn.log_sigmoid(-log_odds))
    return found - log_poisson(trials, log_trials)


class Counts(Linked, Known):
    """τ is fixed at a typical observation's information, which only gives λ its unit."""

    weight_power = 1
    floors_noise = False
    # The variational bound falls further short of the evidence the rougher the spline is, so its
    # mode has moved that way already.
    leans_smooth = False

    @property
    def size(self) -> Points:
        assert self.curve.size is not None
        return self.curve.size

    @property
    def _prior_events(self) -> Points:
        return PRIOR_EVENTS * self.size / total(self.size * self.curve.observed)

    @staticmethod
    @abstractmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        """About the spline, from one observation, roughly."""

    @staticmethod
    @abstractmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        """The distribution function, given the mean per unit of size."""

    @abstractmethod
    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        """With so many prior events. The count's variance is its `curvature` times `inflated`²."""

    @abstractmethod
    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points: ...

    def inflated(self, latent: Latent, linear: Points) -> Points | float:
        return 1.0

    def pooled_information(self) -> Scalar:
        """About a constant spline, from all the observations."""
        return total(self.curve.y * self.curve.observed) + PRIOR_EVENTS

    def level_log_density(self, level: Scalar) -> Scalar:
        """Sparse counts are a short curve in disguise. So the prior is that of the fewer points
        which merging neighbours would give, whose level is 4 log(merged) higher."""
        n, information = self.curve.n, self.pooled_information()
        points = jnp.minimum(information / _EVENTS_IN_A_POINT, n)
        overstated = jnp.maximum(self.curve.log_noise_unit - jnp.log(information / n), 0)
        return default_level_log_density(level + 4 * jnp.log(n / points) - overstated, points)

    def first_guess(self) -> Points:
        return jnp.log((self.curve.y + self._prior_events * self.curve.n) / self.size)

    def expansion(self, latent: Latent) -> Expansion:
        found = self.moments(latent, latent["linear"], self._prior_events)
        return found._replace(curvature=found.curvature + LEAST_CURVATURE * self._prior_events)

    def working(self, latent: Latent) -> Working:
        found = self.expansion(latent)
        factor = found.curvature * jnp.exp(-self.curve.log_noise_unit)
        return Working(self.response(latent, found), factor, None)

    def screening_shift(self, latent: Latent) -> Scalar:
        logs = jnp.log(self.expansion(latent).curvature)
        typical = total(logs * self.curve.observed) / self.curve.n
        return self.curve.log_noise_unit - jnp.maximum(typical, math.log(_SCREENING_EVENTS))

    def log_prior(self, latent: Latent) -> Scalar:
        """The likelihood over the Gaussian that stands in for it."""
        score, curvature, _ = self.expansion(latent)
        own = self.log_likelihood(latent, latent["linear"], self._prior_events)
        own += score * (score / (2 * curvature) - latent["offset"])
        own += (math.log(2 * math.pi) - self.curve.log_noise_unit) / 2
        return super().log_prior(latent) + total(jnp.where(self.curve.observed, own, 0))

    def noise_at(self, latent: Latent, mean: Points, noise: Array) -> Points:
        linear = jnp.clip(mean, -60, 30)
        scale = self.inflated(latent, linear) / self.size
        return self.moments(latent, linear, 0.0).curvature * scale * scale

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        """By quadrature about the posterior with the observation, which may be far narrower."""
        found = self.expansion(latent)
        narrow = 1 / (1 / variance + found.curvature)
        centre = mean + narrow * found.curvature * (self.response(latent, found) - mean)
        nodes, weights = (jnp.asarray(x, mean.dtype)[:, None] for x in _NODES)
        at = centre + jnp.sqrt(narrow) * nodes
        terms = self.log_likelihood(latent, jnp.minimum(at, 60), 0.0) + jnp.log(weights)
        terms += normal_log_density(at, mean, jnp.sqrt(variance)) + nodes**2 / 2
        spread = self.link.spread(mean, jnp.sqrt(variance))
        return Predicted(
            self.curve.y / self.size - self.link.inverse(mean),
            self.noise_at(latent, mean, noise) + spread**2,
            logsumexp(terms, axis=0) + jnp.log(narrow) / 2,
        )

    def explains(self) -> tuple[str, ...]:
        return (*super().explains(), "outliers", "changing_noise")
