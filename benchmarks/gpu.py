"""Compile for real GPUs, with or without one, and fail if a count is over its limit.

`--methods` adds the other methods, and `--every` also more kinds of noise, sizes, cards and
questions. On a machine with a GPU, the kernel is then run against the scan, and both are timed.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import bassjax
from bassjax import Compute, Result
from bassjax.options.declared import COUNTS
from bassjax.results.result import fits_of
from bassjax.runtime import gpu_kernel
from bassjax.runtime.devices import cores
from benchmarks.common import announce, cold_and_warm, table
from validation import gpu_compiler
from validation.gpu_compiler import CARDS, Report

CURVES, POINTS = 8192, 201
MOST_LAUNCHES = {"Default": 1500, "Correlated noise": 5000}  # by the start of a case's title
ROBUST = {"errors": "student", "noise": "varying"}


class Case(NamedTuple):
    title: str
    options: dict[str, Any] = {}  # noqa: RUF012
    dtype: str = "float32"
    card: str = "H100"
    route: str = "direct"  # or "jit", or "resident" for arrays that stay on the device
    shape: tuple[int, int] = (CURVES, POINTS)
    kernel: bool = True


QUESTIONS: dict[str, Callable[[Result], object]] = {
    "Features": lambda result: result.features(crossing=0.0),
    "Features, cycle": lambda result: result.features(),
    "Slope": lambda result: result.predict(deriv=1),
    "Simultaneous band": lambda result: result.band(simultaneous=True),
    "1,000 draws": lambda result: result.sample(0),
    "Leave-one-out, Student": lambda result: result.loo(),
    "Second derivative": lambda result: result.predict(deriv=2),
    "Second derivative's simultaneous band": lambda result: result.predict(deriv=2).band(
        simultaneous=True
    ),
    "Band from NUTS": lambda result: result.band(),
}
QUICK = [Case("Default"), Case("Features")]
USUAL = [
    Case("Shared", {"share": True}),
    Case("Quantile", {"quantile": 0.9}),
    Case("Covariate", {"covariates": {"x": np.arange(POINTS) % 7}}),
]
METHODS = [
    Case("NUTS", {"method": "nuts"}),
    Case("Season", {"season": 0.2}),
    Case("Correlated noise, jumps", {"noise": "correlated", "jumps": True}),
    Case("Gibbs", {"method": "gibbs"}, "float64"),
    Case("SDE II", {"model": "sde2"}),
    Case("inla", {"method": "inla"}),
    Case("Default, under `jit`", dtype="float64", route="jit"),
    Case("Default", card="A100"),
]
MORE = [
    Case("Default", dtype="float64"),
    Case("Default, under `jit`", route="jit"),
    Case("Default, on the device's arrays", route="resident"),
    Case("Default", card="A10"),
    Case("Default", card="L4", dtype="float64"),
    Case("Default, by the scan", kernel=False),
    Case("16 points", shape=(CURVES, 16), route="resident"),
    Case("One curve of 1,000,000 points", shape=(1, 10**6)),
    Case("Known errors", {"yerr": 0.1}),
    Case("GCV", {"model": "oss", "lam": "gcv"}),
    Case("Student, varying noise", ROBUST),
    Case("SDE II, Student, varying noise", ROBUST | {"model": "sde2"}),
    Case("NUTS, Student, varying noise", ROBUST | {"method": "nuts"}),
    Case("Gibbs, Student", {"errors": "student", "method": "gibbs"}),
    Case("Shared, Student", {"share": True, "errors": "student"}),
    Case("Monotone", {"shape": "increasing"}),
    Case("Negative binomial", {"errors": "negative_binomial"}),
    Case("Correlated noise", {"noise": "correlated"}),
    Case("Features, cycle", {"period": 0.3}),
    *(Case(title) for title in ("Slope", "Simultaneous band", "1,000 draws")),
    *(Case(title) for title in QUESTIONS if title.startswith("Second")),
    Case("Leave-one-out, Student", {"errors": "student"}),
    Case("Band from NUTS", {"method": "nuts"}),
]


def _unfitted(t: np.ndarray, y: np.ndarray, options: dict[str, Any], compute: Compute) -> Result:
    """A result of the right shapes, which is all that the compiler sees."""
    shapes = fits_of(jax.eval_shape(partial(bassjax.fit, t, **options), y))
    fits = jax.tree.map(lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), shapes)
    fits = fits.changed(
        lambda x: x._replace(rows=x.rows._replace(t=np.broadcast_to(t, y.shape), y=y))
    )
    return Result(replace(fits, context=replace(fits.context, compute=compute)))


def report_of(case: Case) -> Report:
    gpu_compiler.prepare()
    t = np.linspace(0, 1, case.shape[1])
    y = np.random.default_rng(0).normal(size=case.shape).astype(case.dtype)
    y = np.abs(y).round() if case.options.get("errors") in COUNTS else y
    if case.options.get("share"):
        sample = np.random.default_rng(0).normal(size=(64, 12)) @ np.cos(np.outer(range(12), 3 * t))
        population = bassjax.fit(t, sample + y[:64], share=True).population
        case = case._replace(options=case.options | {"share": population})
    if case.route == "jit":
        fit = partial(bassjax.fit, t, compute=Compute(kernel=case.kernel), **case.options)
        return gpu_compiler.under_jit(case.card, fit, case.shape, case.dtype)
    compute = Compute(devices=[gpu_compiler.device_of(case.card)], kernel=case.kernel, threads=1)
    if case.title in QUESTIONS:
        call = partial(QUESTIONS[case.title], _unfitted(t, y, case.options, compute))
        return gpu_compiler.called_directly(case.card, call, last=True)
    call = partial(bassjax.fit, t, y, compute=compute, **case.options)
    return gpu_compiler.called_directly(case.card, call, resident=case.route == "resident")


def breaches(case: Case, report: Report) -> list[str]:
    most = MOST_LAUNCHES.get(case.title.partition(",")[0]) if case.kernel else None
    found = report.breaches(case.dtype, case.kernel, most)
    return [f"{case.title} ({case.card}, {case.dtype}) {text}." for text in found]


def compiled_rows(cases: list[Case], found: list[str]) -> Iterator[list[object]]:
    """Each in a fresh process, which cannot reuse another's work and never touches a card."""
    with ProcessPoolExecutor(min(cores(), 4), get_context("spawn"), max_tasks_per_child=1) as pool:
        for case, report in zip(cases, pool.map(report_of, cases), strict=True):
            found += breaches(case, report)
            yield [
                case.title,
                case.card,
                case.dtype,
                f"{report.lanes:,}",
                "varies" if report.launches is None else f"{report.launches:,}",
                report.needed / report.lanes / 1e3,
                f"{report.needed / report.planned:.0%}",
                report.registers or "",
                report.spilled if report.kernels else "",
                round(report.seconds),
            ]


