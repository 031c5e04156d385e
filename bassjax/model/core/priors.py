"""The priors on a standardised curve: unit-free by default, or the paper's in the data's units.

The rate of the curve's driving noise, relative to the noise variance, is exp(level + field). In
the paper's terms, level = log(τ/δ) and field = -2ν. The field's own prior has one hyperparameter,
`log_range`: by default the normal score of its log range, from long to short. Under the paper's
prior, which fixes the range, log η takes its place.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from bassjax.backend.loops.schedule import Schedule
from bassjax.model import corrections
from bassjax.model.core.curve import Curve, Scalar
from bassjax.model.core.field import KAPPA_TIMES_RANGE, Field, matern
from bassjax.model.spec import Spec
from bassjax.options.settings import Gamma

LONGEST_RANGE = 3.0  # in spans of the data
SHORTEST_RANGE = 1.7  # in knot spacings
FIELD_SD = 3.8  # at a range of one span; a shorter range gets a little more
SDE2_FIELD_SD = 2.0
FIELD_SD_POWER = -0.1
# Few points seldom oversample a curve, so for them the level leans towards interpolation.
LEANING, HIGHEST_LEVEL_MEAN, LEAST_LEVEL_SD = 100.0, 6.0, 3.5
_SD_LIMITS = (0.05, 20.0)  # of the quadrature over a vague prior on η


def log_gamma(x: Array) -> Array:
    """log Γ(x) for x > 0, by Stirling's series at x + 8. JAX's own is a call into a library on a
    CPU, which keeps XLA from compiling the fit in one piece."""
    z = x + 8
    w = 1 / z**2
    series = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z
    steps = jnp.log(math.prod((x + k) / z for k in range(8)))
    return (x - 0.5) * jnp.log(z) - z + 0.5 * math.log(2 * math.pi) + series - steps


def gamma_log_constant(prior: Gamma, log_unit: Scalar | float) -> Scalar | float:
    return prior[0] * (math.log(prior[1]) + log_unit) - math.lgamma(prior[0])


def draw_log_gamma(key: PRNGKeyArray, shape: Array | float, rate: Array) -> Array:
    return jax.random.loggamma(key, shape, rate.shape, rate.dtype) - jnp.log(rate)


def normal_log_density(x: Array, mean: Array | float = 0.0, sd: Array | float = 1.0) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def default_level_log_density(level: Scalar, n: Scalar) -> Scalar:
    mean = jnp.minimum(0.5 - jnp.log(n) + LEANING / n, HIGHEST_LEVEL_MEAN)
    return normal_log_density(level, mean, jnp.maximum(1.3 * jnp.log(n), LEAST_LEVEL_SD))


class Prior(NamedTuple):
    spec: Spec
    curve: Curve
    size: int
    segments: Scalar
    schedule: Schedule

    @property
    def _log_delta_unit(self) -> Scalar:
        return 3 * self.curve.log_spacing - 2 * self.curve.log_scale

    def tau_gamma(self) -> tuple[float, Scalar | float]:
        """The shape and rate of the standardised τ. The default, (0, 0), is Jeffreys's prior."""
        shape, rate = self.spec.priors.tau or (0.0, 0.0)
        return shape, rate * jnp.exp(-self.curve.log_noise_unit) if rate else 0.0

    def delta_gamma(self) -> tuple[float, Scalar | float]:
        shape, rate = self.spec.priors.delta or (0.0, 0.0)
        return shape, rate * jnp.exp(self._log_delta_unit) if rate else 0.0

    def level_log_density(self, level: Scalar) -> Scalar:
        """The part of the prior of (τ, level) that does not involve τ."""
        delta = self.spec.priors.delta
        if delta is None:
            return default_level_log_density(level, self.curve.n)
        return gamma_log_constant(delta, self._log_delta_unit) - delta[0] * level

    @property
    def tau_shape(self) -> Scalar:
        """The shape of τ's posterior. A Gamma prior on δ = τ/exp(level) joins in."""
        contrasts = self.curve.n - self.spec.flat_terms - len(self.spec.covariates)
        return self.tau_gamma()[0] + self.delta_gamma()[0] + contrasts / 2

    def tau_rate(self, level: Scalar, misfit: Scalar) -> Scalar:
        rate = self.tau_gamma()[1] + misfit / 2
        return rate + self.delta_gamma()[1] * jnp.exp(-level) if self.spec.priors.delta else rate

    def range_and_sd(self, log_range: Scalar) -> tuple[Scalar, Scalar]:
        """The field's range, as a share of the data's span, and its standard deviation."""
        kappa = self.spec.priors.kappa
        if kappa is None:
            log_ratio = jnp.log(SHORTEST_RANGE / (LONGEST_RANGE * self.segments))
            range_ = LONGEST_RANGE * jnp.exp(
                (1 + lax.erf(log_range / math.sqrt(2))) / 2 * log_ratio
            )
        else:
            span = self.curve.extent * jnp.exp(self.curve.log_spacing)
            range_ = KAPPA_TIMES_RANGE / (kappa * span)
            if self.spec.priors.eta:
                return range_, jnp.exp(-(log_range + 3 * math.log(kappa)) / 2)
        sd = SDE2_FIELD_SD if self.spec.model == "sde2" else FIELD_SD
        factor = 1 if self.spec.follows_spacing else corrections.small_sample_factor(self.curve.n)
        return range_, sd * range_**FIELD_SD_POWER * factor

    def field(self, log_range: Scalar) -> Field:
        return matern(self.size, self.segments, *self.range_and_sd(log_range))

    def range_log_density(self, log_range: Array) -> Array:
        eta = self.spec.priors.eta
        if eta is None:
            return normal_log_density(log_range)
        return gamma_log_constant(eta, 0.0) + eta[0] * log_range - eta[1] * jnp.exp(log_range)

    def range_nodes(self, count: int) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """Quadrature nodes, from the stiffest field to the freest, and their log weights."""
        priors, dtype = self.spec.priors, self.curve.y.dtype
        if not self.spec.adaptive or (priors.kappa and not priors.eta):
            return jnp.zeros(1, dtype), jnp.zeros(1, dtype)
        if priors.eta is None or priors.kappa is None:
            nodes = [NormalDist().inv_cdf((k + 0.5) / count) for k in range(count)]
            return jnp.asarray(nodes, dtype), jnp.full(count, -math.log(count), dtype)
        from scipy.special import gammaincinv  # half a second to import

        quantiles = gammaincinv(priors.eta[0], [0.9995, 0.0005]) / priors.eta[1]
        high, low = np.log(np.maximum(quantiles, 1e-300))
        stiffest, freest = -2 * np.log(_SD_LIMITS) - 3 * math.log(priors.kappa)
        if max(low, freest) < min(high, stiffest):
            low, high = max(low, freest), min(high, stiffest)
        width = float(high - low) / (2 * count)
        log_range = jnp.asarray(high - width * (np.arange(2 * count) + 0.5), dtype)
        return log_range, self.range_log_density(log_range) + math.log(width)
