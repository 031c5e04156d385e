"""`share=True` beside separate fits and refund's functional PCA.

Each argument is a real batch to hide points of: a long table of `curve`, `t` and `y`, on one grid.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import bassjax
from benchmarks import jobs, peers
from benchmarks.common import CONFIG, Worker, announce, inside, seconds, table
from validation.families import families, ways_to_hide

SETTINGS = CONFIG["sharing"]
SEED = SETTINGS["seed"]


def _error(fitted: np.ndarray, truth: np.ndarray, where: np.ndarray | bool = True) -> float:
    return float(np.mean((fitted - truth) ** 2, where=where))


def simulated_rows() -> Iterator[list[Any]]:
    for name in families(1, SEED):
        row: list[Any] = [name]
        for count in (96, 24):
            family = families(count, SEED)[name]
            y = family.observed(SEED)
            shared, separate = (bassjax.fit(family.t, y, share=x) for x in (True, False))
            row += [_error(shared.mean, family.truth) / _error(separate.mean, family.truth)]
            row += [inside(shared.band(), family.truth).mean()]
        yield row


def count_rows() -> Iterator[list[Any]]:
    (t, growth, *_), rng = families(96, SEED)["growth, 97 points"], np.random.default_rng(SEED)
    for errors, size in (("poisson", 1), ("poisson", 30), ("negative_binomial", 30)):
        truth = size * (0.05 + growth)
        y = rng.poisson(truth * (1 if errors == "poisson" else rng.gamma(10, 0.1, truth.shape)))
        shared, separate = (bassjax.fit(t, y, errors=errors, share=x) for x in (True, False))
        ratio = _error(shared.mean, truth) / _error(separate.mean, truth)
        yield [errors, size, ratio, inside(shared.band(), truth).mean()]


def unusual_rows() -> Iterator[list[Any]]:
    for name in ("growth, 97 points", "spectra"):
        for count in (96, 384):
            family, odd = families(count, SEED)[name].with_features(SEED)
            y = family.observed(SEED)
            shared, separate = bassjax.fit(family.t, y, share=True), bassjax.fit(family.t, y[odd])
            errors = (_error(x, family.truth[odd]) for x in (shared.mean[odd], separate.mean))
            flagged = shared.unusual > 0.5
            yield [name, count, np.divide(*errors), flagged[odd].mean(), flagged[~odd].mean()]


def real_rows(paths: list[str]) -> Iterator[list[Any]]:
    for path in map(Path, paths):
        long = pl.read_csv(path, columns=["curve", "t", "y"], infer_schema_length=None)
        wide = long.pivot("curve", index="t", values="y").sort("t").to_numpy().astype(float)
        t, y = wide[:, 0], wide[:, 1:].T
        for way, hidden in ways_to_hide(y, SEED):
            given = np.where(hidden, np.nan, y)
            shared, separate = (bassjax.fit(t, given, share=x) for x in (True, False))
            error = _error(shared.mean, y, hidden)
            row = [path.name.split(".")[0], way, error / _error(separate.mean, y, hidden)]
            row += [inside(shared.interval(), y)[hidden].mean()]
            if peers.has_r("refund"):
                theirs = (peers.in_r(x, t, given, script="sharing.R")[0] for x in ("face", "sc"))
                row += [error / np.nanmin([_error(x, y, hidden) for x in theirs])]
            yield row


def cost(count: int, share: bool) -> float:
    family = families(count, SEED)["growth, 97 points"]
    y = family.observed(SEED)
    return seconds(lambda: bassjax.fit(family.t, y, share=share).band())


def timed_rows() -> Iterator[list[Any]]:
    with Worker("benchmarks.sharing", 1) as one:
        for count, rounds in zip(SETTINGS["timed_curves"], (4, 2), strict=True):
            times = np.array(
                [[one("cost", count, x) for x in (True, False)] for _ in range(rounds)]
            )
            ratio = np.median(times[1:, 0] / times[1:, 1])
            yield [f"{count:,}", times[0, 0], np.median(times[1:, 0]), ratio]


def first_process() -> list[Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, family = Path(scratch), families(96, SEED)["growth, 97 points"]
        np.full(96, 97, np.int32).tofile(folder / "lengths")
        np.tile(family.t, 96).tofile(folder / "t")
        family.observed(SEED).tofile(folder / "y")
        program = jobs.PROGRAM.replace("fit(t, y)", "fit(t, y, share=True)")
        ours = (sys.executable, "-W", "ignore", "-c", program, folder, False)
        rounds = []
        for i in range(3):
            rounds.append([jobs.wait_for(*ours, cache=folder / f"cache{i}") for _ in range(2)])
            if peers.has_r():
                loop = jobs.wait_for("Rscript", Path(jobs.__file__).with_suffix(".R"), folder, 96)
                rounds[-1] += [loop, rounds[-1][0] / loop]
    return list(np.median(rounds, axis=0))


def main() -> None:
    announce("Sharing")
    ratio = "MSE over separate fits'"
    header = ["Family", f"96 curves: {ratio}", "Coverage", "24 curves: MSE", "Coverage"]
    table("Against the truth", header, simulated_rows())
    table("Counts", ["Errors", "Plateau", ratio, "Coverage"], count_rows())
    header = ["Family", "Curves", f"Their {ratio}", "Found", "False alarms"]
    table("Curves with a feature of their own", header, unusual_rows())
    if sys.argv[1:]:
        header = ["Batch", "Hidden", ratio, "Coverage"] + ["Over refund's"] * peers.has_r("refund")
        table("Held-out points", header, real_rows(sys.argv[1:]))
    header = ["Curves", "First call, s", "Once compiled, s", "In default fits"]
    table("Cost on one core", header, timed_rows())
    header = ["First ever, s", "Later, s"] + ["mgcv, s", "First ever, over mgcv"] * peers.has_r()
    table("A whole process on a plate", header, [first_process()])


if __name__ == "__main__":
    main()
