"""Student errors as a scale mixture: ε ~ N(0, 1/(τρ)), with ρ ~ Gamma(shape df/2, rate df/2)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float


def log_weight_density(log_weight: Array, df: float) -> Array:
    """The prior density of log ρ."""
    half = df / 2
    return half * (log_weight - jnp.exp(log_weight) + math.log(half)) - math.lgamma(half)


def expected_weight(squared_error: Array, df: float) -> Array:
    """E[ρ], given the expected square of an error in units of the noise scale."""
    return (df + 1) / (df + squared_error)


def variational_bound(weight: Array, df: float) -> Array:
    """What a point adds to the bound on the evidence when ρ is replaced by its mean `weight`."""
    shape = (df + 1) / 2
    entropy = math.lgamma(shape) + shape - shape * math.log(shape)
    return log_weight_density(jnp.log(weight), df) + entropy


def scale_quadrature(df: float | None) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Values of 1/ρ and their log probabilities, for integrating a Gaussian over the mixture."""
    if df is None:
        return np.ones(1), np.zeros(1)
    step = min(0.6, math.sqrt(2 / df))
    log_weight = step * np.arange(-44, 10)
    log_mass = df / 2 * (log_weight - np.exp(log_weight))
    return np.exp(-log_weight), log_mass - np.logaddexp.reduce(log_mass)
