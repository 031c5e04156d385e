"""`compare`: its false alarms, the coverage of its bands, and a screen beside limma and mgcv.

Each argument is a real batch to give random labels to: a long table of `curve`, `t` and `y`.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import f, false_discovery_control, zscore

import bassjax
from bassjax.configure import PLAIN
from benchmarks import peers
from benchmarks.common import CONFIG, Worker, announce, seconds, table
from validation import noises
from validation.designs import bump, growth_experiments, observed_unlike, screen, without_borrowing

SETTINGS = CONFIG["groups"]
SEED, COMPARISONS = SETTINGS["seed"], SETTINGS["comparisons"]
ALARMS = ("p < 0.05, alone", "< 0.001", "p < 0.05, borrowing", "< 0.001")
FLAT_LENGTHS = (6, 12, 24, 50, 100, 200)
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


def _alarms(compare: Callable[[], bassjax.Comparison]) -> list[np.ndarray]:
    """Alone and borrowing, whether each p is under 0.05 and under 0.001."""
    found = []
    for way in WAYS:
        with way():
            found += list(compare().table()["p"] < np.array([[0.05], [0.001]]))
    return found


def unlike_rows() -> Iterator[list[Any]]:
    for name, experiments in observed_unlike(COMPARISONS, SEED).items():
        result = experiments.fit()
        for deriv in (0, 1):
            yield [
                name,
                deriv,
                *np.mean(_alarms(partial(experiments.compare, result, deriv=deriv)), 1),
            ]


def _false_alarms(result: bassjax.Result, size: int, thinned: bool) -> np.ndarray:
    """The result holds each curve whole, and then each one thinned."""
    rng, alarms, count = np.random.default_rng(SEED), [], len(result) // 2
    fitted, step = np.flatnonzero(result.status[count:] == 0), COMPARISONS // 8
    split, place = np.divmod(np.arange(2 * size * step), 2 * size)
    for _ in range(8):
        drawn = np.concatenate([rng.permutation(fitted)[: 2 * size] for _ in range(step)])
        curves = result[drawn + thinned * count * (place % 2)]
        alarms.append(_alarms(partial(bassjax.compare, curves, place % 2, within=split)))
    return np.mean(alarms, axis=(0, 2))


def real_rows(paths: list[str]) -> Iterator[list[Any]]:
    for path in map(Path, paths):
        curves = bassjax.read(path, by="curve", t="t", y="y")
        t = list(curves.t) if np.ndim(curves.t[0]) else [curves.t] * len(curves.y)
        thin = [np.where(np.arange(len(y)) % 2, np.nan, y) for y in curves.y]
        result = bassjax.fit(t + t, [*curves.y, *thin])
        for size, thinned in product((3, 15), (False, True)):
            yield [path.name.split(".")[0], size, thinned, *_false_alarms(result, size, thinned)]


def flat_rows() -> Iterator[list[Any]]:
    """With the right option stated, and for counts of mean 2."""
    rng, width = np.random.default_rng(SEED), max(FLAT_LENGTHS)
    for name, options in (noises.RIGHT | {"Poisson": {"errors": "poisson"}}).items():
        y = np.full((len(FLAT_LENGTHS), COMPARISONS, width), np.nan)
        for rows, n in zip(y, FLAT_LENGTHS, strict=True):
            rows[:, :n] = (
                rng.poisson(2, (len(rows), n))
                if name == "Poisson"
                else noises.noise(name, (len(rows), n), rng)
            )
        p = bassjax.fit(np.arange(width), y, **options).test()["p"]
        yield [name, *np.mean(p < 0.05, axis=1)]


def _f_test(t: np.ndarray, y: np.ndarray, df: int) -> np.ndarray:
    """On a natural cubic spline with even knots."""
    basis = CubicSpline(np.linspace(0, 1, df + 1), np.eye(df + 1), bc_type="natural")(t)
    left = np.linalg.lstsq(basis, y.T)[1]
    return f.sf((len(t) * y.var(axis=1) / left - 1) * (len(t) - df - 1) / df, df, len(t) - df - 1)


def power_rows() -> Iterator[list[Any]]:
    """A fifth of the curves change, by about as much as is hard to find."""
    rng, changes = np.random.default_rng(SEED), np.arange(COMPARISONS) % 5 == 0
    for n in (12, 48):
        t, sizes, found = np.linspace(0, 1, n), (1, 2, 3, 4, 6, 8), []
        for shape, _ in noises.shapes(n).values():
            y = rng.normal(size=(COMPARISONS, n)) + np.outer(changes, zscore(shape)) * 4 / np.sqrt(
                n
            )
            ours = [bassjax.fit(t, y, share=x, **PLAIN).test()["p"] for x in (False, True)]
            p = np.array([*ours, *(_f_test(t, y, df) for df in sizes)]) < 0.05
            found.append([*p[:, changes].mean(axis=1), p[1, ~changes].mean()])
        alone, shared, *fixed, alarms = np.mean(found, axis=0)
        yield [n, alone, shared, alarms, max(fixed), sizes[np.argmax(fixed)]]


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
        table(
            "Random labels",
            ["Batch", "A group", "One is thinned", *ALARMS],
            real_rows(sys.argv[1:]),
        )
    table("Alike, but not observed alike", ["Design", "Derivative", *ALARMS], unlike_rows())
    table("Flat curves: p < 0.05, by length", ["Noise", *map(str, FLAT_LENGTHS)], flat_rows())
    header = [
        "Points",
        "Found alone",
        "With sharing",
        "Its false alarms",
        "By the best F test",
        "Its df",
    ]
    table("Changes found, over nine shapes", header, power_rows())
    header = ["Method", "Found", "False among the finds", "p < 0.05 where alike", "Seconds"]
    table("A screen, on one core", header, screen_rows())


if __name__ == "__main__":
    main()
