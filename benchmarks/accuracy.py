"""The default fit's error and coverage, beside its peers on the same curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import bassjax
from bassjax.datasets import simulate
from benchmarks import peers
from benchmarks.common import CONFIG, SEED, announce, inside, mse, table
from validation.references import padded, scipy_spline

SETTINGS = CONFIG["accuracy"]


def own_rows() -> Iterator[list[Any]]:
    for name in SETTINGS["curves"]:
        t, y, truth = simulate(name, SETTINGS["replicates"], seed=SEED)
        fits = [bassjax.fit(t, y, dtype=dtype) for dtype in ("float64", "float32")]
        errors = [np.median(mse(fit.mean, truth)) for fit in fits]
        covered = [inside(fit.band(), truth).mean() for fit in fits]
        yield [
            name,
            len(t),
            errors[0],
            covered[0],
            f"{errors[1] / errors[0]:.4f}",
            f"{covered[1] / covered[0]:.4f}",
        ]


def peer_rows() -> Iterator[list[Any]]:
    for name in SETTINGS["curves"]:
        t, y, truth = simulate(name, SETTINGS["replicates"], seed=SEED)
        count = SETTINGS["peer_replicates_long" if len(t) > 300 else "peer_replicates"]
        fits = [
            bassjax.fit(t, y).mean[:count],
            *(peer(t, y[:count])[0] for peer in peers.available().values()),
        ]
        yield [name, count, *(np.median(mse(fit, truth)) for fit in fits)]


def short_rows() -> Iterator[list[Any]]:
    for name, noise_sd in [
        ("example1", 0.9),
        ("example2", 0.5),
        ("growth", 0.03),
        ("growth", 0.1),
        ("sine", 0.3),
    ]:
        row = [name, noise_sd]
        for n in (10, 15, 20):
            for uneven in (False, True):
                t, y, truth = simulate(
                    name, SETTINGS["replicates"], n=n, noise_sd=noise_sd, uneven=uneven, seed=SEED
                )
                row.append(inside(bassjax.fit(t, y).band(), truth).mean())
        yield row


def filling_rows() -> Iterator[list[Any]]:
    rng = np.random.default_rng(SEED)
    for name, n in [("spectrum", 100), ("spectrum", 250), ("growth", 100), ("sine", 250)]:
        row = [name, n]
        for noise_sd in (0, 1e-5, 1e-4, 1e-3, 1e-2):
            t, y, truth = simulate(name, 30, n=n, noise_sd=noise_sd, seed=SEED)
            missing = np.pad(rng.uniform(size=(len(y), n - 2)) < 0.15, ((0, 0), (1, 1)))
            ours = bassjax.fit(padded(t, 256), padded(np.where(missing, np.nan, y), 256)).mean[
                :, :n
            ]
            theirs = np.array(
                [
                    scipy_spline(t[~gone], curve[~gone], t)
                    for curve, gone in zip(y, missing, strict=True)
                ]
            )
            row.append(
                np.linalg.norm((ours - truth)[missing]) / np.linalg.norm((theirs - truth)[missing])
            )
        yield row


if __name__ == "__main__":
    announce("Accuracy")
    header = [
        "Curve",
        "n",
        "Median MSE",
        "Coverage",
        "MSE, float32/float64",
        "Coverage, float32/float64",
    ]
    table(f"The default fit, on {SETTINGS['replicates']} replicates", header, own_rows())
    table(
        "Median MSE on the same curves",
        ["Curve", "Replicates", "bassjax", *peers.available()],
        peer_rows(),
    )
    lengths = [f"{n}, {kind}" for n in (10, 15, 20) for kind in ("even", "random")]
    table("Coverage on short curves", ["Curve", "Noise sd", *lengths], short_rows())
    table(
        "RMSE at missing points (15%), over SciPy's, by noise sd",
        ["Curve", "n", "0", "1e-5", "1e-4", "1e-3", "1e-2"],
        filling_rows(),
    )
