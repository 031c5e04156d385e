"""The command on large Parquet files, and its start with and without the compilation cache."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bassjax.datasets import simulate
from benchmarks.common import CONFIG, ROOT, SEED, Worker, announce, table

SETTINGS = CONFIG["files"]


def write_input(path: str, curves: int) -> None:
    t, y, _ = simulate("example2", curves, n=SETTINGS["points"], seed=SEED)
    pl.DataFrame(
        {"id": np.repeat(np.arange(curves), len(t)), "t": np.tile(t, curves), "y": y.ravel()}
    ).write_parquet(path)


def run_command(cache: Path, *arguments: Any) -> tuple[float, float, float]:
    """Seconds in all, seconds of fitting, and peak GB."""
    env, start = os.environ | {"BASSJAX_CACHE": str(cache)}, time.perf_counter()
    command = [sys.executable, "-m", "bassjax", "fit", *map(str, arguments)]
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr
        messages = process.stderr.read()
        usage = os.wait4(process.pid, 0)[2]
    fitting = re.search(r"([\d.]+) s of fitting", messages)
    if not fitting:
        raise RuntimeError(messages)
    return time.perf_counter() - start, float(fitting[1]), usage.ru_maxrss * 1024 / 1e9


def start_rows(folder: Path) -> Iterator[list[Any]]:
    for i in range(3):
        small = (ROOT / "bassjax/data/mcycle.csv", "-o", folder / "small.csv")
        first, second = (run_command(folder / f"cache{i}", *small)[0] for _ in range(2))
        yield [first, second, second / first]


def size_rows(folder: Path) -> Iterator[list[Any]]:
    source, arguments = folder / "in.parquet", (folder / "in.parquet", "-o", folder / "out.parquet")
    for i, curves in enumerate(SETTINGS["curves"]):
        with Worker("benchmarks.files") as fresh:
            fresh("write_input", str(source), curves)
        if i == 0:
            run_command(folder / "cache", *arguments)
        total, fitting, memory = run_command(folder / "cache", *arguments)
        yield [f"{curves:,}", total, 1 - fitting / total, memory]


if __name__ == "__main__":
    announce("Files")
    with tempfile.TemporaryDirectory() as scratch:
        table(
            "Seconds for the motorcycle file",
            ["First run", "Second run", "Ratio"],
            start_rows(Path(scratch)),
        )
        header = ["Curves", "Seconds", "Share spent on anything but fitting", "Peak GB"]
        table(
            f"Parquet to Parquet, {SETTINGS['points']} points a curve, once compiled",
            header,
            size_rows(Path(scratch)),
        )
