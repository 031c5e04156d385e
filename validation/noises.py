"""Shapes under each kind of noise that the default chooses among, with the option for each."""

from typing import Any

import numpy as np
from scipy import signal

from bassjax.datasets import simulate

RIGHT: dict[str, dict[str, Any]] = {
    name: {"errors": errors, "noise": noise}
    for name, errors, noise in [
        ("clean", "gaussian", "constant"),
        ("3% outliers", "student", "constant"),
        ("t on 3 df", "student", "constant"),
        ("grows tenfold", "gaussian", "varying"),
        *((f"AR({rho})", "gaussian", "correlated") for rho in (0.3, 0.6, 0.8)),
    ]
}

PEAK_CENTRES, PEAK_SDS = np.array([60, 150, 240, 330, 440, 540]), np.array([3, 14, 5, 10, 16, 4])


def six_peaks(height: float) -> tuple[np.ndarray, np.ndarray]:
    """The times, and Gaussian peaks on a level line."""
    t = np.arange(600.0)
    return t, height * np.exp(-(((t[:, None] - PEAK_CENTRES) / PEAK_SDS) ** 2) / 2).sum(axis=1)


def shapes(n: int) -> dict[str, tuple[np.ndarray, float]]:
    """On an even grid from 0 to 1, each with its noise's sd."""
    t = np.linspace(0, 1, n)
    known = {"example1": 0.9, "example2": 0.3, "example3": 0.1, "growth": 0.04, "sine": 0.25}
    return {name: (simulate(name, n=n).truth[0], sd) for name, sd in known.items()} | {
        "decay": (np.exp(-t / 0.15), 0.04),
        "pulse": (np.exp(-np.maximum(t - 0.3, 0) / 0.2) * (1 + np.tanh(30 * (t - 0.3))), 0.08),
        "two peaks": (np.exp(-(((t - 0.3) / 0.05) ** 2)) + 1 / (1 + ((t - 0.7) / 0.08) ** 2), 0.08),
        "bend": (t + t**2, 0.2),
    }


def noise(name: str, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Of about sd 1, but for the outliers."""
    z = rng.normal(size=shape)
    if name == "3% outliers":
        return z + (rng.random(shape) < 0.03) * rng.uniform(5, 15, shape) * rng.choice(
            [-1, 1], shape
        )
    if name == "t on 3 df":
        return rng.standard_t(3, shape) / np.sqrt(2)
    if name == "grows tenfold":
        sd = np.geomspace(1, 10, shape[1])
        return z * sd / np.sqrt(np.mean(sd**2))
    if name.startswith("AR"):
        rho = float(name[3:-1])
        z[:, 1:] *= np.sqrt(1 - rho**2)
        return signal.lfilter([1], [1, -rho], z)
    return z
