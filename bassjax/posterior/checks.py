"""Tests on the residuals, cheap enough to run on every fit, and the warnings that follow."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from bassjax.model.curve import Nodes
from bassjax.model.problem import Problem
from bassjax.status import FitWarning, ResidualWarning, Status

_LARGEST_LEVERAGE = 0.75  # beyond it, the residual says little about the noise
_CLIP = 3.0  # so that outliers do not pass for the other two faults
_STRETCHES = 4
_FALSE_ALARMS = 0.003  # per test and call, however many curves there are
_SUSPECT, _COMMON_SHARE, _FEWEST_SUSPECTS = 0.003, 0.1, 5
_sum = partial(jnp.sum, axis=0)


class Checks(NamedTuple):
    """Approximate p-values, one per curve, erring towards silence. Small ones point to a fault.
    A fault that the model already allows for gets 1."""

    outliers: Any
    changing_noise: Any
    correlation: Any


def _largest_spike(problem: Problem, z: Nodes, mean: Nodes, noise: Array) -> Array:
    """An outlier stands clear of both its neighbours. A jump or a blunted peak does not."""
    curve = problem.curve
    y = jnp.where(curve.observed, curve.y, mean)
    before, after = jnp.concatenate([y[1:2], y[:-1]]), jnp.concatenate([y[1:], y[-2:-1]])
    margin = jnp.where(z > 0, y - jnp.maximum(before, after), jnp.minimum(before, after) - y)
    return jnp.max(jnp.minimum(jnp.abs(z), margin * jnp.sqrt(curve.p / noise) + 0.5), axis=0)


def _changing_noise(problem: Problem, squares: Nodes, used: Array) -> Array:
    """Bartlett's test on four stretches of equally many points."""
    stretch = jnp.floor((problem.curve.rank - 1) * _STRETCHES / problem.curve.n)
    counts, sums = (
        jnp.stack([_sum(jnp.where(stretch == k, x, 0)) for k in range(_STRETCHES)])
        for x in (used, squares)
    )
    pooled = (_sum(sums) + 1e-6) / (_sum(counts) + 1e-6)
    statistic = -_sum(counts * jnp.log((sums + pooled) / (counts + 1) / pooled))
    root = jnp.sqrt(jnp.maximum(statistic, 0))
    return 2 * ndtr(-root) + jnp.sqrt(2 / jnp.pi) * root * jnp.exp(-(root**2) / 2)  # χ² on 3


def _correlation(problem: Problem, z: Nodes, used: Array, leverage: Nodes) -> Array:
    """Neighbours' products, against the negative correlation that smoothing itself leaves."""
    pair = used[1:] * used[:-1] * (problem.curve.h[:-1] > 0)
    shared = jnp.minimum(leverage[1:], leverage[:-1])
    expected = -shared * jnp.maximum(1 - 4 * shared**2, 0) / (1 - shared)
    scale = (_sum(z**2) + 1e-6) / (_sum(used) + 1e-6)
    excess = _sum(pair * (z[1:] * z[:-1] / scale - expected))
    return ndtr(-excess / jnp.sqrt(_sum(pair) + 1))


def check_residuals(problem: Problem, mean: Nodes, variance: Nodes, noise: Array) -> Checks:
    mean, variance, noise = lax.stop_gradient((mean, variance, noise))
    curve, spec = lax.stop_gradient(problem.curve), problem.spec
    leverage = curve.p * variance / noise
    used = (curve.observed & (leverage < _LARGEST_LEVERAGE)).astype(problem.dtype)
    leverage = jnp.minimum(leverage, _LARGEST_LEVERAGE)
    z = used * (curve.y - mean) * jnp.sqrt(curve.p / (noise * (1 - leverage)))
    clipped, one = jnp.clip(z, -_CLIP, _CLIP), curve.zeros() + 1
    outliers = jnp.minimum(2 * curve.n * ndtr(-_largest_spike(problem, z, mean, noise)), 1)
    # Residuals are not quite independent, and heavy tails halve a variance estimate's precision.
    worth = 0.85 if spec.df is None else 0.5
    changing = _changing_noise(problem, worth * clipped**2, worth * used)
    return Checks(
        outliers if spec.df is None else one,
        one if spec.varying_noise else changing,
        _correlation(problem, clipped, used, leverage),
    )


_FAULTS = Checks(
    outliers=("outliers", 'errors="student" resists them'),
    changing_noise=("a noise level that changes along the curve", 'noise="varying" follows it'),
    correlation=(
        "serial correlation",
        "the fit may follow the noise and its bands be too narrow, so average neighbouring "
        'points, or fix the smoothness with model="oss" and lam',
    ),
)


def _which(flags: np.ndarray) -> str:
    if flags.size == 1:
        return "the curve"
    places = [str(p[0] if len(p) == 1 else tuple(p)) for p in np.argwhere(flags)[:4].tolist()]
    listed = ", ".join(places[:3]) + (", ..." if len(places) > 3 else "")
    return f"{flags.sum()} of {flags.size} curves ({listed})"


def flagged(p_values: np.ndarray) -> np.ndarray:
    """The curves worth a warning: extreme for a batch of this size, or suspect in large numbers."""
    suspect = p_values < _SUSPECT
    if suspect.sum() >= max(_FEWEST_SUSPECTS, _COMMON_SHARE * suspect.size):
        return suspect
    return p_values < _FALSE_ALARMS / max(p_values.size, 1)


def residual_faults(checks: Checks) -> list[tuple[np.ndarray, str, str]]:
    """For each fault that shows: which curves have it, its name and its remedy."""
    found = [
        (flagged(np.asarray(p)), name, remedy)
        for p, (name, remedy) in zip(checks, _FAULTS, strict=True)
    ]
    return [fault for fault in found if fault[0].any()]


def warn_about(status: np.ndarray, checks: Checks, stacklevel: int) -> None:
    """At most one warning for the statuses and one for the residuals."""
    codes = [Status(code) for code in np.unique(status) if code]
    if codes:
        text = "; ".join(f"{_which(status == code)}: {code.message}" for code in codes)
        warnings.warn(f"No sound fit for {text}. See result.status.", FitWarning, stacklevel)
    if faults := residual_faults(checks):
        text = " ".join(
            f"The residuals of {_which(flags)} show {name}: {remedy}."
            for flags, name, remedy in faults
        )
        warnings.warn(f"{text} See result.checks.", ResidualWarning, stacklevel)
