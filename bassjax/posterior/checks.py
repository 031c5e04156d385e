"""Tests on the residuals, cheap enough to run on every fit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

from bassjax.linalg.loops import total
from bassjax.model.curve import Points
from bassjax.model.problem import Problem
from bassjax.support.arrays import AnyArray

_LARGEST_LEVERAGE = 0.75  # beyond it, the residual says little about the noise
_CLIP = 3.0  # so that outliers do not pass for the other two faults
_STRETCHES = 4


class Checks(NamedTuple):
    """Approximate p-values, one per curve, erring towards silence. Small ones point to a fault.
    A fault that the model already allows for gets 1."""

    outliers: AnyArray
    changing_noise: AnyArray
    correlation: AnyArray


def _largest_spike(problem: Problem, z: Points, mean: Points, noise: Array) -> Array:
    """An outlier stands clear of both its neighbours. A jump or a blunted peak does not."""
    curve = problem.curve
    y = jnp.where(curve.observed, curve.y, mean)
    before, after = jnp.concatenate([y[1:2], y[:-1]]), jnp.concatenate([y[1:], y[-2:-1]])
    margin = jnp.where(z > 0, y - jnp.maximum(before, after), jnp.minimum(before, after) - y)
    return jnp.max(jnp.minimum(jnp.abs(z), margin * jnp.sqrt(curve.p / noise) + 0.5), axis=0)


def _changing_noise(problem: Problem, squares: Points, used: Array) -> Array:
    """Bartlett's test on four stretches of equally many points."""
    stretch = jnp.floor((problem.curve.rank - 1) * _STRETCHES / problem.curve.n)
    counts, sums = (
        jnp.stack([total(jnp.where(stretch == k, x, 0)) for k in range(_STRETCHES)])
        for x in (used, squares)
    )
    pooled = (total(sums) + 1e-6) / (total(counts) + 1e-6)
    statistic = -total(counts * jnp.log((sums + pooled) / (counts + 1) / pooled))
    root = jnp.sqrt(jnp.maximum(statistic, 0))
    return 2 * ndtr(-root) + jnp.sqrt(2 / jnp.pi) * root * jnp.exp(-(root**2) / 2)  # χ² on 3


def _correlation(problem: Problem, z: Points, used: Array, leverage: Points) -> Array:
    """Neighbours' products, against the negative correlation that smoothing itself leaves."""
    pair = used[1:] * used[:-1] * (problem.curve.h[:-1] > 0)
    shared = jnp.minimum(leverage[1:], leverage[:-1])
    # Replicates share that among themselves.
    h = problem.curve.h
    single = (jnp.concatenate([h[:1], h[:-2]]) > 0) & (h[1:] > 0)
    expected = -shared * single * jnp.maximum(1 - 4 * shared**2, 0) / (1 - shared)
    scale = (total(z**2) + 1e-6) / (total(used) + 1e-6)
    excess = total(pair * (z[1:] * z[:-1] / scale - expected))
    return ndtr(-excess / jnp.sqrt(total(pair) + 1))


def check_residuals(problem: Problem, mean: Points, variance: Points, noise: Array) -> Checks:
    mean, variance, noise = lax.stop_gradient((mean, variance, noise))
    curve, observations = lax.stop_gradient(problem.curve), problem.observations
    leverage = curve.p * variance / noise
    used = (curve.observed & (leverage < _LARGEST_LEVERAGE)).astype(problem.dtype)
    leverage = jnp.minimum(leverage, _LARGEST_LEVERAGE)
    z = used * (curve.y - mean) * jnp.sqrt(curve.p / (noise * (1 - leverage)))
    clipped, one = jnp.clip(z, -_CLIP, _CLIP), curve.zeros() + 1
    outliers = jnp.minimum(2 * curve.n * ndtr(-_largest_spike(problem, z, mean, noise)), 1)
    worth = observations.efficiency
    changing = _changing_noise(problem, worth * clipped**2, worth * used)
    found = Checks(outliers, changing, _correlation(problem, clipped, used, leverage))
    # Constants and exact lines leave only rounding, far under the least noise that is assumed.
    exact = total(z**2) < 0.01 * total(used)
    found = Checks._make(jnp.where(exact, 1, p) for p in found)
    return found._replace(**dict.fromkeys(observations.explains(), one))
