"""Each runs in a process of its own, since a hang inside XLA cannot be interrupted."""

import os
import subprocess
import sys

import pytest

SECONDS = 400


def printed_by(program, *arguments):
    command = [sys.executable, "-W", "ignore", "-c", program, *arguments]
    return subprocess.run(
        command, stdout=subprocess.PIPE, text=True, timeout=SECONDS, check=True
    ).stdout


ALL_CORES = """
import os, sys, numpy as np, bassjax
from bassjax import Laplace, Sampler
from bassjax.backend.devices import cores
quick, short = Laplace(nodes=2, steps=1, cross_validate=False), Sampler(warmup=20, draws=10, thin=1)
options = {"model": "oss", "settings": quick} | eval(sys.argv[1])
y = np.random.default_rng(0).poisson(5, (128 * cores(), 32)).astype(float)
result = bassjax.fit(np.arange(32), y, **options, compute=bassjax.Compute(chunk_size=64))
os.environ["BASSJAX_CACHE"] = "off"
bassjax.backend.compiling._loaded.clear()
few = bassjax.fit(np.arange(32), y[:8], **options | dict(share=result.population or False))
apart = np.r_[(result.mean[:8] - few.mean) / few.sd, result.sd[:8] / few.sd - 1]
print(np.isfinite(result.mean).all(), np.abs(apart).max())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        "dict(errors='negative_binomial', season=7)",
        "dict(errors='student', link='log', noise='varying', period=7.3, model='sde1')",
        "dict(noise='correlated', jumps=True, yerr=2)",
        "dict(errors='binomial', trials=30)",
        "dict(errors='poisson', covariates={'x': np.arange(32) % 3})",
        "dict(quantile=0.8, shape='increasing')",
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in (
                "dict(jumps=True, model='sde1', settings=None)",
                "dict(model='sde2', knots=3)",
                "dict(share=True, model='sde1')",
                "dict(season=7, model='sde1', settings=None)",
                "dict(model='sde1', method='inla')",
                "dict(model='sde1', method='nuts', settings=short)",
                "dict(model='sde1', method='gibbs', settings=short)",
            )
        ),
    ],
)
def test_every_compiled_model_returns_on_all_cores_what_the_interpreter_does(options):
    finite, sds_apart = printed_by(ALL_CORES, options).split()
    assert finite == "True"
    assert float(sds_apart) < 1e-5


FORKED = """
import multiprocessing, sys, numpy as np, bassjax
t, y, _ = bassjax.datasets.simulate("example2", 3, n=12)
calls = {
    "small": lambda: bassjax.fit(t, y, "oss", lam=1.0),
    "compiled": lambda: bassjax.fit(t, y, "oss", lam=1.0, compute=bassjax.Compute(chunk_size=1)),
    "draws": lambda: calls["small"]().sample(0, 2),
    "read": lambda: bassjax.read(bassjax.__path__[0] + "/data/mcycle.csv"),
}

def outcome(name):
    try:
        calls[name]()
    except RuntimeError as error:
        return "refused" if "spawn" in str(error) and "whole batch" in str(error) else error
    return "done"

for before, names in [((), ["read"]), (("small", "read"), calls)]:
    list(map(outcome, before))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(outcome, names).get(120))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="nothing forks here")
def test_a_forked_child_does_what_it_can_and_refuses_what_would_hang():
    assert printed_by(FORKED).splitlines() == ["done", "done refused refused refused"]
