"""Student errors as a scale mixture: ε ~ N(0, 1/(τρ)), with ρ ~ Gamma(shape df/2, rate df/2)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

# Heavier tails waste good points; with lighter ones, an outlier not yet seen would pull the fit.
DF_LIMITS = (3.0, 12.0)
_HEAVINESS_PRIOR = (0.25, 0.2)  # the mean and sd of 1/df
_HEAVINESS_INFORMATION = 2.5  # about what one point tells of 1/df


def log_weight_density(log_weight: Array, df: Array) -> Array:
    """The prior density of log ρ."""
    half = df / 2
    return half * (log_weight - jnp.exp(log_weight) + jnp.log(half)) - gammaln(half)


def expected_weight(squared_error: Array, df: Array) -> Array:
    """E[ρ], given the expected square of an error in units of the noise scale."""
    return (df + 1) / (df + squared_error)


def variational_bound(weight: Array, df: Array) -> Array:
    """What a point adds to the bound on the evidence when ρ is replaced by its mean `weight`."""
    shape = (df + 1) / 2
    entropy = gammaln(shape) + shape - shape * jnp.log(shape)
    return log_weight_density(jnp.log(weight), df) + entropy


def improved_df(df: Array, squared_error: Array, observed: Array) -> Array:
    """One step of Fisher scoring in 1/df."""
    share = squared_error / (df + squared_error)
    terms = digamma((df + 1) / 2) - digamma(df / 2) - jnp.log1p(squared_error / df)
    score = -(df**2) / 2 * jnp.sum(observed * (terms + ((df + 1) * share - 1) / df), axis=0)
    (mean, sd), count = _HEAVINESS_PRIOR, jnp.sum(observed, axis=0, dtype=df.dtype)
    step = (score - (1 / df - mean) / sd**2) / (_HEAVINESS_INFORMATION * count + sd**-2)
    return 1 / jnp.clip(1 / df + step, 1 / DF_LIMITS[1], 1 / DF_LIMITS[0])


def scale_quadrature(df: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Values of 1/ρ and their log probabilities, in a new last axis, for integrating a Gaussian
    over the mixture."""
    log_weight = xp.minimum(0.6, xp.sqrt(2 / df))[..., None] * np.arange(-44, 10, dtype=df.dtype)
    log_mass = df[..., None] / 2 * (log_weight - xp.expm1(log_weight))
    return xp.exp(-log_weight), log_mass - xp.log(xp.exp(log_mass).sum(axis=-1, keepdims=True))
