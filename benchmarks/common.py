"""Settings, timing, fresh processes and Markdown tables."""

import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import time
import tomllib
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bassjax

ROOT = Path(__file__).parents[1]
OUT = Path("out")
CONFIG = tomllib.loads(
    Path(os.environ.get("BASSJAX_BENCH", ROOT / "configs/bench.toml")).read_text()
)
SEED = CONFIG["seed"]
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}

warnings.simplefilter("ignore", bassjax.ResidualWarning)
warnings.simplefilter("ignore", bassjax.FitWarning)


# For what studies one model, and not the choice among them.
plain_fit = partial(bassjax.fit, errors="gaussian", noise="constant")


def announce(title: str) -> None:
    import jax

    device = jax.devices()[0]
    models = (
        [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
        if sys.platform == "linux"
        else []
    )
    name = (
        device.device_kind
        if device.platform != "cpu"
        else models[0].split(": ")[1]
        if models
        else platform.processor()
    )
    print(
        f"\n# {title}\n\nJAX {jax.__version__} on {device.platform}: {name}, {os.cpu_count()} "
        "cores.",
        flush=True,
    )
    OUT.mkdir(exist_ok=True)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they come."""

    def line(cells: Sequence[Any]) -> str:
        texts = (
            f"{c:,.0f}"
            if isinstance(c, float) and abs(c) >= 1000
            else f"{c:.3g}"
            if isinstance(c, float | np.floating)
            else str(c)
            for c in cells
        )
        return "| " + " | ".join(texts) + " |"

    print(f"\n## {title}\n\n{line(header)}\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(line(row), flush=True)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def cold_and_warm(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The first call's extra time, which is compilation, and the median of later calls."""
    first = seconds(work)
    warm = float(np.median([seconds(work) for _ in range(repeats)]))
    return first - warm, warm


def peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


def pinned(cores: int | None) -> list[str]:
    """What to put before a command to hold it to this many cores, where the system can."""
    if cores is None or not shutil.which("taskset"):
        return []
    return ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]


class Worker:
    """A fresh process that runs a module's functions on request, with no compilation cache."""

    def __init__(self, module: str, cores: int | None = None, folder: Path = ROOT) -> None:
        env = (
            os.environ
            | {"JAX_ENABLE_COMPILATION_CACHE": "false", "BASSJAX_CACHE": "off"}
            | (ONE_THREAD if cores == 1 else {})
        )
        serve = f"import {module} as m, benchmarks.common as c; c.serve(m)"
        self._process = subprocess.Popen(
            [*pinned(cores), sys.executable, "-c", serve],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=env,
        )

    def __call__(self, function: str, *arguments: Any) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        print(json.dumps([function, arguments]), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: Any) -> None:
        self._process.communicate()


def serve(module: Any) -> None:
    for line in sys.stdin:
        function, arguments = json.loads(line)
        print(json.dumps(getattr(module, function)(*arguments), default=float), flush=True)


def mse(fitted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.mean((fitted - truth[: len(fitted)]) ** 2, axis=-1)


def inside(band: tuple[np.ndarray, np.ndarray], truth: np.ndarray) -> np.ndarray:
    return (band[0] <= truth) & (truth <= band[1])
