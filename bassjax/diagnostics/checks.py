"""Tests on the residuals, cheap enough to run on every fit."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bassjax.backend.loops.fusing import fuse
from bassjax.linalg.sums import largest, totals, totals_of
from bassjax.model.core.curve import Curve, Points
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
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


def _spikes(curve: Curve, z: Points, mean: Points, noise: Array) -> Points:
    """An outlier stands clear of both its neighbours. A jump or a blunted peak does not."""
    y = jnp.where(curve.observed, curve.y, mean)
    before, after = jnp.concatenate([y[1:2], y[:-1]]), jnp.concatenate([y[1:], y[-2:-1]])
    margin = jnp.where(z > 0, y - jnp.maximum(before, after), jnp.minimum(before, after) - y)
    return jnp.minimum(jnp.abs(z), margin * jnp.sqrt(curve.p / noise) + 0.5)


def _changing_noise(problem: Problem, squares: Points, used: Array) -> Array:
    """The root of Bartlett's statistic, on four stretches of equally many points."""
    stretch = jnp.floor((problem.curve.rank - 1) * _STRETCHES / problem.curve.n)

    def by_stretch(stretch: Array, *both: Array) -> list[Array]:
        return [jnp.where(stretch == k, x, 0) for x in both for k in range(_STRETCHES)]

    both = totals_of(by_stretch, stretch, used, squares, schedule=problem.schedule)
    counts, sums = jnp.split(both, 2)
    pooled = (sum(sums) + 1e-6) / (sum(counts) + 1e-6)
    statistic = -sum(counts * jnp.log((sums + pooled) / (counts + 1) / pooled))
    return jnp.sqrt(jnp.maximum(statistic, 0))


def _correlation(problem: Problem, z: Points, used: Array, leverage: Points, scale: Array) -> Array:
    """A z score of neighbours' products, against the negative correlation that smoothing leaves."""
    pair = used[1:] * used[:-1] * (problem.curve.h[:-1] > 0)
    shared = jnp.minimum(leverage[1:], leverage[:-1])
    # Replicates share that among themselves.
    h = problem.curve.h
    single = (jnp.concatenate([h[:1], h[:-2]]) > 0) & (h[1:] > 0)
    expected = -shared * single * jnp.maximum(1 - 4 * shared**2, 0) / (1 - shared)
    if problem.spec.seasons:  # whose leverage takes from all frequencies, and not the low ones
        expected = jnp.zeros_like(expected)
    products, expected, pairs = totals(pair * z[1:] * z[:-1], pair * expected, pair)
    return (products / scale - expected) / jnp.sqrt(pairs + 1)


def check_residuals(
    problem: Problem, mixture: Mixture, mean: Points, variance: Points, noise: Array
) -> Checks:
    mean, variance, noise = lax.stop_gradient((mean, variance, noise))
    curve, working = problem.curve, problem.likelihood.working(mixture.mean_hyper(problem).latent)
    if working is not None:
        curve = curve._replace(y=working.y, p=curve.p * working.factor)
    curve = lax.stop_gradient(curve)
    leverage = curve.p * variance / noise
    used = (curve.observed & (leverage < _LARGEST_LEVERAGE)).astype(problem.dtype)
    if (ties := problem.likelihood.ties) is not None:
        # Where the fit is held at a limit, the ties were spread to one side of it.
        used *= (ties.limits[0] < mean) & (mean < ties.limits[1])
    leverage = jnp.minimum(leverage, _LARGEST_LEVERAGE)
    z = used * (curve.y - mean) * jnp.sqrt(curve.p / (noise * (1 - leverage)))
    z, used, leverage = fuse((z, used, leverage))
    clipped, one = jnp.clip(z, -_CLIP, _CLIP), curve.zeros() + 1
    count, squares, clipped_squares = totals(used, z**2, clipped**2)
    worth, scale = problem.noise.tails.efficiency, (clipped_squares + 1e-6) / (count + 1e-6)
    root = _changing_noise(problem, worth * clipped**2, worth * used)
    spike = largest(_spikes(curve, z, mean, noise), problem.schedule)
    scores = jnp.stack([spike, root, _correlation(problem, clipped, used, leverage, scale)])
    tails = lax.erfc(scores / math.sqrt(2))  # both sides of a normal
    changing = tails[1] + math.sqrt(2 / math.pi) * root * jnp.exp(-(root**2) / 2)  # χ² on 3
    checks = Checks(jnp.minimum(curve.n * tails[0], 1), changing, tails[2] / 2)
    # Constants and exact lines leave only rounding, far under the least noise that is assumed.
    exact = squares < 0.01 * count
    checks = Checks._make(jnp.where(exact, 1, p) for p in checks)
    return checks._replace(**dict.fromkeys(set(Checks._fields) - problem.model.checks, one))
