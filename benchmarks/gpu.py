"""Time a GPU against the same machine's cores, its peers on the card, and the card's limit.

`--quick` leaves out the other models and questions, and ends within eight minutes. It needs no
install: run it from the project's folder. Without a card, only the host's share is timed.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np

import bassjax
from bassjax import Compute
from bassjax.backend.compiling import KernelCode
from bassjax.backend.cuda.launch import launch
from benchmarks import gpu_peers
from benchmarks.common import announce, mse, plain_fit, seconds, table
from validation.gpu_cases import MODELS, QUESTIONS, options_and_data
from validation.gpu_compiler import without_a_card_use_the_cpu

CURVES, POINTS, CURVES_OF_EACH_MODEL, CURVES_OF_PEERS, CURVES_SAMPLED = (
    131_072,
    201,
    8192,
    4096,
    256,
)
Timed = tuple[float, float, Any]


def first_and_warm(work: Callable[[], Any], repeats: int = 5) -> Timed:
    """The seconds of the first call and of the quickest later one, and the result."""
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    first = time.perf_counter() - start
    return (
        first,
        min(seconds(lambda: jax.block_until_ready(work())) for _ in range(repeats)),
        result,
    )


def _mean_and_sd(t: np.ndarray, y: Any, compute: Compute | None = None) -> tuple[Any, Any]:
    result = plain_fit(t, y, compute=compute)
    return result.mean, result.sd


def _limit(y: jax.Array) -> list[jax.Array]:
    """One thread fits one curve and stores almost nothing. y is shaped (points, curves)."""
    text = f"#define REAL float\n#define CURVES {y.shape[1]}\n"
    text += Path(__file__).with_name("whole_fit.cu").read_text()
    return launch(text, y.shape[1], [y], [jax.typeof(y)] * 2)


def default_fit_rows(curves: int, cpu: Compute) -> Iterator[list[object]]:
    t, y, truth = bassjax.datasets.simulate("example3", curves, n=POINTS)
    y, few = y.astype(np.float32), min(curves, CURVES_OF_PEERS)
    on_card, limit = jnp.asarray(y), jax.jit(_limit)
    jobs = {
        "NumPy to NumPy": partial(_mean_and_sd, t, y),
        "The card's own arrays": partial(_mean_and_sd, t, on_card),
        "Limit: one thread a curve": partial(limit, jnp.asarray(y.T)),
        f"All {os.cpu_count()} CPU cores": partial(_mean_and_sd, t, y, cpu),
    }
    for title, (package, fit) in gpu_peers.PEERS.items():
        if find_spec(package):
            jobs[title] = partial(fit, t, y[:few])
    ours = None
    for title, job in jobs.items():
        first, warm, (mean, *_) = first_and_warm(job, 1 if title in gpu_peers.PEERS else 5)
        mean = np.asarray(mean).T if title.startswith("Limit") else np.asarray(mean)
        each = 1e6 * warm / len(mean)
        ours = ours or each
        yield [title, f"{len(mean):,}", first, each, each / ours, np.median(mse(mean[:few], truth))]


def other_rows(curves: int, cpu: Compute) -> Iterator[list[object]]:
    def row(
        title: str, count: int, work: Callable[[Compute | None], Callable[[], Any]]
    ) -> list[object]:
        card, cores = (first_and_warm(work(compute), 1)[:2] for compute in (None, cpu))
        return [title, f"{count:,}", *card, *cores, cores[1] / card[1]]

    def fitting(name: str, count: int, compute: Compute | None) -> Callable[[], Any]:
        options, t, y = options_and_data(name, count, POINTS)
        fit = partial(plain_fit, t, y.astype(np.float32), compute=compute, **options)
        return lambda: fit().mean

    for name, options in MODELS.items():
        count = min(curves, CURVES_SAMPLED) if "method" in options else curves
        yield row(name, count, partial(fitting, name, count))
    results = {compute: fitting("default", curves, compute)() for compute in (None, cpu)}
    for name, ask in QUESTIONS.items():
        yield row(name, curves, lambda compute, ask=ask: partial(ask, results[compute]))


def host_rows(curves: int) -> Iterator[list[object]]:
    """The card's work is made free, by giving each call the results of the first."""
    kept, answers = KernelCode._kept, {}

    def free(*what: Any) -> Callable[..., Any]:
        code = kept(*what)
        return lambda *given: answers.get(code) or answers.setdefault(code, code(*given))

    t, y, _ = bassjax.datasets.simulate("example3", curves, n=POINTS)
    card = Compute(kernel=True, threads=1, chunk_size=min(curves, 4096))
    core = Compute(threads=1, devices=jax.devices("cpu")[:1])
    for dtype in ("float32", "float64"):
        given, costs = y.astype(dtype), []
        for compute, how in ((card, free), (core, kept)):
            times = []
            with patch.object(KernelCode, "_kept", how):
                for _ in range(4):
                    start = time.process_time()
                    _mean_and_sd(t, given, compute)
                    times.append(time.process_time() - start)
            costs.append(1e6 * min(times) / curves)
        yield [dtype, *costs, costs[0] / costs[1]]


def main() -> None:
    os.environ.setdefault("BASSJAX_CACHE", "off")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs room too.
    without_a_card_use_the_cpu()
    announce("GPU")
    has_card, quick = jax.default_backend() == "gpu", "--quick" in sys.argv
    cpu = Compute(devices=jax.devices("cpu")[:1])
    if has_card:
        header = [
            "Route",
            "Curves",
            "First call, s",
            "µs a curve",
            "Over the first row",
            "Median MSE",
        ]
        table("The default fit in float32", header, default_fit_rows(CURVES, cpu))
    if has_card and not quick:
        header = ["Model or question", "Curves", "Card: first call, s", "later, s"]
        header += ["Cores: first call, s", "later, s", "Cores over card"]
        table("Other work", header, other_rows(CURVES_OF_EACH_MODEL, cpu))
    if not (has_card and quick):
        header = ["Precision", "With a free card, µs a curve", "The whole fit on a CPU", "Share"]
        table("Processor time on the host, warnings included", header, host_rows(CURVES // 4))
    if not has_card:
        print("\nThere is no GPU here, so nothing was run on one.")


if __name__ == "__main__":
    main()
