"""Experiments with two groups of curves and a known difference, many times over."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import bassjax


class Experiments(NamedTuple):
    """The first axis of `y` is the experiment, and the second the curve."""

    t: np.ndarray
    y: np.ndarray
    group: np.ndarray  # for each curve of an experiment, as are the arrays in `design`
    design: dict[str, np.ndarray]
    options: dict[str, Any]  # of the fit
    height: float = 1  # by which `bump` is multiplied

    def fit(self) -> bassjax.Result:
        return bassjax.fit(self.t, self.y, **self.options)

    def compare(self, result: bassjax.Result, **options: Any) -> bassjax.Comparison:
        design = {name: x[None] for name, x in self.design.items()}
        within = np.arange(len(self.y))[:, None]
        return bassjax.compare(result, self.group[None], 0, within=within, **design, **options)


def without_borrowing() -> AbstractContextManager[Any]:
    """Many comparisons in one call then give what each would give alone."""
    return patch("bassjax.groups.statistics.FEWEST", np.inf)


def bump(t: np.ndarray, deriv: int = 0) -> np.ndarray:
    """The true difference, where there is one."""
    z = (t - 0.7) / 0.06
    return 0.4 * np.exp(-(z**2)) * (-2 * z / 0.06) ** deriv


def growth_experiments(
    count: int,
    sizes: tuple[int, int],
    seed: int,
    *,
    differ: bool = False,
    spreads: tuple[float, float] = (1, 1),
    structure: str = "",
    sampling: str = "even",
    errors: str = "gaussian",
    share: bool = False,
) -> Experiments:
    """`structure` may be "nested", "paired" or "batches", and `sampling` "ragged" or "sparse".
    A group's spread scales its noise too, so that its curves are smoothed differently."""
    rng, group, design = np.random.default_rng(seed), np.repeat([0, 1], sizes), {}
    replicate = np.concatenate([np.arange(n) for n in sizes]) + sizes[0] * group * (
        structure != "paired"
    )
    if structure == "nested":
        copies = 1 + replicate % 4
        group, replicate = np.repeat(group, copies), np.repeat(replicate, copies)
    if structure in ("nested", "paired"):
        design["replicate"] = replicate
    shape, spread = (count, len(group)), np.take(spreads, group)[:, None]
    t = np.linspace(0, 1, 40)
    if sampling != "even":
        t = np.sort(rng.uniform(size=(*shape, 40 if sampling == "ragged" else 8)))

    def curves(along: np.ndarray, scores: np.ndarray) -> np.ndarray:
        height, lag, tilt = (x[..., None] for x in scores)
        rise = 1 / (1 + np.exp((0.35 - along) / 0.05))
        return (
            0.12 * height * rise + 0.4 * lag * rise * (1 - rise) + 0.05 * tilt * np.cos(5 * along)
        )

    scores = rng.normal(size=(3, count, replicate.max() + 1))[..., replicate]
    scores += 0.4 * rng.normal(size=scores.shape)
    mean = 0.3 + 1 / (1 + np.exp((0.35 - t) / 0.05)) + differ * group[:, None] * bump(t)
    truth = mean + spread * curves(t, scores)
    if structure == "batches":
        # Most of the control is in the first batch, and most of the other group in the second.
        design["adjust"] = batch = (np.arange(len(group)) % 3 == 0) ^ group.astype(bool)
        truth = truth + 3 * curves(t, rng.normal(size=(3, count, 2))[..., batch * 1])
    y = truth + 0.1 * spread * rng.normal(size=truth.shape)
    if (height := 5 if errors == "poisson" else 1) > 1:
        y = rng.poisson(height * np.maximum(truth, 0))
    if sampling == "ragged":
        y = np.where(t < rng.uniform(0.7, 1.6, (*shape, 1)), y, np.nan)
    return Experiments(t, y, group, design, {"errors": errors, "share": share}, height)


def screen(genes: int, replicates: int, seed: int) -> tuple[Experiments, np.ndarray]:
    """Short, noisy courses of genes, each with its own spread. Also returns which differ."""
    rng, t, group = (
        np.random.default_rng(seed),
        np.linspace(0, 1, 10),
        np.repeat([0, 1], replicates),
    )

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((genes, *shape))

    differs, size = np.arange(genes) % 5 == 0, 0.25 * np.exp(0.3 * normal(1, 1))
    effect = np.exp(-(((t - rng.uniform(size=(genes, 1, 1))) / 0.25) ** 2))
    y = normal(1, 1) * np.exp(-(((t - 0.3) / 0.2) ** 2)) + normal(1, 1) * t
    y = y + differs[:, None, None] * group[:, None] * effect
    y += size * (normal(len(group), 1) + normal(len(group), 1) * (t - 0.5)) / 2
    return Experiments(t, y + size * normal(len(group), len(t)), group, {}, {}), differs


def observed_unlike(count: int, seed: int) -> dict[str, Experiments]:
    """Two groups of six whose curves are alike, and which differ only in how they were observed."""
    rng, group = np.random.default_rng(seed), np.repeat([0, 1], 6)
    hours, second = np.arange(25.0), group[:, None] > 0

    def normal(points: int = 1) -> np.ndarray:
        return rng.normal(size=(count, len(group), points))

    def drug(t: np.ndarray) -> np.ndarray:
        y = 1.4 * (1 + normal() / 10) * (np.exp(-0.15 * t) - np.exp(-1.5 * (1 + normal() / 10) * t))
        y = y * (1 + 0.05 * normal(25)) + 0.005 * normal(25)
        return np.where(second & (hours % 3 > 0), np.nan, y)

    late = hours + second * (hours > 0) * 0.05 * normal(25)
    exposure = np.broadcast_to(np.where(second, 10.0, 1), late.shape)
    counts = rng.poisson(exposure * 30 * np.exp(normal() / 10 - ((hours - 10) / 3) ** 2))
    noisy = np.tanh(hours / 4 - 3) * (1 + normal() / 30) + np.where(second, 0.1, 0.02) * normal(25)
    return {
        name: Experiments(t, y, group, {}, options)
        for name, t, y, options in [
            ("hourly and 3-hourly", hours, drug(hours), {}),
            ("hourly and about 3-hourly", late, drug(late), {}),
            (
                "counts near 0, exposures 1 and 10",
                hours,
                counts,
                {"errors": "poisson", "exposure": exposure},
            ),
            ("one with five times the noise", hours, noisy, {}),
        ]
    }
