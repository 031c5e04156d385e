"""The numbers that go in a paper: features in windows, lags, peaks, and seasons that come late."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import signal, special

import bassjax
from bassjax.configure import PLAIN, configure
from bassjax.fitting.curves import fit_curves
from benchmarks.common import CONFIG, announce, inside, seconds, table
from validation import noises

SEED, CURVES = CONFIG["answers"]["seed"], CONFIG["answers"]["replicates"]
T, YEAR, YEARS = np.arange(600.0), 365.25, 12
CENTRES, SDS = noises.PEAK_CENTRES, noises.PEAK_SDS


def _held(found: Mapping[str, Any], truth: Mapping[str, Any]) -> list[float]:
    return [inside((found[f"{k}_lower"], found[f"{k}_upper"]), x).mean() for k, x in truth.items()]


def _cost_over(call: Any, other: Any) -> float:
    """They take turns, since a machine's speed drifts. The first turn compiles."""
    return float(np.median([seconds(call) / seconds(other) for _ in range(6)][1:]))


def _hits(curve: np.ndarray, t: np.ndarray, height: float) -> list[float]:
    """The share of the true peaks that is found, and the false ones in a curve."""
    row, peak = np.nonzero(np.abs(t[:, None] - CENTRES) < np.maximum(SDS, 4) * (height > 0))
    hits = len(set(zip(curve[row], peak, strict=True)))
    return [hits / CURVES / len(CENTRES), (len(t) - hits) / CURVES]


def peak_rows() -> Iterator[list[Any]]:
    """Six Gaussian peaks on a level line."""
    rng = np.random.default_rng(SEED)
    cases = [("clean", x) for x in (0, 3, 5, 20, 1000)] + [
        (noise, x) for noise in ("AR(0.3)", "AR(0.6)") for x in (0, 3, 5, 8)
    ]
    cases += [("AR(0.8)", 0)]
    for noise, height in cases:
        y = noises.six_peaks(height)[1] + noises.noise(noise, (CURVES, len(T)), rng)
        found = bassjax.fit(T, y).peaks()
        theirs = [signal.find_peaks(x, prominence=2.5)[0] for x in signal.savgol_filter(y, 11, 2)]
        curve = np.repeat(np.arange(CURVES), [len(x) for x in theirs])
        k = np.abs(found["t"][:, None] - CENTRES).argmin(axis=1)
        truth = {"t": CENTRES[k], "height": height, "prominence": height}
        truth |= {
            "width": np.sqrt(8 * np.log(2)) * SDS[k],
            "area": height * SDS[k] * np.sqrt(2 * np.pi),
        }
        held = _held(found, truth) if height else [""] * len(truth)
        ours = _hits(found["curve"], found["t"], height)
        yield [noise, height, *ours, *_hits(curve, np.concatenate(theirs), height), *held]


def growth_rows() -> Iterator[list[Any]]:
    """A Gompertz curve, whose lag is one of its parameters, as it is and on the log scale."""
    rng, t = np.random.default_rng(SEED), np.linspace(0, 48, 97)
    lag = rng.uniform(8, 14, (4 * CURVES, 1))
    rise = np.exp(-np.exp(0.1 * np.e * (lag - t) + 1))
    truth = {"onset_t": lag[:, 0], "crossing_t": lag[:, 0] + (1 - np.log(np.log(2))) / (0.1 * np.e)}
    for name, curve, sd, options in (
        ("Noise of 1%", rise, 0.01, {}),
        ("Noise of 5%", rise, 0.05, {}),
        ("Increasing, 5%", rise, 0.05, {"shape": "increasing"}),
        ("The log, from 10 noise sds", 0.02 * np.exp(3 * rise), 0.002, {"link": "log"}),
    ):
        result = bassjax.fit(t, curve + rng.normal(0, sd, curve.shape), **options)
        yield [name, *_held(result.features(crossing="50%", scale="link"), truth)]


def _green(start: np.ndarray, end: np.ndarray, day: np.ndarray) -> np.ndarray:
    return 0.15 + 0.45 * (special.expit((day - start) / 10) - special.expit((day - end) / 14))


def season_rows() -> Iterator[list[Any]]:
    """A vegetation index every 16 days. The cost is over that of a season with no delay."""
    rng, t = np.random.default_rng(SEED), np.arange(0, YEAR * YEARS + 16, 16)
    year, day = np.minimum(t // YEAR, YEARS - 1).astype(int), t % YEAR
    setup = configure({"season": YEAR} | PLAIN)
    rigid = setup._replace(spec=replace(setup.spec, season_delay=False))
    for spread in (8, 0):
        start, end = rng.normal([[[130]], [[280]]], spread, (2, CURVES, YEARS))
        truth = _green(start[:, year], end[:, year], day)
        y = truth + rng.normal(0, 0.04, truth.shape)
        for name, fit in {
            "A season with no delay": lambda y: bassjax.Result(fit_curves(rigid, t, y)),
            "`season`": partial(bassjax.fit, t, season=YEAR, **PLAIN),
            "No option": partial(bassjax.fit, t, **PLAIN),
        }.items():
            result = fit(y)
            found = result.features(crossing="50%", every=YEAR, t_range=(0, YEAR * YEARS))
            found = {k: x - YEAR * np.arange(YEARS) for k, x in found.items()}
            spring = inside(result.band(), truth)[:, np.abs(day - 130) < 10].mean()
            errors = np.mean((result.mean - truth) ** 2), np.std(found["crossing_t"] - start)
            held = _held(found, {"crossing_t": start, "last_crossing_t": end})
            cost: float | str = ""
            if spread and name == "`season`":
                many = np.tile(y, (8, 1))  # so that they are compiled
                cost = _cost_over(*(partial(fit_curves, x, t, many) for x in (setup, rigid)))
            yield [spread, name, *errors, spring, *held, cost]


def cost_rows() -> Iterator[list[Any]]:
    y = 5 * np.sin(T / 16) + np.random.default_rng(SEED).normal(size=(512, len(T)))
    result, rising = (
        bassjax.fit(T, x, **PLAIN | k) for x, k in [(y, {}), (y + T, {"shape": "increasing"})]
    )
    for name, call in {
        "In six windows": partial(result.features, every=100),
        'In those, with `crossing="50%"`': partial(result.features, crossing="50%", every=100),
        "With a shape": rising.features,
        "`peaks`, six in a curve": result.peaks,
    }.items():
        yield [name, _cost_over(call, result.features)]


if __name__ == "__main__":
    announce("Features, peaks and late seasons")
    warnings.simplefilter("ignore")
    header = ["Noise", "Height, in sds", "Found", "False", "SciPy's", "False"]
    table(
        "Peaks, and what is covered",
        [*header, "t", "Height", "Prominence", "Width", "Area"],
        peak_rows(),
    )
    table("Growth: what is covered", ["Curve", "Lag", "Half-way"], growth_rows())
    header = ["Timing's sd", "Fit", "MSE", "Error in green-up, days", "Spring covered"]
    table("Seasons", [*header, "Start", "End", "Cost"], season_rows())
    table("Cost, over that of `features()`", ["Question", "Ratio"], cost_rows())