def timed_rows(shape: tuple[int, int], found: list[str]) -> Iterator[list[object]]:
    t, y, _ = bassjax.datasets.simulate("example3", shape[0], n=shape[1])
    for dtype, tolerance in (("float32", 1e-2), ("float64", 1e-7)):
        with jax.enable_x64(True):
            values = jnp.asarray(y, dtype)
        fits = [
            partial(bassjax.fit, t, values, compute=Compute(kernel=x, tuned_for="gpu"))
            for x in (True, False)
        ]
        times = [cold_and_warm(lambda fit=fit: jax.block_until_ready(fit().mean)) for fit in fits]
        ours, scanned = (fit() for fit in fits)
        error = float(
            np.max(
                np.abs(np.asarray(ours.mean) - np.asarray(scanned.mean)) / np.asarray(scanned.sd)
            )
        )
        found += [f"The kernel differs from the scan in {dtype}."] * (not error < tolerance)
        yield [dtype, error, *times[0], *times[1], times[1][1] / times[0][1]]


def main() -> None:
    gpu_compiler.without_a_card_use_the_cpu()
    announce("GPU")
    found = list[str]()
    if {card.capability for card in CARDS.values()} != set(gpu_kernel.CAPABILITIES):
        found.append("The kernel is chosen for other cards than those compiled for here.")
    header = ["Code", "Card", "Precision", "Curves a call", "Launches", "kB a curve", "Of the plan"]
    header += ["Registers", "Spilled bytes", "Compiling, s"]
    cases = QUICK if "--quick" in sys.argv else USUAL + QUICK
    if "--every" in sys.argv:
        cases = METHODS + cases + MORE
    elif "--methods" in sys.argv:
        cases = METHODS + cases
    table("From the compiler", header, compiled_rows(cases, found))
    if jax.default_backend() == "gpu":
        header = ["Precision", "Difference, in sds", "Kernel: compiling, s", "running, s"]
        header += ["Scan: compiling, s", "running, s", "Scan over kernel"]
        table("On this card", header, timed_rows((CURVES, POINTS), found))
    else:
        print("\nThere is no GPU here, so nothing was run or timed.")
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
