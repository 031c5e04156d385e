"""Curves with a known truth for counts, correlated noise, jumps, cycles and seasons."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bassjax.datasets import simulate

Shape = Callable[[np.ndarray], np.ndarray]


def peak(t: np.ndarray, place: float, width: float) -> np.ndarray:
    return np.exp(-(((t - place) / width) ** 2) / 2)


# On a link's scale, for t from 0 to 1.
LINEAR: dict[str, Shape] = {
    "wave": lambda t: np.sin(3 * np.pi * t),
    "epidemic": lambda t: np.log(0.02 + peak(t, 0.3, 0.05) + 0.5 * peak(t, 0.7, 0.1)),
    "outbreak": lambda t: 2.5 * peak(t, 0.6, 0.03) - t,
    "onset": lambda t: 3 * special.expit(25 * (t - 0.4)),
    "decline": lambda t: -3 * t**0.7,
    "chirp": lambda t: 1.2 * np.sin(2 * np.pi * 1.25 / (t + 0.25)) * np.sqrt(t + 0.1),
}
# For a phase from 0 to 1.
CYCLES: dict[str, Shape] = {
    "sine": lambda x: np.sin(2 * np.pi * x),
    "two harmonics": lambda x: np.sin(2 * np.pi * x + 1) + 0.5 * np.cos(4 * np.pi * x),
    "green season": lambda x: 2 * special.expit(6 * np.sin(2 * np.pi * x - 1) + 1),
    "pulsator": lambda x: np.sin(2 * np.pi * x + 0.9 * np.sin(2 * np.pi * x)),
    "eclipse at the seam": lambda x: -2 * np.exp(25 * (np.cos(2 * np.pi * x) - 1)),
}
TRENDS: dict[str, Shape] = {
    "line": lambda t: 2 * t,
    "turn": lambda t: 2 * special.expit(20 * (t - 0.6)),
    "hump": lambda t: 1.5 * np.sin(4 * t),
}


def counts(
    shape: str, errors: str, mean: float, curves: int, n: int = 150, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """t, y and the truth. For binomial counts, `mean` is the number of trials."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    linear = LINEAR[shape](t)
    if errors == "binomial":
        truth = special.expit(1.3 * (linear - np.median(linear)) - 0.5)
        return t, rng.binomial(int(mean), truth, (curves, n)).astype(float), truth
    truth = mean * np.exp(linear) / np.exp(linear).mean()
    scatter = rng.gamma(5, 1 / 5, (curves, n)) if errors == "negative_binomial" else 1
    return t, rng.poisson(truth * scatter, (curves, n)).astype(float), truth


def with_memory(white: np.ndarray, t: np.ndarray, time_scale: float) -> np.ndarray:
    """An Ornstein-Uhlenbeck process of the same variance, for sorted t."""
    noise, decay = white.copy(), np.exp(-np.diff(t) / time_scale)
    for i in range(1, white.shape[-1]):
        kept = decay[..., i - 1]
        noise[..., i] = kept * noise[..., i - 1] + np.sqrt(1 - kept**2) * white[..., i]
    return noise


def correlated(
    name: str, rho: float, curves: int, seed: int = 0, **design: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One of `bassjax.datasets`' curves, with a correlation of `rho` across the mean gap."""
    t, y, truth = simulate(name, curves, seed=seed, **design)
    time_scale = -1 / (t.shape[-1] - 1) / np.log(rho + 1e-300)
    return t, truth + with_memory(y - truth, t, time_scale), truth


def repeating(
    cycle: str, trend: str | None, noise_sd: float, curves: int, n: int = 200, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At random times in eight periods of length 1."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 8, n))
    truth = CYCLES[cycle](t - t[0]) + (TRENDS[trend](t / 8) if trend else 0)
    return t, truth + rng.normal(0, noise_sd, (curves, n)), truth
