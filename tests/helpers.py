"""Ways to keep the tests quick."""

import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np

import bassjax
from bassjax.backend import plan
from bassjax.backend.numpy.interpreter import interpret
from bassjax.configure import PLAIN, configure
from bassjax.fitting.curves import fit_curves

# Compiled, and the same bits every time. All batches share a lone curve's code.
ONE_BY_ONE = bassjax.Compute(chunk_size=1, threads=1)
AUTO = {"errors": "auto", "noise": "auto"}


def fit(t, y, *, numbers=None, **options):
    """Of the plain model unless told, without warnings, and interpreted, which is sooner done.

    `numbers` are the curves' places in a larger batch, as the command gives them.
    """
    options = PLAIN | options
    with patch.multiple(plan, _SMALL=1 << 25, _COMPILING=1 << 40, _MOST_SLOW_CALLS=1 << 20):
        if numbers is not None:
            return bassjax.Result(fit_curves(configure(options), t, y, np.asarray(numbers)))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=bassjax.ResidualWarning)
            warnings.filterwarnings("ignore", "No sound fit")
            return bassjax.fit(t, y, **options)


fit_by_default = partial(fit, **AUTO)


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
