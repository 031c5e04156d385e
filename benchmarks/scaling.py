"""Cost against n and the batch's size, a million points, and the sweeps beside other solvers."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solveh_banded

import bassjax
from bassjax import Compute
from bassjax.backend.plan import make_plan
from bassjax.datasets import simulate
from bassjax.inference.dispatch import Method
from bassjax.linalg import Schedule, smooth
from bassjax.model.spec import Spec
from bassjax.posterior.fit import FitKernel
from benchmarks import peers
from benchmarks.common import (
    CONFIG,
    OUT,
    SEED,
    Worker,
    announce,
    cold_and_warm,
    inside,
    mse,
    peak_gigabytes,
    seconds,
    table,
)
from validation.steps import sequential_steps

SETTINGS = CONFIG["scaling"]
_DEFAULT_FIT = FitKernel(Spec(), Method(), "float64")
_REPEATS = 10  # pairs of sweeps per call, as in a fit, so that they share their memory


def fit_cost(
    name: str, curves: int, n: int, dtype: str, uneven: bool, repeats: int = 1
) -> dict[str, float]:
    t, y, truth = simulate(name, curves, n=n, uneven=uneven, seed=SEED)
    last: list[Any] = []

    def work() -> None:
        last.clear()
        last.append(bassjax.fit(t, y, dtype=dtype))
        last.append(last[0].band())

    compiling, warm = cold_and_warm(work, repeats)
    found = {"seconds": warm, "compiling": compiling, "memory": peak_gigabytes()}
    return found | {
        "mse": np.median(mse(last[0].mean, truth)),
        "coverage": inside(last[1], truth).mean(),
    }


def peer_cost(name: str, n: int) -> float:
    t, y, _ = simulate("example3", 2, n=n, seed=SEED)
    return peers.available()[name](t, y)[1]


def _schedule(n: int, curves: int, tuned_for: str | None = None) -> Schedule:
    return make_plan(Compute(tuned_for=tuned_for), curves, n, _DEFAULT_FIT).schedule


def _sweeps(n: int, curves: int, repeats: int) -> Callable[[], Any]:
    rng, shape = np.random.default_rng(SEED), (n, curves) if curves > 1 else (n,)
    h, p, y = (
        jnp.asarray(x)
        for x in (rng.exponential(size=shape), np.ones(shape), rng.normal(size=shape))
    )

    def repeated(h: Any, p: Any, y: Any) -> Any:
        def step(_: Any, q: Any) -> Any:
            found = smooth(h, q, p, y, schedule=_schedule(n, curves))
            return q * (1 + 1e-12 * (found.roughness - found.dof + found.log_det + found.misfit))

        return jax.lax.fori_loop(0, repeats, step, h * (20 / n) ** 4)

    return partial(
        jax.jit(repeated, compiler_options={"xla_cpu_prefer_vector_width": 512}), h, p, y
    )


def kernel_costs(n: int) -> dict[str, float]:
    """Nanoseconds a point in float64. The peers do less: none gives a gradient."""
    jax.config.update("jax_enable_x64", True)
    t, y, _ = simulate("sine", n=n)
    lanes = make_plan(Compute(), 8192, 201, _DEFAULT_FIT).shape.lanes
    banded = np.array(bassjax.model.spline_precision(jnp.arange(n, dtype=float)).at[0].add(1))
    work = {
        f"bassjax sweeps, {lanes} curves of 201": (_sweeps(201, lanes, 500), 201 * lanes * 500),
        f"bassjax sweeps, one curve of {n:,}": (_sweeps(n, 1, _REPEATS), n * _REPEATS),
        "SciPy solveh_banded (the mean alone)": (
            lambda: solveh_banded(banded, y[0], lower=True),
            n,
        ),
    }
    if importlib.util.find_spec("tinygp"):
        from tinygp import GaussianProcess, kernels

        @jax.jit
        def likelihood(t: Any, y: Any) -> Any:
            return GaussianProcess(
                kernels.quasisep.Matern32(0.1), t, diag=0.1, assume_sorted=True
            ).log_probability(y)

        work["tinygp quasiseparable (the likelihood alone)"] = (
            partial(likelihood, jnp.asarray(t), jnp.asarray(y[0])),
            n,
        )
    rounds = [
        {
            name: seconds(lambda run=run: jax.block_until_ready(run())) / points
            for name, (run, points) in work.items()
        }
        for _ in range(6)
    ]
    return {name: 1e9 * float(np.median([costs[name] for costs in rounds[1:]])) for name in work}


def size_rows() -> Iterator[list[Any]]:
    cases = [("example3", SETTINGS["large_batch"], 201, "float64", False)]
    cases += [
        ("doppler", 1, n, dtype, True)
        for dtype in ("float64", "float32")
        for n in SETTINGS["long_curves"]
    ]
    for case in cases:
        with Worker("benchmarks.scaling") as fresh:
            yield [
                case[0],
                f"{case[1]:,}",
                f"{case[2]:,}",
                case[3],
                *fresh("fit_cost", *case).values(),
            ]


def step_rows() -> Iterator[list[Any]]:
    n = SETTINGS["long_curves"][-1]
    points = jax.ShapeDtypeStruct((n,), "float32")
    for name, schedule in [
        ("sequential", Schedule()),
        ("a CPU's blocks", _schedule(n, 1, "cpu")),
        ("a GPU's blocks", _schedule(n, 1, "gpu")),
    ]:
        yield [
            f"A pair of sweeps on {n:,} points, {name}",
            f"{sequential_steps(partial(smooth, schedule=schedule), *[points] * 4):,}",
        ]


def plot_costs() -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
    lengths, batches = SETTINGS["lengths"], SETTINGS["batches"]
    with Worker("benchmarks.scaling", 1) as one:

        def ours(curves: int, n: int) -> float:
            return (
                1e3
                * one("fit_cost", "example3", curves, n, "float64", False, 3)["seconds"]
                / curves
            )

        left.loglog(
            lengths,
            [ours(SETTINGS["points"] // n, n) for n in lengths],
            "o-",
            lw=2.5,
            label="bassjax, in a batch",
        )
        right.loglog(batches, [ours(curves, 201) for curves in batches], "o-", lw=2.5)
        for name in peers.available():
            if "REML" not in name and "bam" not in name:
                costs = {n: 1e3 * one("peer_cost", name, n) for n in lengths if 40 < n <= 2000}
                (line,) = left.loglog(list(costs), list(costs.values()), "s--", ms=4, label=name)
                right.axhline(costs.get(201, np.nan), ls="--", color=line.get_color())
    left.set(xlabel="points in a curve", ylabel="ms a curve, on one core")
    right.set(xlabel="curves in the call (201 points each)")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(OUT / "scaling.png", dpi=100)
    print(f"\nWrote {OUT / 'scaling.png'}.")


if __name__ == "__main__":
    announce("Scaling")
    table("Sequential steps", ["Computation", "Steps"], step_rows())
    with Worker("benchmarks.scaling", 1) as worker:
        kernels = worker("kernel_costs", SETTINGS["long_curves"][-1])
    first = next(iter(kernels.values()))
    table(
        "Kernels, on one core",
        ["Kernel", "ns a point", "Ratio"],
        ([k, v, v / first] for k, v in kernels.items()),
    )
    header = [
        "Curve",
        "Curves",
        "n",
        "Precision",
        "Seconds",
        "Compiling, s",
        "Peak GB",
        "MSE",
        "Coverage",
    ]
    table("Large fits, with their bands, on all cores", header, size_rows())
    plot_costs()
