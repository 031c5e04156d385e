"""Five jobs under this code and under another commit's, in turns on one core, once compiled.

python -m benchmarks.beside COMMIT
"""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import bassjax
from benchmarks.common import ROOT, SEED, Worker, announce, inside, plain_fit, table

ROUNDS, WARMING = 23, 2  # a loop of small calls compiles only in its second round
JOBS = ("complete", "15% missing", "a monthly season", "correlated noise", "a loop")


def _data(job: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
    rng = np.random.default_rng(SEED)
    count = {"correlated noise": 1024, "a monthly season": 2048, "a loop": 300}.get(job, 8192)
    t, y, truth = bassjax.datasets.simulate("example3", count, seed=SEED)
    if job == "a monthly season":
        t, (slow, yearly) = np.arange(120.0), rng.uniform(0, 2 * np.pi, (2, count, 1))
        angle = 2 * np.pi * t / 12
        truth = 2 * np.sin(t / 30 + slow) + np.sin(angle + yearly) + 0.4 * np.cos(2 * angle)
        return t, rng.normal(truth, 0.3), truth, {"season": 12}
    if job == "correlated noise":
        return t, truth + lfilter([0.8], [1, -0.6], y - truth), truth, {"noise": "correlated"}
    missing = rng.random(y.shape) < 0.15 * (job == "15% missing")
    return t, np.where(missing, np.nan, y), truth, {}


def measure(job: str) -> list[float]:
    """Milliseconds a curve for the fit and its band, the MSE, and the coverage."""
    t, y, truth, options = _data(job)
    start = time.perf_counter()
    results = [plain_fit(t, x, **options) for x in (y if job == "a loop" else [y])]
    bands = [result.band() for result in results]
    cost = 1e3 * (time.perf_counter() - start) / len(y)
    mean, lower, upper = map(np.vstack, ([x.mean for x in results], *zip(*bands, strict=True)))
    return [cost, np.mean((mean - truth) ** 2), inside((lower, upper), truth).mean()]


def rows(other: Path) -> Iterator[list[Any]]:
    with Worker("benchmarks.beside", 1) as new, Worker("benchmarks.beside", 1, other) as old:
        for job in JOBS:
            rounds = np.array([[x("measure", job) for x in (new, old)] for _ in range(ROUNDS)])
            costs = rounds[WARMING:, :, 0]
            ratio = np.median(costs[:, 1] / costs[:, 0])
            yield [job, ratio, *np.median(costs, axis=0), *rounds[-1, :, 1:].T.ravel()]


if __name__ == "__main__":
    announce(f"Beside {sys.argv[1]}")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1], "bassjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in ("benchmarks", "configs"):
            shutil.copytree(ROOT / name, Path(folder, name))
        header = ["Job", "Times as fast", "ms a curve", "Its", "MSE", "Its", "Coverage", "Its"]
        table("On one core", header, rows(Path(folder)))
