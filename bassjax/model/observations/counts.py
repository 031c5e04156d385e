"""Counts: Poisson, negative binomial and binomial. The spline is the log of the rate per unit of
exposure, or the logit of the probability. `Curve.size` holds the exposure or the trials."""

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
from bassjax.model.newton import capped
from bassjax.model.observations.interface import Improved, Latent, Predicted, Residuals, Working
from bassjax.model.observations.known import Known
from bassjax.model.observations.linked import LEAST_CURVATURE, PRIOR_EVENTS, Expansion, Linked
from bassjax.model.priors import log_gamma, normal_log_density
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, namespace

_NODES = np.polynomial.hermite_e.hermegauss(24)
_SCREENING_EVENTS = 10.0  # a first fit that spans fewer would follow single events
_DISPERSION_PRIOR = (-3.0, 4.0)  # the mean and sd of its log
_DISPERSION_LIMITS = (-16.0, 4.0)
_FIRST_DISPERSION = 0.1


def _log_poisson(y: Points, log_mean: Points) -> Points:
    """Written about its maximum, as Loader (2000) does, so that large counts keep their digits."""
    some = jnp.where(y > 0, y, 1)
    large = jnp.maximum(some, 10)
    stirling = -jnp.log(2 * math.pi * large) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    best = jnp.where(y > 10, stirling, some * (jnp.log(some) - 1) - log_gamma(some + 1))
    off = log_mean - jnp.log(some)
    return jnp.where(y > 0, best + y * (off - jnp.expm1(off)), -jnp.exp(log_mean))


def _log_binomial(hits: Points, misses: Points, log_odds: Points) -> Points:
    trials = hits + misses
    log_trials = jnp.log(trials)
    found = _log_poisson(hits, log_trials + jax.nn.log_sigmoid(log_odds))
    found += _log_poisson(misses, log_trials + jax.nn.log_sigmoid(-log_odds))
    return found - _log_poisson(trials, log_trials)


class Counts(Linked, Known):
    """τ is fixed at a typical observation's information, which only gives λ its unit."""

    weight_power = 1
    floors_noise = False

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


class Poisson(Counts):
    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", "poisson") if spec.errors == "poisson" else None

    @staticmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        return y + 0.5

    @staticmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        return special.gammaincc(count + 1, size * mean)

    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        mean = self.size * jnp.exp(linear)
        return Expansion(self.curve.y + events - mean, mean, 1.0)

    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points:
        return _log_poisson(self.curve.y + events, linear + jnp.log(self.size))


class NegativeBinomial(Counts):
    """A count of mean μ has variance μ + dispersion μ²."""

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
        found = _log_binomial(y, jnp.exp(-log_dispersion), log_odds)
        return found - jnp.log1p(y * jnp.exp(log_dispersion))

    def _slope_and_curvature(self, latent: Latent, leverage: Points | float) -> tuple[Array, Array]:
        """In the log dispersion, with the spline integrated out."""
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

    def improve(self, latent: Latent, residuals: Residuals) -> Improved:
        so_far = super().improve(latent, residuals)
        moved = latent | {"linear": so_far.latent["linear"]}
        slope, curvature = self._slope_and_curvature(moved, residuals.leverage)
        found = jnp.clip(latent["log_dispersion"] + capped(slope / curvature), *_DISPERSION_LIMITS)
        return so_far._replace(latent=so_far.latent | {"log_dispersion": found})

    def log_prior(self, latent: Latent) -> Scalar:
        extra = (1 - 1 / self.inflated(latent, latent["linear"])) * self.curve.observed
        curvature = total(extra**2) / 2 + _DISPERSION_PRIOR[1] ** -2
        own = normal_log_density(latent["log_dispersion"], *_DISPERSION_PRIOR)
        return super().log_prior(latent) + own + jnp.log(2 * math.pi / curvature) / 2

    def reported(self, latent: Latent) -> dict[str, Array]:
        return super().reported(latent) | {"dispersion": jnp.exp(latent["log_dispersion"])}


class Binomial(Counts):
    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", "binomial") if spec.errors == "binomial" else None

    @staticmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        return (y + 0.5) * (size - y + 0.5) / (size + 1)

    @staticmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        xp = namespace(count, size, mean)
        found = special.betainc(xp.maximum(size - count, 1), count + 1, 1 - mean)
        return xp.where(count < size, found, 1)

    def first_guess(self) -> Points:
        return jnp.log((self.curve.y + 0.5) / (self.size - self.curve.y + 0.5))

    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        hits, misses = self.curve.y + events, self.size - self.curve.y + events
        p, rest = jax.nn.sigmoid(linear), jax.nn.sigmoid(-linear)
        return Expansion(hits * rest - misses * p, (hits + misses) * p * rest, rest - p)

    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points:
        return _log_binomial(self.curve.y + events, self.size - self.curve.y + events, linear)
