"""`compare`: its false alarms, the coverage of its bands, and a screen beside limma and mgcv.

Each argument is a real batch to give random labels to: a long table of `curve`, `t` and `y`.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

import bassjax
from benchmarks import peers
from benchmarks.common import CONFIG, Worker, announce, seconds, table
from validation.designs import bump, growth_experiments, screen, without_borrowing

SETTINGS = CONFIG["groups"]
SEED, COMPARISONS = SETTINGS["seed"], SETTINGS["comparisons"]
WAYS = (without_borrowing, nullcontext)
DESIGNS: dict[str, tuple[tuple[int, int], dict[str, Any]]] = {
    **{f"{n} and {n}": ((n, n), {}) for n in (3, 10, 40, 200)},
    "3 and 40": ((3, 40), {}),
    "3 and 40, the 3 with thrice the spread": ((3, 40), {"spreads": (3, 1)}),
    "10 and 10, one with thrice the spread": ((10, 10), {"spreads": (3, 1)}),
    "4 and 4 cultures, of 1 to 4 wells": ((4, 4), {"structure": "nested"}),
    "5 pairs": ((5, 5), {"structure": "paired"}),
    "6 and 6, in two uneven batches": ((6, 6), {"structure": "batches"}),
    **{f"{n} and {n}, ragged": ((n, n), {"sampling": "ragged"}) for n in (3, 20, 200)},
    "40 and 40, of 8 points": ((40, 40), {"sampling": "sparse"}),
    **{f"{n} and {n}, counts": ((n, n), {"errors": "poisson"}) for n in (3, 20)},
    "10 and 10, `share=True`": ((10, 10), {"share": True}),
}


def simulated_rows(names: list[str]) -> Iterator[list[Any]]:
    for name in names:
        sizes, options = DESIGNS[name]
        count = min(COMPARISONS, SETTINGS["most_curves"] // sum(sizes))
        same, other = (
            growth_experiments(count, sizes, SEED + x, differ=x, **options) for x in (False, True)
        )
        fits, alarms, held = (same.fit(), other.fit()), [], []
        for way in WAYS:
            with way():
                alarms.append(np.mean(same.compare(fits[0]).table()["p"] < 0.05))
                found = other.compare(fits[1]).differences
            (lower, upper), truth = found.band(simultaneous=True), bump(found.t) * other.height
            held.append(1 - np.any((lower > truth) | (upper < truth), axis=1).mean())
        yield [name, count, *alarms, *held]


def _false_alarms(result: bassjax.Result, size: int) -> list[float]:
    rng, alarms = np.random.default_rng(SEED), []
    fitted, step = np.flatnonzero(result.status == 0), COMPARISONS // 8
    for _ in range(8):
        drawn = result[np.concatenate([rng.permutation(fitted)[: 2 * size] for _ in range(step)])]
        split, place = np.divmod(np.arange(len(drawn)), 2 * size)
        for way in WAYS:
            with way():
                alarms.append(bassjax.compare(drawn, place % 2, within=split).table()["p"] < 0.05)
    return np.reshape(alarms, (8, 2, step)).mean(axis=(0, 2)).tolist()


def real_rows(paths: list[str]) -> Iterator[list[Any]]:
    for path in map(Path, paths):
        result = bassjax.fit(bassjax.read(path, by="curve", t="t", y="y"))
        cells = [
            "{:.3f}, {:.3f}".format(*_false_alarms(result, size))
            if 2 * size <= np.sum(result.status == 0)
            else ""
            for size in (3, 5, 15, 40)
        ]
        yield [path.name.split(".")[0], *cells]


def _discoveries(p: np.ndarray, differs: np.ndarray) -> list[float]:
    found = false_discovery_control(p) < 0.05
    return [found[differs].mean(), np.mean(~differs[found]), np.mean(p[~differs] < 0.05)]


def timed_screen() -> list[Any]:
    genes, differs = screen(SETTINGS["genes"], 3, SEED)
    done, times = {}, []
    for _ in range(4):
        fit = seconds(lambda: done.update(fit=genes.fit()))
        times.append([fit, seconds(lambda: done.update(genes.compare(done["fit"]).table()))])
    return [_discoveries(done["p"], differs), times[0], np.median(times[1:], axis=0).tolist()]


def screen_rows() -> Iterator[list[Any]]:
    with Worker("benchmarks.groups", 1) as one:
        found, *times = one("timed_screen")
    for name, (fit, comparing) in zip(("the first time", "once compiled"), times, strict=True):
        yield [f"bassjax, {name}", *found, f"{fit:.3g} to fit, {comparing:.3g} to compare"]
    genes, differs = screen(SETTINGS["genes"], 3, SEED)
    for peer, count in (("limma", len(differs)), ("mgcv", SETTINGS["genes_for_mgcv"])):
        if peers.has_r(peer):
            y = genes.y[:count].reshape(count, -1)
            p, each = peers.in_r(peer, np.tile(genes.t, 6), y, script="groups.R")
            yield [peer, *_discoveries(p.ravel(), differs[:count]), each * len(differs)]


def main() -> None:
    announce("Comparing groups")
    warnings.simplefilter("ignore")
    header = [
        "Curves",
        "Experiments",
        "p < 0.05, alone",
        "Borrowing",
        "Band holds, alone",
        "Borrowing",
    ]
    table("Simulated designs", header, simulated_rows(list(DESIGNS)))
    if sys.argv[1:]:
        header = ["Batch", "3 a group", "5", "15", "40"]
        table("Random labels: p < 0.05, alone and borrowing", header, real_rows(sys.argv[1:]))
    header = ["Method", "Found", "False among the finds", "p < 0.05 where alike", "Seconds"]
    table("A screen, on one core", header, screen_rows())


if __name__ == "__main__":
    main()
