"""The time that a user waits: whole fresh processes on one core, beside mgcv in a loop."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import bassjax
from bassjax.datasets import simulate
from benchmarks import peers
from benchmarks.common import CONFIG, ONE_THREAD, SEED, Worker, announce, pinned, seconds, table

SETTINGS = CONFIG["jobs"]
PROGRAM = """
import sys, numpy as np, bassjax
lengths = np.fromfile(sys.argv[1] + "/lengths", np.int32)
t, y = (np.split(np.fromfile(f"{sys.argv[1]}/{x}"), np.cumsum(lengths)[:-1]) for x in "ty")
result = bassjax.fit(t, y)
result.band()
if sys.argv[2] == "True":
    result.features()
"""


class Job(NamedTuple):
    name: str
    shape: str
    curves: int
    shortest: int
    longest: int
    features: bool = False


JOBS = [
    Job("A plate: 96 curves of 97 points", "growth", 96, 97, 97),
    Job("500 ragged curves of 45 to 400 points", "example2", 500, 45, 400),
    Job("5,000 curves of 97 points, with features", "growth", 5000, 97, 97, features=True),
]


def write_curves(job: Job, folder: Path) -> None:
    lengths = np.random.default_rng(SEED).integers(job.shortest, job.longest + 1, job.curves)
    uneven = job.shortest < job.longest
    curves = [simulate(job.shape, n=n, uneven=uneven, seed=i) for i, n in enumerate(lengths)]
    lengths.astype(np.int32).tofile(folder / "lengths")
    for name, column in zip("ty", zip(*curves, strict=True), strict=False):
        np.concatenate([x.ravel() for x in column]).tofile(folder / name)


def wait_for(*command: object, cache: Path | None = None) -> float:
    env = os.environ | ONE_THREAD | {"BASSJAX_CACHE": str(cache or "off")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    return seconds(lambda: subprocess.run([*pinned(1), *map(str, command)], env=env, check=True))


def job_rows() -> Iterator[list[Any]]:
    for job in JOBS:
        with tempfile.TemporaryDirectory() as scratch:
            folder, rounds = Path(scratch), []
            write_curves(job, folder)
            ours = (sys.executable, "-W", "ignore", "-c", PROGRAM, folder, job.features)
            looped = min(job.curves, SETTINGS["most_looped"])
            for i in range(SETTINGS["rounds"]):
                times = [wait_for(*ours, cache=folder / f"cache{i}") for _ in range(2)]
                if peers.has_r():
                    script = ("Rscript", Path(__file__).with_suffix(".R"), folder)
                    start = wait_for(*script, 0) if looped < job.curves else 0
                    times.append(start + (wait_for(*script, looped) - start) * job.curves / looped)
                rounds.append(times + [x / times[2] for x in times[:2] if peers.has_r()])
        yield [job.name, *np.median(rounds, axis=0)]


def question_costs() -> dict[str, float]:
    t, y, _ = simulate("growth", 1024, seed=SEED)
    result = bassjax.fit(t, y)
    work = {
        "The fit": lambda: bassjax.fit(t, y),
        "`features()`": result.features,
        "`features(crossing=0.5)`": lambda: result.features(crossing=0.5),
        "A simultaneous band": lambda: result.band(simultaneous=True),
        "A slope": lambda: result.predict(deriv=1),
        "A second derivative": lambda: result.predict(deriv=2),
    }
    rounds = [[seconds(run) / len(y) for run in work.values()] for _ in range(6)]
    return dict(zip(work, np.median(rounds[1:], axis=0), strict=True))


if __name__ == "__main__":
    announce("Whole jobs")
    header = ["Job", "First ever, s", "Later, s"]
    header += ["mgcv, s", "First ever, over mgcv", "Later, over mgcv"] * peers.has_r()
    table("Fresh processes on one core, with pointwise bands", header, job_rows())
    with Worker("benchmarks.jobs", 1) as one:
        costs = one("question_costs")
    rows = ([name, 1e3 * cost, cost / costs["The fit"]] for name, cost in costs.items())
    table("Questions on 1,024 growth curves, once compiled", ["", "ms a curve", "In fits"], rows)
