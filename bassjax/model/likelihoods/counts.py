"""What the likelihoods of counts share. The spline is the log of the rate per unit of exposure, or
the logit of the probability. `Curve.size` holds the exposure or the trials."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from bassjax.linalg.sums import total
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import default_level_log_density, log_gamma, normal_log_density
from bassjax.model.likelihoods.interface import Predicted, Predictive, Scaled, Unscaled, Working
from bassjax.model.likelihoods.linked import LEAST_CURVATURE, PRIOR_EVENTS, Expansion, Linked
from bassjax.model.noise.interface import Tails
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import MISSING, Advice, Use
from bassjax.support.arrays import AnyArray, is_traced, masked, namespace, on_host

_NODES = np.polynomial.hermite_e.hermegauss(24)
_BISECTIONS = 32
_SCREENING_EVENTS = 10.0  # a first fit that spans fewer would follow single events


def log_poisson(y: Points, log_mean: Points) -> Points:
    """It is written about its maximum (Loader, 2000), so that large counts keep their digits."""
    some = jnp.where(y > 0, y, 1)
    large = jnp.maximum(some, 10)
    stirling = -jnp.log(2 * math.pi * large) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    best = jnp.where(y > 10, stirling, some * (jnp.log(some) - 1) - log_gamma(some + 1))
    off = log_mean - jnp.log(some)
    return jnp.where(y > 0, best + y * (off - jnp.expm1(off)), -jnp.exp(log_mean))


def log_binomial(hits: Points, misses: Points, log_odds: Points) -> Points:
    trials = hits + misses
    log_trials = jnp.log(trials)
    joint = log_poisson(hits, log_trials + jax.nn.log_sigmoid(log_odds))
    joint += log_poisson(misses, log_trials + jax.nn.log_sigmoid(-log_odds))
    return joint - log_poisson(trials, log_trials)


class Counts(Linked):
    """τ is fixed at a typical observation's information, which only gives λ its unit."""

    has_noise_level, per_unit_size = False, True
    skips_checks = (
        *Linked.skips_checks,
        *("outliers", "changing_noise", "repeated_rows", "lack_of_fit", "wrong_yerr"),
    )
    remedies: ClassVar[Mapping[str, Advice]] = {
        **Linked.remedies,
        "too_smooth": Advice(
            "{} follows steps, and {} a pattern", Use("jumps", True), Use("season")
        ),
    }

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """The variational bound falls further short of the evidence the rougher the spline is, so
        its mode has already moved as far as the skew would take it."""
        return replace(Linked.tuned(search), corrects_skew=False, floors_noise=False)

    @staticmethod
    def possible_size(size: AnyArray, least: AnyArray | float) -> AnyArray:
        """The nearest to this size that can hold `least` events."""
        return size

    @staticmethod
    def largest_count(size: AnyArray) -> AnyArray | float:
        return np.inf

    @staticmethod
    def unit_rate(y: AnyArray, size: AnyArray) -> AnyArray:
        """The curve is relative to this rate, which goes into the exposure."""
        return (y.sum(axis=1, keepdims=True) + 0.5) / size.sum(axis=1, keepdims=True)

    @classmethod
    def scaled(cls, spec: Spec, data: Unscaled) -> Scaled:
        xp, observed, y = namespace(data), data.observed, masked(data.y, data.observed, 0)
        size = xp.exp(data.log_weight + data.relative) + xp.zeros_like(observed)
        size = cls.possible_size(size, masked(y, observed, 1))
        logs = masked(xp.log(cls.information(y, size)), observed, 0)
        log_weight = logs.sum(axis=1, keepdims=True) / data.n
        one, unit = xp.ones_like(log_weight), cls.unit_rate(y, masked(size, observed, 0))
        p, rounding = observed.astype(y.dtype), 0 * one[:, 0]
        return Scaled(y, p, rounding, one, log_weight, unit, unit, xp.log(unit), one, size * unit)

    @staticmethod
    def impossible(y: AnyArray, size: AnyArray) -> AnyArray:
        y, size = on_host((y, size))
        return (y < 0) | (y != y.round()) | ((size == 0) & (y > 0))

    @staticmethod
    def refusal(spec: Spec, y: float, size: float) -> Advice:
        sizes = Use(spec.weights_name)
        found = f"{{}} takes counts, which are whole and not negative, but y holds {y:.12g}"
        if y != round(y):
            return Advice(
                found + ". For a rate or a share, give the count and its {}. For other positive "
                "curves, use {}",
                Use("errors", spec.errors),
                sizes,
                Use("link", "log"),
            )
        if y < 0:
            remedy = ". If it corrects earlier counts, make it missing, with {}"
            return Advice(found + remedy, Use("errors", spec.errors), Use(MISSING, f"{y:.12g}"))
        rule = "whole numbers, and at least y" if spec.link == "logit" else "above 0 wherever y is"
        return Advice(f"{{}} must be {rule}, but a y of {y:.12g} has {size:.12g}", sizes)

    @classmethod
    def interval(
        cls, new: Predictive, tails: type[Tails], tail: float
    ) -> tuple[AnyArray, AnyArray]:
        """The limits per unit of size. The count's own quantile and the band add in squares."""
        xp, size = namespace(new), cls.possible_size(new.size, 0)
        lower, mean, upper = cls.band(new, tail)
        if is_traced(new):
            special = jax.scipy.special
        else:
            from scipy import special  # type: ignore[no-redef]  # half a second to import

        def quantile(share: float) -> AnyArray:
            low, high = xp.zeros_like(mean * size), xp.log(2 + size * mean / min(share, 1 - share))
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                count = xp.floor(xp.expm1(middle))
                short = cls.at_most(special, new.latent, count, size, mean) < share
                low, high = xp.where(short, middle, low), xp.where(short, high, middle)
            return xp.floor(xp.expm1(high))

        def per_unit(count: AnyArray) -> AnyArray:
            return xp.abs(xp.clip(count.round(), 0, cls.largest_count(size))) / size

        below = xp.hypot(size * (mean - lower), size * mean - quantile(tail))
        above = xp.hypot(size * (upper - mean), quantile(1 - tail) - size * mean)
        return per_unit(size * mean - below), per_unit(size * mean + above)

    @staticmethod
    def first_values(y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.log((y * weight + 0.5) / np.where(weight > 0, weight, 1))

    @staticmethod
    def pooled_dispersion(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
        """Estimate it from each count's mean, and the variance of its log."""
        return 0.0

    @classmethod
    def linearised(  # type: ignore[override]
        cls, y: np.ndarray, weight: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A count far above its mean gets more weight, which shortens Newton's step."""
        count, variance = y * weight, np.minimum(variance, 4)
        expected = weight * np.exp(np.minimum(mean + variance / 2, 60))
        score = count - expected + PRIOR_EVENTS * weight / weight.sum(axis=1, keepdims=True)
        curvature = np.maximum(expected, score / 4)
        inflated = 1 + expected * cls.pooled_dispersion(count, expected, variance)
        return mean + score / np.where(weight > 0, curvature, 1), curvature / inflated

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
        """With so many prior events, a count's variance is `curvature` times `inflated`²."""

    @abstractmethod
    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points: ...

    def inflated(self, latent: Latent, linear: Points) -> Points | float:
        return 1.0

    def pooled_information(self) -> Scalar:
        """About a constant spline, from all the observations."""
        return total(self.curve.y * self.curve.observed) + PRIOR_EVENTS

    def level_log_density(self, level: Scalar) -> Scalar:
        """Low counts carry little information, so the prior treats them as fewer observations:
        those that merging neighbours would give, whose level is 4 log(merged) higher."""
        n, information = self.curve.n, self.pooled_information()
        points = jnp.minimum(information / corrections.EVENTS_IN_A_POINT, n)
        overstated = jnp.maximum(self.curve.log_noise_unit - jnp.log(information / n), 0)
        return default_level_log_density(level + 4 * jnp.log(n / points) - overstated, points)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        update = super().update(latent, residuals)
        if self.spec.share:  # The batch shows the detail that one curve's events cannot.
            return update
        factor = corrections.sparse_counts_factor(self.pooled_information(), self.curve.n)
        return update._replace(variance_factor=factor)

    def first_guess(self) -> Points:
        return jnp.log((self.curve.y + self._prior_events * self.curve.n) / self.size)

    def expansion(self, latent: Latent) -> Expansion:
        expansion = self.moments(latent, latent["linear"], self._prior_events)
        return expansion._replace(
            curvature=expansion.curvature + LEAST_CURVATURE * self._prior_events
        )

    def working(self, latent: Latent) -> Working:
        expansion = self.expansion(latent)
        factor = expansion.curvature * jnp.exp(-self.curve.log_noise_unit)
        return Working(self.response(latent, expansion), factor, None)

    def screening_shift(self, latent: Latent) -> Scalar:
        logs = jnp.log(self.expansion(latent).curvature)
        typical = total(logs * self.curve.observed) / self.curve.n
        return self.curve.log_noise_unit - jnp.maximum(typical, math.log(_SCREENING_EVENTS))

    def log_prior(self, latent: Latent) -> Scalar:
        """The likelihood over the Gaussian that stands in for it."""
        score, curvature, _ = self.expansion(latent)
        terms = self.log_likelihood(latent, latent["linear"], self._prior_events)
        terms += score * (score / (2 * curvature) - latent["offset"])
        terms += (math.log(2 * math.pi) - self.curve.log_noise_unit) / 2
        return total(jnp.where(self.curve.observed, terms, 0))

    def noise_at(self, latent: Latent, mean: Points, noise: Array) -> Points:
        linear = jnp.clip(mean, -60, 30)
        scale = self.inflated(latent, linear) / self.size
        return self.moments(latent, linear, 0.0).curvature * scale * scale

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        """Integrate about the posterior with the observation, which may be far narrower."""
        expansion = self.expansion(latent)
        narrow = 1 / (1 / variance + expansion.curvature)
        centre = mean + narrow * expansion.curvature * (self.response(latent, expansion) - mean)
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
