"""Ways to keep the tests quick."""

import jax
import numpy as np

import bassjax
from bassjax.configure import configure
from bassjax.fitting import fit_curves
from bassjax.runtime.interpreter import interpret
from validation.references import padded

# Compiled, and the same bits every time. All batches share a lone curve's code.
ONE_BY_ONE = bassjax.Compute(chunk_size=1, threads=1)


def fit(t, y, *, numbers=None, **options):
    """Without warnings."""
    return bassjax.Result(fit_curves(configure(options), t, y, numbers))


def fit_many(t, y, **options):
    """Thousands of curves, padded to a few widths, so that they share a few compiled kernels."""
    n = y.shape[-1]
    t, y = (padded(np.broadcast_to(x, y.shape), 32 if n <= 32 else 128) for x in (t, y))
    return fit(t, y, compute=bassjax.Compute(chunk_size=64), **options)


def in_numpy(function, *arguments):
    """A JAX function's result, without the seconds of compiling it or each of its operations."""
    arguments = jax.tree.map(np.asarray, arguments)
    return interpret(function, *arguments)(*arguments)


def noisy_curve(n=100, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(size=n))
    return t, np.sin(6 * t) + 2 * np.exp(-200 * (t - 0.6) ** 2) + 0.2 * rng.normal(size=n)


def covers(band, truth):
    return (band[0] <= truth) & (truth <= band[1])


def median_mse(result, truth):
    return np.median(np.mean((result.mean - truth) ** 2, axis=-1))
