"""Compile for real GPUs, with or without one, and fail if a count is over its limit.

`--methods` adds the other methods, and `--every` also more kinds of noise, sizes, cards and
questions. Any other argument picks the cases whose titles start with it.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import jax
import numpy as np

from bassjax import Compute, Result
from bassjax.backend.devices import cores
from bassjax.options.declared import COUNTS
from bassjax.results.result import fits_of
from benchmarks.common import announce, plain_fit, table
from validation import gpu_compiler
from validation.gpu_compiler import Report

CURVES, POINTS = 8192, 201
MOST_LAUNCHES = {"Default": 600, "Correlated noise": 2000, "Season": 4000, "Band from NUTS": 1000}
ROBUST = {"errors": "student", "noise": "varying"}


class Case(NamedTuple):
    title: str
    options: dict[str, Any] = {}  # noqa: RUF012
    dtype: str = "float32"
    card: str = "H100"
    under_jit: bool = False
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
QUICK = [Case("Default"), Case("Band from NUTS", {"method": "nuts"})]
USUAL = [
    Case("Season", {"season": 0.2}),
    Case("Correlated noise", {"noise": "correlated"}),
    Case("Features"),
    Case("Shared", {"share": True}),
    Case("Quantile", {"quantile": 0.9}),
    Case("Covariate", {"covariates": {"x": np.arange(POINTS) % 7}}),
]
METHODS = [
    Case("NUTS", {"method": "nuts"}),
    Case("HMC", {"method": "hmc"}),
    Case("Correlated noise, jumps", {"noise": "correlated", "jumps": True}),
    Case("Gibbs", {"method": "gibbs"}, "float64"),
    Case("SDE II", {"model": "sde2"}),
    Case("inla", {"method": "inla"}),
    Case("Default, under `jit`", dtype="float64", under_jit=True),
    Case("Default", card="A100"),
]
MORE = [
    Case("Default", dtype="float64"),
    Case("Default, under `jit`", under_jit=True),
    Case("Default, with gaps"),
    Case("Default", card="A10"),
    Case("Default", card="T4"),
    Case("Default", card="L4", dtype="float64"),
    Case("Default, by the scan", kernel=False),
    Case("16 points", shape=(CURVES, 16)),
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
    Case("Features, cycle", {"period": 0.3}),
    *(Case(title) for title in ("Slope", "Simultaneous band", "1,000 draws")),
    *(Case(title) for title in QUESTIONS if title.startswith("Second")),
    Case("Leave-one-out, Student", {"errors": "student"}),
]


def _unfitted(t: np.ndarray, y: np.ndarray, options: dict[str, Any], compute: Compute) -> Result:
    """A result of the right shapes, which is all that the compiler sees."""
    shapes = fits_of(jax.eval_shape(partial(plain_fit, t, **options), y))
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
    if case.title.endswith("gaps"):
        y[::2, ::7] = np.nan
    if case.options.get("share"):
        sample = np.random.default_rng(0).normal(size=(64, 12)) @ np.cos(np.outer(range(12), 3 * t))
        population = plain_fit(t, sample + y[:64], share=True).population
        case = case._replace(options=case.options | {"share": population})
    compute = Compute(kernel=None if case.kernel else False, threads=1)
    fit = partial(plain_fit, t, compute=compute, **case.options)
    if case.under_jit:
        return gpu_compiler.under_jit(case.card, fit, case.shape, case.dtype)
    if case.title in QUESTIONS:
        result = _unfitted(t, y, case.options, compute)
        return gpu_compiler.called_directly(case.card, partial(QUESTIONS[case.title], result))
    return gpu_compiler.called_directly(case.card, partial(fit, y))


def breaches(case: Case, report: Report) -> list[str]:
    most = MOST_LAUNCHES.get(case.title) if case.card == "H100" else None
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
                report.test_launches or "",
                report.needed / report.lanes / 1e3,
                f"{report.needed / report.planned:.0%}",
                report.registers or "",
                report.spilled if report.kernels else "",
                round(report.seconds),
            ]


def main() -> None:
    gpu_compiler.without_a_card_use_the_cpu()
    announce("GPU")
    header = ["Code", "Card", "Precision", "Curves a call", "Launches", "For the warnings"]
    header += ["kB a curve", "Of the plan", "Registers", "Spilled bytes", "Compiling, s"]
    every, found, chosen = METHODS + USUAL + QUICK + MORE, list[str](), tuple(sys.argv[1:])
    sets = {(): USUAL + QUICK, ("--quick",): QUICK, ("--methods",): METHODS + USUAL + QUICK}
    cases = sets.get(chosen) or [
        x for x in every if "--every" in chosen or x.title.startswith(chosen)
    ]
    table("From the compiler", header, compiled_rows(cases, found))
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
