"""Covariates, monotone curves and quantiles, beside mgcv, scam and qgam on one core."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import gmean

from benchmarks import peers
from benchmarks.common import CONFIG, announce, mse, table
from benchmarks.kinds import cell
from validation import regression

SETTINGS = CONFIG["regression"]
SEED, CURVES, COMPARED = SETTINGS["seed"], SETTINGS["replicates"], SETTINGS["peer_replicates"]
EFFECT = 0.5


def peer(
    package: str, data: regression.Simulated, size: int, quantile: float = 0.5
) -> tuple[np.ndarray, float]:
    """Each curve's MSE, and the seconds that it took."""
    if not peers.has_r(package):
        return np.full(COMPARED, np.nan), np.nan
    t, y, truth = data
    fitted, cost = peers.in_r(package, t, y[:COMPARED], quantile, size, script="regression.R")
    return mse(fitted, np.broadcast_to(truth, y.shape)), cost


def ratio(own: np.ndarray, theirs: np.ndarray) -> float:
    """On the curves that the peer could fit."""
    fitted = np.flatnonzero(~np.isnan(theirs))
    return own[fitted].sum() / theirs[fitted].sum() if len(fitted) else np.nan


def covariate_cell(shape: str, correlation: float, memory: float) -> list[float]:
    rng, t = np.random.default_rng([SEED, *shape.encode()]), np.linspace(0, 1, 150)
    trend = regression.CENTRES[shape](t)
    x = regression.covariate(trend, correlation, memory, 2 * CURVES, rng)
    truth = trend + EFFECT * x
    y = truth + rng.normal(0, 0.3, x.shape)
    own = cell(t, y, truth, covariates={"x": x})
    effect, lower, upper = own.result.coefficients().values()
    figures = [np.mean((lower <= EFFECT) & (upper >= EFFECT)), own.coverage]
    if not peers.has_r():
        return figures + [np.nan] * 3
    both = np.vstack([y[:COMPARED], x[:COMPARED]])
    found, cost = peers.in_r("mgcv", t, both, 0, 40, script="regression.R")
    squares = ((x - EFFECT) ** 2 for x in (effect, found[:, 0]))
    return [
        *figures,
        ratio(*squares),
        ratio(own.errors, mse(found[:, 2:], truth)),
        cost / own.seconds,
    ]


def covariate_rows() -> Iterator[list[Any]]:
    for correlation, memory in ((0, 0), (0.7, 0), (0.9, 0), (0.7, 3)):
        found = [covariate_cell(shape, correlation, memory) for shape in regression.CENTRES]
        covered, band, effect, whole, speed = np.array(found).T
        coverage = [covered.mean(), covered.min(), covered.max(), band.mean()]
        yield [str(correlation), memory, *coverage, gmean(effect), gmean(whole), np.median(speed)]


def monotone_rows() -> Iterator[list[Any]]:
    every = []

    def summary(found: list[list[float]]) -> list[float]:
        *ratios, speed, coverage = np.array(found).T
        return [*map(gmean, ratios), np.median(speed), coverage.mean(), coverage.min()]

    for n, noise_sd in SETTINGS["rising"]:
        found = []
        for shape in regression.RISING:
            data = regression.rising(shape, n, noise_sd, CURVES, SEED)
            own, (small, cost) = cell(*data, shape="increasing"), peer("scam", data, 10)
            theirs = [ratio(own.errors, x) for x in (small, peer("scam", data, 20)[0])]
            free = own.errors.mean() / cell(*data).errors.mean()
            found.append([free, *theirs, cost / own.seconds, own.coverage])
        every += found
        yield [n, noise_sd, *summary(found)]
    yield ["All", "", *summary(every)]


def quantile_rows() -> Iterator[list[Any]]:
    noises = list(regression.NOISES)
    for row, quantile in enumerate((0.1, 0.5, 0.9)):
        found = []
        for i, shape in enumerate(regression.CENTRES):
            for noise in (noises[(i + row + k) % len(noises)] for k in (1, 3)):
                data = regression.scattered(
                    shape, noise, quantile, SETTINGS["points"], CURVES, SEED
                )
                own, (theirs, cost) = (
                    cell(*data, quantile=quantile),
                    peer("qgam", data, 30, quantile),
                )
                off = abs(np.mean(data.y < own.result.mean) - quantile)
                found.append([ratio(own.errors, theirs), cost / own.seconds, off, own.coverage])
        errors, speed, offs, coverage = np.array(found).T
        figures = [gmean(errors), errors.max(), np.median(speed), offs.max()]
        yield [quantile, *figures, coverage.mean(), coverage.min()]


if __name__ == "__main__":
    announce("Covariates, monotone curves and quantiles")
    header = ["Correlation with the trend", "Memory", "Intervals' coverage", "Least", "Most"]
    header += ["Band's coverage", "Effect's MSE over mgcv's", "Curve's", "Times as fast"]
    table("Covariates", header, covariate_rows())
    header = ["Points", "Noise sd", "MSE over the free fit's", "Over scam's", "With k = 20"]
    table("Monotone curves", [*header, "Times as fast", "Coverage", "Least"], monotone_rows())
    header = ["Quantile", "MSE over qgam's", "Largest", "Times as fast", "Share below is off by"]
    table("Quantiles", [*header, "Coverage", "Least"], quantile_rows())
