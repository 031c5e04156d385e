"""Counts, correlated noise, jumps, cycles and seasons, beside mgcv and Rbeast on one core."""

import importlib.util
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy.stats import gmean

import bassjax
from bassjax.backend import plan
from benchmarks import peers
from benchmarks.common import CONFIG, announce, inside, mse, plain_fit, seconds, table
from validation import kinds

SETTINGS = CONFIG["kinds"]
SEED, CURVES, COMPARED = SETTINGS["seed"], SETTINGS["replicates"], SETTINGS["peer_replicates"]
COUNTS = {"poisson": (0.2, 2, 30, 1e4), "negative_binomial": (0.5, 20, 1e4), "binomial": (1, 30)}
ONE_THREAD = bassjax.Compute(threads=1)


@contextmanager
def compiled() -> Iterator[None]:
    """These batches are small enough to be interpreted, but the figures are for compiled code."""
    with patch.object(plan, "_SMALL", 0):
        yield


class Cell(NamedTuple):
    result: bassjax.Result
    errors: np.ndarray  # each curve's MSE
    coverage: float
    seconds: float  # a curve, for the fit and the band


@compiled()
def seconds_each(t: np.ndarray, y: np.ndarray, **options: Any) -> float:
    return seconds(lambda: plain_fit(t, y, compute=ONE_THREAD, **options).band()) / len(y)


@compiled()
def cell(t: np.ndarray, y: np.ndarray, truth: np.ndarray, **options: Any) -> Cell:
    result = plain_fit(t, y, compute=ONE_THREAD, **options)
    coverage = inside(result.band(), truth).mean()
    cost = seconds_each(t, y, **options)
    return Cell(result, mse(result.mean, np.broadcast_to(truth, y.shape)), coverage, cost)


def beside_mgcv(
    own: Cell, model: str, data: tuple[np.ndarray, ...], trials: float = 1
) -> list[float]:
    """Our MSE over mgcv's on the curves that it could fit, and our speed over its."""
    t, y, truth = data
    if not peers.has_r():
        return [np.nan, np.nan]
    fitted, cost = peers.in_r(model, t, y[:COMPARED], trials, script="kinds.R")
    theirs = mse(fitted, np.broadcast_to(truth, y.shape))
    return [own.errors[:COMPARED][~np.isnan(theirs)].sum() / np.nansum(theirs), cost / own.seconds]


def summary(found: list[list[float]]) -> list[float]:
    """Of each shape's MSE ratio, speed ratio and coverage."""
    ratio, speed, coverage = np.array(found).T
    return [gmean(ratio), ratio.max(), np.median(speed), coverage.mean(), coverage.min()]


def count_rows() -> Iterator[list[Any]]:
    every = []
    for errors, sizes in COUNTS.items():
        for size in sizes:
            found = []
            for shape in kinds.LINEAR:
                data = kinds.counts(shape, errors, size, CURVES, seed=SEED)
                own = cell(*data, errors=errors, trials=size if errors == "binomial" else None)
                found.append([*beside_mgcv(own, errors, data, size), own.coverage])
            every += found
            yield [errors, f"{size:,g}", *summary(found)]
    yield ["All", "", *summary(every)]


def correlated_rows() -> Iterator[list[Any]]:
    for rho in (0, 0.3, 0.45, 0.6, 0.8):
        found = []
        for name in SETTINGS["correlated"]:
            data = kinds.correlated(name, rho, CURVES, SEED, n=101 if name == "example2" else 200)
            plain, own = cell(*data), cell(*data, noise="correlated")
            ratio, theirs = (
                own.errors.mean() / plain.errors.mean(),
                beside_mgcv(own, "correlated", data),
            )
            found.append([ratio, *theirs, own.coverage, plain.coverage])
        ratio, theirs, speed, coverage, before = np.array(found).T
        figures = [gmean(ratio), ratio.max(), coverage.mean(), coverage.min(), before.mean()]
        yield [str(rho), *figures, gmean(theirs), theirs.max(), np.median(speed)]


def rbeast(y: np.ndarray) -> tuple[np.ndarray, float]:
    import Rbeast

    quiet = {"quiet": True, "print_param": False, "print_progress": False, "mcmc_seed": SEED}
    start = time.perf_counter()
    found = Rbeast.beast(y, season="none", tcp_minmax=[0, 20], **quiet).trend.Y
    return found, time.perf_counter() - start


def beside_rbeast(t: np.ndarray, y: np.ndarray, truth: np.ndarray) -> list[float]:
    """Its MSE, and our speed over its. Rounds alternate, since a machine's speed wanders."""
    errors, ratios = [], []
    for curve in y[:COMPARED]:
        fitted, cost = rbeast(curve)
        errors.append(mse(fitted, truth))
        ratios.append(cost / seconds_each(t, y, jumps=True))
    return [np.mean(errors), np.median(ratios)]


def jump_rows() -> Iterator[list[Any]]:
    for name in bassjax.datasets.NAMES:
        t, y, truth = bassjax.datasets.simulate(name, CURVES, seed=SEED)
        plain, own, theirs = cell(t, y, truth), cell(t, y, truth, jumps=True), ["", ""]
        if name in ("blocks", "heavisine") and importlib.util.find_spec("Rbeast"):
            theirs = beside_rbeast(t, y, truth)
        listed, error = own.result.jumps(), own.errors.mean()
        sure = listed["curve"][listed["probability"] > 0.9]
        figures = [error, error / plain.errors.mean(), own.coverage, len(sure) / CURVES]
        yield [name, *figures, f"{len(set(sure)) / CURVES:.0%}", *theirs]


def repeating_rows() -> Iterator[list[Any]]:
    for option, trends in (("period", [None]), ("season", kinds.TRENDS)):
        for noise_sd in (0.05, 0.5):
            found = []
            for trend, cycle in ((x, cycle) for x in trends for cycle in kinds.CYCLES):
                data = kinds.repeating(cycle, trend, noise_sd, CURVES, seed=SEED)
                own = cell(*data, **{option: 1})
                found.append([*beside_mgcv(own, option, data), own.coverage])
            yield [option, noise_sd, *summary(found)]


if __name__ == "__main__":
    announce("Kinds of data")
    beside = ["MSE over mgcv's", "Largest", "Times as fast", "Coverage", "Least"]
    table("Counts", ["Errors", "Mean, or trials", *beside], count_rows())
    header = ["Correlation", "MSE over the default's", "Largest", "Coverage", "Least"]
    header += ["The default's coverage", "MSE over gamm's", "Largest", "Times as fast"]
    table("Correlated noise", header, correlated_rows())
    header = [
        "Curve",
        "MSE",
        "Over the default's",
        "Coverage",
        "Sure jumps a curve",
        "Curves with any",
    ]
    table("Jumps", [*header, "Rbeast's MSE", "Times as fast"], jump_rows())
    table("Cycles and seasons", ["Option", "Noise sd", *beside], repeating_rows())
