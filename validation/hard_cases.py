"""Ordinary curves that are easy to get silently wrong, made up after public reports."""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    t: np.ndarray
    truth: np.ndarray
    y: np.ndarray
    fault: str | None = None  # the warning that it needs
    yerr: float | None = None


def hard_cases(count: int, seed: int) -> dict[str, Case]:
    rng = np.random.default_rng(seed)

    def case(t: np.ndarray, truth: np.ndarray, sd: float, fault: str | None = None) -> Case:
        return Case(t, truth, truth + sd * rng.normal(size=(count, len(t))), fault)

    hours = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    doses, steps = np.repeat(np.logspace(-10, -3, 8), 3), np.arange(128.0)
    t, cycle = steps / 127, np.sin(2 * np.pi * steps / 7)
    wave, once = case(t, np.sin(6 * t), 0.1), case(steps[:64], np.sin(steps[:64] / 8), 0.2)
    wet, shape = 0.25 + 0.2 * wave.truth, wave.y.shape
    coded = np.where(rng.uniform(size=shape) < 0.03 + (steps == 40), -99.99, wave.y)
    return {
        "drug profile": case(hours, 10 * (np.exp(-0.2 * hours) - np.exp(-1.5 * hours)), 0.3),
        "tenfold doses": case(doses, 100 / (1 + doses / 1e-7), 4),
        "seven samples a cycle": case(steps, cycle, 0.1),
        "the same, nearly noise-free": case(steps, cycle, 1e-4, "interpolation"),
        "every row twice": Case(*(np.repeat(x, 2, axis=-1) for x in once[:3]), "repeated_rows"),
        "yerr a third of the truth": case(t, wave.truth, 0.2, "wrong_yerr")._replace(yerr=0.2 / 3),
        "outlier in the last reading": wave._replace(y=wave.y + 2 * (t == 1), fault="lone_end"),
        "-99.99 for missing": wave._replace(y=coded, fault="missing_code"),
        "mostly zeros": Case(
            t, 8 * wet, (rng.uniform(size=shape) < wet) * rng.exponential(8, shape)
        ),
        "constant": case(t, 0 * t + 0.086, 0),
    }


def with_gaps(count: int, seed: int) -> Case:
    """Random peaks, with 15% of the range unobserved."""
    t, rng = np.linspace(0, 1, 200), np.random.default_rng(seed)

    def draw(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (count, 1))

    truth = sum(
        draw(0.5, 1) * np.exp(-(((t - draw(0, 1)) / draw(0.02, 0.08)) ** 2)) for _ in range(4)
    )
    start, y = draw(0.1, 0.75), truth + 0.03 * rng.normal(size=truth.shape)
    return Case(t, truth, np.where((t > start) & (t < start + 0.15), np.nan, y))


def interval_score(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of a 95% band: its width, and a penalty for missing. Lower is better."""
    return upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))
