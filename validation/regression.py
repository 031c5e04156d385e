"""Curves with a known truth for covariates, monotone fits and quantiles. t runs from 0 to 1."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from validation.kinds import Shape, peak, with_memory

RISING: dict[str, Shape] = {
    "line": lambda t: t,
    "logistic": lambda t: special.expit(16 * (t - 0.5)),
    "steep dose response": lambda t: special.expit(60 * (t - 0.4)),
    "saturation": lambda t: 1 - np.exp(-9 * t),
    "flat, then rising": lambda t: (np.maximum(t - 0.6, 0) / 0.4) ** 2,
    "two stages": lambda t: (special.expit(40 * (t - 0.25)) + special.expit(25 * (t - 0.7))) / 2,
    "ramp between flats": lambda t: np.clip((t - 0.3) / 0.4, 0, 1),
    "child's height": lambda t: 0.8 * np.sqrt(t + 0.02) + 0.2 * special.expit(30 * (t - 0.7)),
    "constant": lambda t: 0 * t,
}
CENTRES: dict[str, Shape] = {
    "sine": lambda t: np.sin(2 * np.pi * t),
    "parabola": lambda t: 8 * (t - 0.4) ** 2,
    "narrow peak": lambda t: np.sin(4 * t - 2) + 2 * peak(t, 0.5, 0.03),
    "onset": lambda t: 2.5 * special.expit(50 * (t - 0.4)),
    "decay": lambda t: 3 * np.exp(-15 * t),
    "chirp": lambda t: 2.5 * np.sqrt(t * (1 - t)) * np.sin(2 * np.pi * 1.2 / (t + 0.2)),
    "two peaks": lambda t: 2 * peak(t, 0.25, 0.02) + 1.5 * peak(t, 0.65, 0.1),
}
# A distribution, and its scale along t.
NOISES = {
    "normal": (stats.norm(), lambda t: 0.3 + 0 * t),
    "widening": (stats.norm(), lambda t: 0.1 + 0.5 * t),
    "skewed": (stats.gamma(2, -2), lambda t: 0.2 + 0 * t),
    "skewed and changing": (stats.lognorm(0.6, -1), lambda t: 0.35 + 0.25 * np.cos(5 * t)),
    "heavy tails": (stats.t(3), lambda t: 0.2 + 0 * t),
}


class Simulated(NamedTuple):
    t: np.ndarray
    y: np.ndarray
    truth: np.ndarray


def rising(shape: str, n: int, noise_sd: float, curves: int, seed: int = 0) -> Simulated:
    t = np.linspace(0, 1, n)
    truth = RISING[shape](t)
    return Simulated(t, truth + np.random.default_rng(seed).normal(0, noise_sd, (curves, n)), truth)


def scattered(
    shape: str, noise: str, quantile: float, n: int, curves: int, seed: int = 0
) -> Simulated:
    """The truth is the quantile."""
    t, (errors, scale) = np.linspace(0, 1, n), NOISES[noise]
    centre, drawn = CENTRES[shape](t), errors.rvs((curves, n), random_state=seed)
    return Simulated(t, centre + scale(t) * drawn, centre + scale(t) * errors.ppf(quantile))


def covariate(
    trend: np.ndarray, correlation: float, memory: float, curves: int, rng: np.random.Generator
) -> np.ndarray:
    """Of sd 1. It follows the trend in part, and the rest has a memory of so many points."""
    white = rng.normal(size=(curves, len(trend)))
    own = with_memory(white, np.arange(len(trend)), memory) if memory else white
    return correlation * stats.zscore(trend) + np.sqrt(1 - correlation**2) * own
