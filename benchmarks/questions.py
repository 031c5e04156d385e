"""Coverage of slopes and features, robustness, changing noise, and false warnings.

Further arguments name text files with a header and the columns t and y, to score beside the
motorcycle data.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import norm

from bassjax.datasets import motorcycle, simulate
from benchmarks import peers
from benchmarks.common import CONFIG, SEED, announce, inside, mse, plain_fit, table
from validation.warned import warned_alone

SETTINGS = CONFIG["questions"]
REPLICATES = SETTINGS["replicates"]
CASES = [(name, uneven) for name in SETTINGS["curves"] for uneven in (False, True)]
# Shapes with one highest point, and shapes with one steepest rise, away from the ends.
_PEAKED, _RISING = ("example1", "example2"), ("example2", "growth")


def _simulated(name: str, uneven: bool) -> tuple[str, np.ndarray, np.ndarray, np.ndarray]:
    t, y, truth = simulate(name, REPLICATES, uneven=uneven, seed=SEED)
    return name + ", random t" * uneven, np.broadcast_to(t, y.shape), y, truth


def coverage_rows() -> Iterator[list[Any]]:
    for name, uneven in CASES:
        label, t, y, truth = _simulated(name, uneven)
        fine, _, (curve,) = simulate(name, n=100_001)
        slope, result = np.gradient(curve, fine), plain_fit(t, y)
        slopes, true_slopes = result.predict(deriv=1), np.interp(t, fine, slope)
        row = [label, inside(slopes.band(), true_slopes).mean()]
        row += [
            inside(x.band(simultaneous=True), f).all(axis=1).mean()
            for x, f in [(result, truth), (slopes, true_slopes)]
        ]
        features = result.features()
        wanted = {
            "max_t": fine[curve.argmax()] if name in _PEAKED else None,
            "max_slope": slope.max() if name in _RISING else None,
            "max_slope_t": fine[slope.argmax()] if name in _RISING else None,
        }
        yield row + [
            "" if x is None else inside((features[f"{k}_lower"], features[f"{k}_upper"]), x).mean()
            for k, x in wanted.items()
        ]


def noise_rows() -> Iterator[list[Any]]:
    for case in CASES:
        (label, t, y, truth), rng = _simulated(*case), np.random.default_rng(SEED + 1)
        gross = rng.choice([-1, 1], y.shape) * rng.uniform(5, 15, y.shape) * np.std(y - truth)
        dirty = y + gross * (rng.uniform(size=y.shape) < 0.05)
        fits = [
            plain_fit(t, y),
            plain_fit(t, dirty),
            *(plain_fit(t, x, errors="student") for x in (dirty, y)),
        ]
        base, *errors = (np.median(mse(fit.mean, truth)) for fit in fits)
        peak = np.median(fits[3].mean.max(axis=1) / fits[0].mean.max(axis=1))
        covered = inside(
            plain_fit(t, truth + (y - truth) * 15 ** (t - 0.7), noise="varying").band(), truth
        )
        yield [
            label,
            *(x / base for x in errors),
            peak,
            covered[t < 0.25].mean(),
            covered[t > 0.75].mean(),
        ]


def warning_rows() -> Iterator[list[Any]]:
    for name in [*SETTINGS["curves"], "heavisine", "bumps", "blocks"]:
        t, y, truth = simulate(name, 10 * REPLICATES, seed=SEED)
        clean, noise = plain_fit(t, y), y - truth
        spiked, drifting = y.copy(), noise.copy()
        spiked[:, len(t) // 3] += 10 * noise.std()
        for i in range(1, len(t)):
            drifting[:, i] = 0.6 * drifting[:, i - 1] + 0.8 * noise[:, i]
        faulty = (spiked, truth + noise * 15 ** (t - 0.7), truth + drifting)
        yield [
            name,
            warned_alone(clean).mean(),
            sum(flags.any() for flags in clean.faults.values()),
            *(warned_alone(plain_fit(t, x)).mean() for x in faulty),
        ]


def held_out_rows(files: list[str]) -> Iterator[list[Any]]:
    data = {"motorcycle": motorcycle()} | {
        Path(name).stem: np.loadtxt(name, skiprows=1, unpack=True) for name in files
    }
    for name, (t, y) in data.items():
        fold = np.random.default_rng(SEED).permutation(len(y)) % SETTINGS["folds"]
        held = fold == np.arange(SETTINGS["folds"])[:, None]
        training = np.where(held, np.nan, y)
        fits = [plain_fit(t, training, noise=noise) for noise in ("constant", "varying")]
        predictions = [(fit.mean, np.hypot(fit.sd, fit.noise_sd)) for fit in fits]
        if peers.has_r():
            predictions.append(tuple(np.split(peers.in_r("gaulss", t, training)[0], 2, axis=1)))
        yield [name, *(f"{norm.logpdf(y, mean, sd)[held].sum():.1f}" for mean, sd in predictions)]


if __name__ == "__main__":
    announce("Questions and noise")
    table(
        "Ten-fold predictive log density",
        ["Data", "Constant noise", "Varying noise", *["mgcv gaulss"] * peers.has_r()],
        held_out_rows(sys.argv[1:]),
    )
    header = [
        "Curve",
        "Slope",
        "Whole curve",
        "Whole slope",
        "Peak's place",
        "Steepest slope",
        "Its place",
    ]
    table(f"Coverage at 95%, on {REPLICATES} replicates", header, coverage_rows())
    header = [
        "Curve",
        "Default, outliers",
        "Student, outliers",
        "Student, clean",
        "Peak kept",
        "Quiet quarter",
        "Noisy quarter",
    ]
    table(
        "MSE over the default's on clean data, and coverage under growing noise",
        header,
        noise_rows(),
    )
    header = [
        "Curve",
        "Clean",
        f"Warnings on {10 * REPLICATES:,} clean ones at once",
        "One outlier",
        "Growing noise",
        "AR(1), 0.6",
    ]
    table("The share of single curves that get a warning", header, warning_rows())
