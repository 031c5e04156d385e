"""How often the reader is right on random layouts, and what reading costs beside Polars."""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import bassjax
from benchmarks.common import CONFIG, SEED, announce, seconds, table
from benchmarks.jobs import wait_for
from validation.exports import random_export
from validation.read_back import verdict

SETTINGS = CONFIG["reading"]
VERDICTS = ("exact", "refused", "misread", "misstated", "misled")


def layout_rows() -> Iterator[list[Any]]:
    seeds = range(SETTINGS["first_seed"], SETTINGS["first_seed"] + SETTINGS["layouts"])
    found = Counter((export.ambiguous, verdict(export)) for export in map(random_export, seeds))
    for ambiguous in (False, True):
        yield [
            "Ambiguous" if ambiguous else "Unambiguous",
            *(found[ambiguous, x] for x in VERDICTS),
        ]


def _tables(curves: int, points: int) -> dict[str, pl.DataFrame]:
    y = np.random.default_rng(SEED).normal(size=(curves, points)).round(4)
    t, names = np.arange(points) / 2, [f"w{i}" for i in range(curves)]
    long = {"well": np.repeat(names, points), "time": np.tile(t, curves), "od": y.ravel()}
    return {
        "long": pl.DataFrame(long),
        "wide": pl.DataFrame({"time": t} | dict(zip(names, y, strict=True))),
        "rows": pl.DataFrame({"well": names} | dict(zip(map(str, t), y.T, strict=True))),
    }


def speed_rows(path: Path) -> Iterator[list[Any]]:
    for layout, frame in _tables(SETTINGS["curves"], SETTINGS["points"]).items():
        frame.write_csv(path)
        rounds = [
            [seconds(lambda read=read: read(path)) for read in (bassjax.read, pl.read_csv)]
            for _ in range(3)
        ]
        ours, peer = np.median(rounds, axis=0)
        yield [layout, ours, ours / peer]


def folder_seconds(folder: Path) -> float:
    """Of all cores together."""
    folder.mkdir()
    for i in range(SETTINGS["small_files"]):
        _tables(1, 100)["wide"].write_csv(folder / f"{i}.csv")
    start = time.process_time()
    bassjax.read(folder)
    return time.process_time() - start


def inspect_seconds(path: Path) -> float:
    _tables(96, 97)["wide"].write_csv(path)
    program = "import os, sys, bassjax.cli; sys.stdout = open(os.devnull, 'w'); bassjax.cli.main()"
    return float(
        np.median([wait_for(sys.executable, "-c", program, "inspect", path) for _ in range(7)])
    )


if __name__ == "__main__":
    announce("Reading")
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "table.csv")
        print(f"\n`bassjax inspect` on a plate takes {inspect_seconds(file):.2f} s, on one core.")
        cost = folder_seconds(Path(scratch, "many"))
        print(f"{SETTINGS['small_files']:,} files of 100 points take {cost:.1f} CPU seconds.")
        title = f"CSV of {SETTINGS['curves']:,} curves of {SETTINGS['points']:,} points"
        table(title, ["Layout", "Seconds", "Over Polars's parsing alone"], speed_rows(file))
    table("Random layouts, with no flag", ["Files", *map(str.title, VERDICTS)], layout_rows())
