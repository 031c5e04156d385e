"""The command on a local Dask cluster: who does the work, and whether the output is the same."""

import os
import signal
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
from benchmarks.common import CONFIG, SEED, announce, table
from validation.local_cluster import local_cluster

SETTINGS = CONFIG["cluster"]


def write_partitions(folder: Path) -> None:
    folder.mkdir()
    each = SETTINGS["curves"] // SETTINGS["partitions"]
    for i in range(SETTINGS["partitions"]):
        t, y, _ = simulate("example2", each, n=SETTINGS["points"], seed=SEED + i)
        ids = np.repeat(i * each + np.arange(each), len(t))
        points = pl.DataFrame({"id": ids, "t": np.tile(t, each), "y": y.ravel()})
        points.write_parquet(folder / f"part.{i}.parquet")


def command(folder: Path, *arguments: str, victim: int | None = None) -> list[float]:
    """Its seconds and its CPU seconds. The `victim` is killed once some chunks are done."""
    start = time.perf_counter()
    line = [sys.executable, "-m", "bassjax", "fit", "parts", "--by", "id", "-q", *arguments]
    with subprocess.Popen(line, cwd=folder) as process:
        while victim and len(list(folder.glob("*.partial/chunks/*-done"))) < 10:
            if process.poll() is not None:
                raise RuntimeError("The command ended too soon.")
            time.sleep(0.1)
        if victim:
            os.kill(victim, signal.SIGKILL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError("The command failed.")
    return [time.perf_counter() - start, usage.ru_utime + usage.ru_stime]


def largest_difference(folder: Path, output: str) -> float:
    """Of the mean or the band from those without a cluster, in sds."""
    ours, local = (pl.scan_parquet(folder / name) for name in (output, "local.parquet"))
    for name in ("curve", "t", "y", "status"):
        if not ours.select(name).collect().equals(local.select(name).collect()):
            raise RuntimeError(f"The column {name} of {output} differs.")
    sd = local.select("sd").collect()["sd"]
    return max(
        ((ours.select(x).collect()[x] - local.select(x).collect()[x]).abs() / sd).max()
        for x in ("mean", "lower", "upper")
    )


def rows(folder: Path) -> Iterator[list[Any]]:
    write_partitions(folder / "parts")
    command(folder, "-o", "local.parquet")  # which compiles
    yield ["No cluster", *command(folder, "-o", "local.parquet"), "", "", ""]
    with local_cluster(SETTINGS["workers"]) as (cluster, client):
        scheduler = ["--scheduler", cluster.scheduler_address, "-o"]
        for title, output in (("Workers read and write", "out/"), ("Sent to them", "out.parquet")):
            before = sum(client.run(time.process_time).values())
            seconds, own = command(folder, *scheduler, output)
            workers = sum(client.run(time.process_time).values()) - before
            yield [title, seconds, own, workers, own / workers, largest_difference(folder, output)]
        costs = command(folder, *scheduler, "out/", victim=cluster.workers[0].pid)
        yield ["The first, and one is killed", *costs, "", "", largest_difference(folder, "out/")]


if __name__ == "__main__":
    announce("Cluster")
    header = ["Route", "Seconds", "The command's CPU seconds", "The workers'", "Ratio"]
    with tempfile.TemporaryDirectory() as scratch:
        title = f"{SETTINGS['curves']:,} curves in {SETTINGS['partitions']} partitions"
        table(title, [*header, "Largest difference, in sds"], rows(Path(scratch)))
