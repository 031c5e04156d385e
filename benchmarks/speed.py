"""Seconds per curve beside the peers. Rounds alternate, so that a busy machine slows all alike."""

import time
from collections import defaultdict
from functools import cache
from typing import Any

import numpy as np

import bassjax
from bassjax.configure import PLAIN
from benchmarks import peers
from benchmarks.common import CONFIG, SEED, Worker, announce, peak_gigabytes, seconds, table

SETTINGS = CONFIG["speed"]
CASES: dict[str, dict[str, Any]] = {
    "float64": {},
    "the plain model, stated": PLAIN,
    "float32": {"dtype": "float32"},
    "float64, each curve on its own t": {"uneven": True},
    "float64, 10% missing": {"missing": 0.1},
    'errors="student"': {"errors": "student"},
    'noise="varying"': {"noise": "varying"},
}
LONE = "one curve alone"


@cache
def _curves(uneven: bool = False, missing: float = 0) -> tuple[np.ndarray, np.ndarray]:
    t, y, _ = bassjax.datasets.simulate(
        SETTINGS["curve"], SETTINGS["curves"], uneven=uneven, seed=SEED
    )
    return t, np.where(np.random.default_rng(SEED).uniform(size=y.shape) < missing, np.nan, y)


def time_ours(options: dict[str, Any]) -> float:
    t, y = _curves(options.pop("uneven", False), options.pop("missing", 0))
    return seconds(lambda: bassjax.fit(t, y, **options).band()) / len(y)


def time_lone() -> float:
    t, y = _curves()
    return float(
        np.median([seconds(lambda curve=curve: bassjax.fit(t, curve).band()) for curve in y[:20]])
    )


def time_peer(name: str) -> float:
    t, y = _curves()
    return peers.available()[name](t, y[: SETTINGS["peer_curves"] * (1 if "mgcv" in name else 5)])[
        1
    ]


def time_start(whole_fit: bool) -> dict[str, float]:
    """In a fresh process: import JAX, then one first fit, or one first pair of sweeps."""
    start = time.perf_counter()
    import jax

    imported, spent = time.perf_counter(), defaultdict[str, float](float)

    def note(event: str, duration: float, **_: Any) -> None:
        spent[event.rpartition("/")[2]] += duration

    jax.monitoring.register_event_duration_secs_listener(note)
    t, y, _ = bassjax.datasets.simulate(SETTINGS["curve"])
    if whole_fit:
        bassjax.fit(t, y[0])
    else:
        with jax.enable_x64(True):
            jax.block_until_ready(jax.jit(bassjax.linalg.smooth)(t, t, t, t))
    return {
        "total": time.perf_counter() - start,
        "import": imported - start,
        "xla": spent["backend_compile_duration"],
    }


def memory() -> float:
    return peak_gigabytes()


def gain_from_all_cores() -> float:
    """From runs that follow each other closely: a process that has been idle starts slowly. Each
    lasts under a second, so a steady median needs many."""
    with Worker("benchmarks.speed", 1) as one, Worker("benchmarks.speed") as every:
        ratios = [one("time_ours", {}) / every("time_ours", {}) for _ in range(42)]
    return float(np.median(ratios[1:]))


def main() -> None:
    announce("Speed")
    times, compiling, names = defaultdict(list), {}, list(peers.available())
    with Worker("benchmarks.speed", 1) as one:
        jobs = {name: (one, "time_ours", case) for name, case in CASES.items()}
        jobs[LONE] = (one, "time_lone")
        for name, (worker, *call) in jobs.items():
            compiling[name] = seconds(lambda worker=worker, call=call: worker(*call))
        jobs |= {name: (one, "time_peer", name) for name in names}
        for _ in range(SETTINGS["rounds"]):
            for name, (worker, *call) in jobs.items():
                times[name].append(worker(*call))
        peak = one("memory")
    cost = {name: float(np.median(values)) for name, values in times.items()}
    base = min([name for name in names if "mgcv" in name] or [peers.SCIPY], key=cost.__getitem__)

    def row(name: str) -> list[Any]:
        first = (
            compiling[name] - cost[name] * (20 if name == LONE else SETTINGS["curves"])
            if name in compiling
            else ""
        )
        return [
            name,
            1e3 * cost[name],
            cost[base] / cost[name],
            cost[name] / cost["float64"],
            first,
        ]

    header = [
        "Fit",
        "ms a curve",
        f"Times as fast as {base}",
        "Cost over float64's",
        "Compiling, s",
    ]
    table(
        f"{SETTINGS['curves']:,} curves of {SETTINGS['curve']}, fit and band, on one core",
        header,
        map(row, cost),
    )
    print(f"\nPeak memory, with all cases in one process: {peak:.2f} GB.")
    print(f"All cores are {gain_from_all_cores():.2f} times as fast as one.")

    starts: dict[bool, list[Any]] = {False: [], True: []}
    for _ in range(SETTINGS["rounds"]):
        for whole_fit, found in starts.items():
            with Worker("benchmarks.speed") as fresh:
                found.append(list(fresh("time_start", whole_fit).values()))
    sweeps, fit = (np.median(found, axis=0) for found in starts.values())
    rows = [["One pair of sweeps", *sweeps, 1.0], ["The default fit", *fit, fit[0] / sweeps[0]]]
    table(
        "The first call in a fresh process, in seconds",
        ["Call", "In all", "Importing JAX", "XLA", "Ratio"],
        rows,
    )


if __name__ == "__main__":
    main()
