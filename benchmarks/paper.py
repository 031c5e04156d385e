"""The paper's Table 1 and its motorcycle figure."""

import dataclasses
import tomllib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import bassjax
from bassjax.cli.commands import speed_up_start
from bassjax.cli.request import read_config, to_options
from bassjax.datasets import motorcycle, simulate
from bassjax.output.plot import draw_curve
from bassjax.results.result import fits_of
from benchmarks.common import OUT, ROOT, announce, mse, table

SETTINGS = tomllib.loads((ROOT / "configs/reproduce.toml").read_text())
PAPER = to_options(read_config(ROOT / "configs/paper.toml"))
EXAMPLES = list(SETTINGS["inla_knots"])


def errors(row: str, example: str) -> np.ndarray:
    t, y, truth = simulate(example, SETTINGS["replicates"], seed=SETTINGS["seed"])
    options = {
        "BASS-v1": PAPER
        | {"method": "gibbs", "knots": len(t), "settings": bassjax.Sampler(**SETTINGS["sampler"])},
        "BASS-v2": PAPER
        | {"model": "sde2", "method": "inla", "knots": SETTINGS["inla_knots"][example]},
        "OSS": {"model": "oss", "lam": "gcv"},
        "default": {},
    }
    return mse(bassjax.fit(t, y, **options[row]).mean, truth)


def table_rows(pool: ThreadPoolExecutor) -> Iterator[list[Any]]:
    def cell(median: float, low: float, high: float) -> str:
        return f"{median:.4f} ({low:.4f}, {high:.4f})"

    rows = [*SETTINGS["published"], "default"]
    found = {row: [pool.submit(errors, row, example) for example in EXAMPLES] for row in rows}
    for row in rows:
        if row in SETTINGS["published"]:
            yield [
                f"{row}, published",
                *(cell(*SETTINGS["published"][row][example]) for example in EXAMPLES),
            ]
        yield [
            f"{row}, here",
            *(cell(*np.quantile(x.result(), [0.5, 0.25, 0.75])) for x in found[row]),
        ]


def motorcycle_rows(pool: ThreadPoolExecutor) -> Iterator[list[Any]]:
    t, y = motorcycle()
    priors = dataclasses.replace(PAPER["priors"], kappa=PAPER["priors"].kappa / np.ptp(t))
    panels = [(model, tails) for tails in ("gaussian", "cauchy") for model in ("oss", "sde1")]

    def fit(panel: tuple[str, str]) -> bassjax.Result:
        return bassjax.fit(t, y, panel[0], "gibbs", panel[1], mesh=PAPER["mesh"], priors=priors)

    figure, axes = plt.subplots(
        2, 2, figsize=(10, 6.5), sharex=True, sharey=True, layout="constrained"
    )
    for letter, (model, tails), result, ax in zip(
        "abcd", panels, pool.map(fit, panels), axes.flat, strict=True
    ):
        title = f"({letter}) {'OSS' if model == 'oss' else 'BASS'} with {tails.title()} errors"
        draw_curve(fits_of(result), ax, None)
        ax.set(title=title, xlabel="time (ms)", ylabel="acceleration (g)")
        ax.label_outer()
        lower, upper = result.band()
        width, early = upper - lower, t < 14
        yield [
            title,
            np.ptp(result.mean[early]),
            width[early].mean(),
            width[t > 30].mean(),
            float(result.diagnostics.rhat),
        ]
    figure.savefig(OUT / "paper-motorcycle.png", dpi=90)


if __name__ == "__main__":
    speed_up_start()
    announce("The paper")
    with ThreadPoolExecutor(2) as threads:  # compilation hardly uses a second core
        table("Table 1: median MSE (quartiles)", ["Method", *EXAMPLES], table_rows(threads))
        header = [
            "Panel",
            "Range of the fit before 14 ms",
            "Band's width there",
            "Width after 30 ms",
            "R-hat",
        ]
        table("The motorcycle data, in g", header, motorcycle_rows(threads))
    print(f"\nWrote {OUT / 'paper-motorcycle.png'}.")
