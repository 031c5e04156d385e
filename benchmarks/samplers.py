"""How well the samplers mix, and how closely every method agrees with NUTS."""

import time
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

import bassjax
from bassjax.datasets import simulate
from benchmarks.common import CONFIG, SEED, announce, plain_fit, table
from validation.references import padded

SETTINGS = CONFIG["samplers"]
CASES = [("example1", False), ("example2", False), ("example3", False), ("example2", True)]


def _label(name: str, uneven: bool) -> str:
    return name + ", random t" * uneven


def _curves(name: str, uneven: bool, count: int) -> tuple[np.ndarray, np.ndarray]:
    t, y, _ = simulate(name, SETTINGS["in_lockstep"], uneven=uneven, seed=SEED)
    return np.broadcast_to(t, y.shape)[:count], y[:count]


@cache
def _sampled(method: str, name: str, uneven: bool, count: int) -> tuple[bassjax.Result, float]:
    """The result, and the seconds per curve on one thread once compiled."""
    t, y = _curves(name, uneven, count)
    compute = bassjax.Compute(chunk_size=1, threads=1)
    plain_fit(t[:1], y[:1], method=method, compute=compute)
    start = time.perf_counter()
    return plain_fit(t, y, method=method, compute=compute), (time.perf_counter() - start) / count


def mixing_rows() -> Iterator[list[Any]]:
    for case in CASES[:3]:
        (nuts, nuts_seconds), (gibbs, gibbs_seconds) = (
            _sampled("nuts", *case, SETTINGS["replicates"]),
            _sampled("gibbs", *case, SETTINGS["compared"]),
        )
        smallest = [
            np.minimum(x.diagnostics.ess_bulk, x.diagnostics.ess_tail) for x in (nuts, gibbs)
        ]
        good = np.sum((nuts.diagnostics.rhat < 1.01) & (smallest[0] > 400))
        rates = np.median(smallest[0]) / nuts_seconds, np.median(smallest[1]) / gibbs_seconds
        yield [
            case[0],
            f"{good} of {len(nuts)}",
            nuts_seconds,
            np.median(smallest[0]),
            *rates,
            rates[0] / rates[1],
        ]


def lockstep_rows() -> Iterator[list[Any]]:
    """NUTS takes a CPU's curves one at a time, so the first few give its rate for the batch."""
    for case in CASES[:3]:
        count, compute = SETTINGS["in_lockstep"], bassjax.Compute(threads=1)
        nuts, nuts_seconds = _sampled("nuts", *case, SETTINGS["replicates"])
        sample = partial(plain_fit, method="hmc", compute=compute)
        sample(*_curves(*case, count // 4))  # which compiles the same code
        start = time.perf_counter()
        hmc, seconds = sample(*_curves(*case, count)), (time.perf_counter() - start) / count
        ess, of_nuts = (
            np.minimum(x.diagnostics.ess_bulk, x.diagnostics.ess_tail) for x in (hmc, nuts)
        )
        good = np.sum((hmc.diagnostics.rhat < 1.01) & (ess > 400))
        ratio = np.median(ess) / seconds / (np.median(of_nuts) / nuts_seconds)
        apart = distance(hmc[: len(nuts)], nuts)
        yield [case[0], f"{good} of {count}", seconds, np.median(ess), ratio, apart]


def distance(fit: bassjax.Result, reference: bassjax.Result) -> str:
    """The worst curve's RMS difference of means, in posterior sds, and of sds, in percent."""
    means = np.sqrt(np.nanmean(((fit.mean - reference.mean) / reference.sd) ** 2, axis=-1))
    sds = np.sqrt(np.nanmean((fit.sd / reference.sd - 1) ** 2, axis=-1))
    return f"{means.max():.2f}, {sds.max():.0%}"


def agreement_rows() -> Iterator[list[Any]]:
    count = SETTINGS["compared"]
    for case in CASES:
        t, y = _curves(*case, count)
        nuts = _sampled("nuts", *case, count if case[1] else SETTINGS["replicates"])[0][:count]
        row = [
            distance(plain_fit(t, y), nuts),
            distance(_sampled("gibbs", *case, count)[0], nuts),
        ]
        t, y = padded(t, 201), padded(y, 201)
        few = plain_fit(t, y, method="nuts", knots=10)
        row.append(distance(plain_fit(t, y, method="inla"), few))
        nuts = plain_fit(t, y, "sde2", "nuts")
        yield [
            _label(*case),
            *row,
            *(distance(plain_fit(t, y, "sde2", method), nuts) for method in ("laplace", "inla")),
        ]


def noise_rows() -> Iterator[list[Any]]:
    rng = np.random.default_rng(SEED)
    for options in [
        {"errors": "student"},
        {"errors": "cauchy"},
        {"noise": "varying"},
        {"errors": "student", "noise": "varying"},
    ]:
        row = [", ".join(options.values())]
        for name in ("example1", "example2"):
            t, y, truth = simulate(name, SETTINGS["compared"], seed=SEED)
            noise = (y - truth) * (15 ** (t - 0.7) if "noise" in options else 1)
            y = truth + noise * np.where(
                ("errors" in options) & (rng.uniform(size=y.shape) < 0.05), 10, 1
            )
            row.append(
                distance(plain_fit(t, y, **options), plain_fit(t, y, method="nuts", **options))
            )
        yield row


if __name__ == "__main__":
    announce("Samplers")
    header = [
        "Curve",
        "NUTS: R-hat < 1.01 and ESS > 400",
        "Seconds a curve",
        "Smallest ESS",
        "ESS a second",
        "Gibbs: ESS a second",
        "Ratio",
    ]
    table("Mixing, with default settings", header, mixing_rows())
    header = ["Curve", "Mixed as well", *header[2:4], "ESS a second, over NUTS's", "Distance"]
    table("HMC in lockstep", header, lockstep_rows())
    header = ["Curve", "laplace", "gibbs", "inla", "sde2, laplace", "sde2, inla"]
    table(
        f"Distance from NUTS on the same model, worst of {SETTINGS['compared']} curves",
        header,
        agreement_rows(),
    )
    table("The same for laplace under other noise", ["Model", "example1", "example2"], noise_rows())
