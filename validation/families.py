"""Batches of related curves with a known truth, and ways to hide points of real ones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Family(NamedTuple):
    t: np.ndarray
    truth: np.ndarray
    noise_sd: float
    share_seen: float = 1.0

    def observed(self, seed: int) -> np.ndarray:
        rng, shape = np.random.default_rng(seed), self.truth.shape
        rank = rng.uniform(size=shape).argsort(axis=1).argsort(axis=1)
        y = self.truth + self.noise_sd * rng.normal(size=shape)
        return np.where(rank < round(self.share_seen * shape[1]), y, np.nan)

    def with_features(self, seed: int) -> tuple["Family", np.ndarray]:
        """3% of the curves get a narrow bump of 12 noise sds, each in a place of its own."""
        odd, along = np.arange(len(self.truth)) % 32 == 5, (self.t - self.t[0]) / np.ptp(self.t)
        place = np.random.default_rng(seed).uniform(0.1, 0.9, (len(odd), 1))
        bumps = 12 * self.noise_sd * np.exp(-(((along - place) / 0.03) ** 2))
        return self._replace(truth=self.truth + odd[:, None] * bumps), odd


def families(count: int, seed: int) -> dict[str, Family]:
    rng = np.random.default_rng(seed)

    def z(sd: float = 1) -> np.ndarray:
        return sd * rng.standard_normal((count, 1))

    t = np.linspace(0, 24, 97)
    growth = np.exp(z(0.25)) / (1 + np.exp(-(t - 9 - z(1.5)) * np.exp(z(0.2))))
    made = {f"growth, {n} points": Family(t, growth, 0.04, n / 97) for n in (97, 12, 6)}
    t = np.linspace(0, 1, 300)
    lines = [(1, 0.2, 0.008), (0.5, 0.5, 0.005), (0.3, 0.56, 0.01), (0.7, 0.8, 0.03)]
    peaks = (np.exp(z(0.5)) * a / (1 + ((t - c - z(0.001)) / w) ** 2) for a, c, w in lines)
    made["spectra"] = Family(t, z(0.2) * t + sum(peaks), 0.12)
    t = np.linspace(0, 365, 23)
    green = 1 / (1 + np.exp((110 + z(12) - t) / 9)) - 1 / (1 + np.exp((280 + z(12) - t) / 14))
    made["vegetation"] = Family(t, 0.2 + z(0.04) + 0.5 * np.exp(z(0.15)) * green, 0.06, 0.7)
    t = np.linspace(0, 1, 10)
    pulse = np.exp(-(((t - 0.3) / 0.2) ** 2))
    made["genes"] = Family(t, z() * pulse + z() * t + z(0.5) * np.sin(5 * t), 0.3)
    t = np.linspace(0, 1, 97)
    bumps = (
        z() * np.exp(-(((t - rng.uniform(size=(count, 1))) / (0.05 * np.exp(z(0.7)))) ** 2))
        for _ in range(3)
    )
    return made | {"unrelated": Family(t, sum(bumps), 0.15)}


def ways_to_hide(y: np.ndarray, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """For curves on one grid, with NaN where they were not observed."""
    rng, seen, n = np.random.default_rng(seed), ~np.isnan(y), y.shape[1]
    count = seen.sum(axis=1, keepdims=True)
    rank = np.where(seen, rng.uniform(size=y.shape), 2).argsort(axis=1).argsort(axis=1)
    if np.median(count) < 12:
        yield "one point", (rank == 0) & (count > 4)
        return
    after_start = np.arange(n) - rng.integers(0, n - n // 4 + 1, (len(y), 1))
    yield "a fifth", rank < count // 5
    yield "a quarter, in one stretch", seen & (after_start >= 0) & (after_start < n // 4)
    yield "all but 8 points", seen & (rank >= 8)
