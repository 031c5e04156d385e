"""An atlas of ordinary curves: random shapes × sampling designs × lengths × signal-to-noise.

A cell is one shape at one set of times and one noise level, with many draws of the noise. A shape's
finest detail is at least about one mean gap wide: below that, no method can tell it from noise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

LENGTHS = (6, 8, 12, 20, 50, 200, 1000)
RATIOS = (2, 3, 10, 30, 100, 1000)  # the signal's sd over the noise's
ORDINARY = (3, 100)  # the ratios that most users have


def _width(rng: Generator, finest: float, low: float, high: float) -> float:
    return float(np.hypot(np.exp(rng.uniform(np.log(low), np.log(high))), finest))


def _peaks(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    def peak() -> np.ndarray:
        z = (x - rng.uniform(0.1, 0.9)) / _width(rng, finest, 0.02, 0.12)
        return rng.uniform(0.4, 1) * np.exp(-(z**2) / 2)

    return sum(peak() for _ in range(rng.integers(1, 4)))


def _spectrum(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    def line() -> np.ndarray:
        z = (x - rng.uniform(0.1, 0.9)) / _width(rng, finest, 0.01, 0.06)
        return rng.uniform(0.3, 1) / (1 + z**2)

    return rng.normal(0, 0.3) * x + sum(line() for _ in range(rng.integers(1, 4)))


def _growth(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    def rise() -> np.ndarray:
        return 1 + np.tanh((x - rng.uniform(0.2, 0.8)) / _width(rng, finest, 0.02, 0.2))

    return rise() + rng.choice([0, 0, 0.5, -0.7]) * rise()


def _decay(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    fast = _width(rng, finest, 0.01, 0.15)
    return np.exp(-x / fast) + rng.uniform(0, 0.5) * np.exp(-x / rng.uniform(0.3, 1))


def _pulse(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    """A dose or a flare: a quick rise, at once or after a lag, and a slow fall."""
    since = np.maximum(x - rng.choice([0, 1]) * rng.uniform(0.1, 0.5), 0)
    rise = _width(rng, finest, 0.01, 0.08)
    return np.exp(-since / (rise * rng.uniform(2, 8))) - np.exp(-since / rise)


def _wave(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    """Steady, damped or slowing."""
    damping, slowing = rng.uniform(0, 5, 2) * rng.choice([0, 1], 2)
    phase = x / (1 + slowing * x) / _width(rng, finest, 0.02, 0.15)
    return np.exp(-damping * x) * np.sin(phase + rng.uniform(0, 2 * np.pi))


def _drift(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    """Nearly a draw of a Gaussian process, equally smooth everywhere."""
    frequencies = rng.normal(size=20) / _width(rng, 1.5 * finest, 0.05, 0.3)
    return np.cos(x[:, None] * frequencies + rng.uniform(0, 2 * np.pi, 20)).sum(axis=1)


def _trend(rng: Generator, x: np.ndarray, finest: float) -> np.ndarray:
    """A line, a gentle bend or a broken stick."""
    bend, stick = [(0, 0), (1, 0), (0, 1)][rng.integers(3)] * rng.normal(0, 1.5, 2)
    return x + bend * x**2 + stick * np.abs(x - rng.uniform(0.3, 0.7))


Shape = Callable[[Generator, np.ndarray, float], np.ndarray]
SHAPES: dict[str, Shape] = {
    "peaks": _peaks,
    "spectrum": _spectrum,
    "growth": _growth,
    "decay": _decay,
    "pulse": _pulse,
    "wave": _wave,
    "drift": _drift,
    "trend": _trend,
}
DESIGNS = ("even", "random", "geometric", "replicated", "clustered", "gappy")


def _design(name: str, rng: Generator, n: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The times, the same on the shape's own axis, and how many places they stand at."""
    t, places = np.linspace(0, 1, n), n
    if name == "random":
        t = np.sort(rng.uniform(size=n))
    elif name == "geometric":
        # Mostly the curve changes fastest where it is sampled most densely, but not always.
        even, growth = t, rng.uniform(2, min(1.2 * n, 12))
        t = np.expm1(growth * even) / np.expm1(growth)
        if rng.uniform() < 0.7:
            return t, even, n
        places = round(np.clip(n / growth, 4, n))
    elif name == "replicated":
        places = max(n // rng.integers(2, 5), 4)
        t = np.arange(n) * places // n / (places - 1)
    elif name == "clustered":
        places = max(n // rng.integers(3, 9), 4)
        centres = np.arange(places) + rng.uniform(-0.3, 0.3, places)
        spread = 10 ** rng.uniform(-3, -0.8)
        t = np.sort(centres[np.arange(n) * places // n] + spread * rng.normal(size=n))
    elif name == "gappy":
        t = t + sum(rng.uniform(0.1, 0.3) * (t > rng.uniform(0.15, 0.85)) for _ in range(2))
        places = round(n * t[-1])
    t = (t - t[0]) / np.ptp(t)
    return t, t, min(places, n)


class Cell(NamedTuple):
    shape: str
    design: str
    ratio: int


class Page(NamedTuple):
    """All cells of one length. The arrays are shaped (cells, replicates, n)."""

    cells: list[Cell]
    t: np.ndarray
    truth: np.ndarray
    y: np.ndarray


def page(
    n: int, seed: int, shapes_per_kind: int, replicates: int, ratios: Sequence[int] = RATIOS
) -> Page:
    cells, times, truths = [], [], []
    for kind, (name, shape) in enumerate(SHAPES.items()):
        for i, (d, design) in ((i, d) for i in range(shapes_per_kind) for d in enumerate(DESIGNS)):
            t, x, places = _design(design, np.random.default_rng([seed, n, kind, i, d]), n)
            truth = shape(np.random.default_rng([seed, kind, i]), x, 1 / places)
            cells += [Cell(name, design, ratio) for ratio in ratios]
            times += [t] * len(ratios)
            truths += [truth / truth.std()] * len(ratios)
    size = (len(cells), replicates, n)
    t, truth = (np.broadcast_to(np.array(x)[:, None], size) for x in (times, truths))
    noise_sd = 1 / np.array([cell.ratio for cell in cells])[:, None, None]
    return Page(
        cells, t, truth, truth + noise_sd * np.random.default_rng([seed, n]).normal(size=size)
    )


def errors(one: Page, mean: np.ndarray) -> np.ndarray:
    """Each cell's mean squared error."""
    return np.mean((mean - one.truth) ** 2, axis=(1, 2))


def coverage(one: Page, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.mean((lower <= one.truth) & (one.truth <= upper), axis=(1, 2))


def is_ordinary(one: Page) -> np.ndarray:
    return np.array([ORDINARY[0] <= cell.ratio <= ORDINARY[1] for cell in one.cells])
