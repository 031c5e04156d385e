"""Sound curves of a few points, under each option, on which no warning is due."""

from collections.abc import Iterator
from typing import Any

import numpy as np

LENGTHS = (5, 7, 9, 12)
Case = tuple[str, np.ndarray, np.ndarray, dict[str, Any]]


def short_curves(count: int, seed: int) -> Iterator[Case]:
    """Each batch is shaped (lengths, count, points). Half are dose curves, and half are level."""
    rng, t = np.random.default_rng(seed), np.full((len(LENGTHS), 1, max(LENGTHS)), np.nan)
    for row, n in zip(t, LENGTHS, strict=True):
        row[0, :n] = np.linspace(-3, 0, n)
    middle = np.where(np.arange(count) % 2, rng.uniform(-2.5, -0.5, count), 9)[:, None]
    share = 0.05 + 0.9 / (1 + 10 ** (np.nan_to_num(t) - middle))
    y, x = 1 + share + rng.normal(0, 0.08, share.shape), rng.normal(size=share.shape)
    cases: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "No option": (y, {}),
        "shape": (y, {"shape": "decreasing"}),
        "yerr": (y, {"yerr": 0.08}),
        "student": (y, {"errors": "student"}),
        "varying": (y, {"noise": "varying"}),
        "correlated": (y, {"noise": "correlated"}),
        "log link": (y, {"link": "log"}),
        "jumps": (y, {"jumps": True}),
        "share": (y, {"share": True}),
        "covariates": (y + x / 5, {"covariates": {"x": x}}),
        "poisson": (rng.poisson(30 * share), {"errors": "poisson"}),
        "negative binomial": (rng.poisson(30 * share), {"errors": "negative_binomial"}),
        "binomial": (rng.binomial(20, share), {"errors": "binomial", "trials": 20}),
    }
    for name, (values, options) in cases.items():
        yield name, np.broadcast_to(t, y.shape), values, options
