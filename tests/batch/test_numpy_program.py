import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import bassjax
from bassjax.batch import compiling, run
from bassjax.batch.numpy_program import Program, in_numpy
from bassjax.batch.plan import Effort, Layout
from bassjax.datasets import simulate
from tests.helpers import ONE_BY_ONE, fit

X = np.random.default_rng(0).uniform(0.5, 2, (5, 3)).astype(np.float32)
PLACES = np.array([[4, 0, 4], [1, 1, 2]], np.int32), np.arange(3, dtype=np.int32)


def at(x):
    return x.at[PLACES].get(mode="promise_in_bounds")


FUNCTIONS = {
    "scan": lambda x: lax.scan(lambda c, r: (c * r + x[0], (c, r)), x[1], x, reverse=True),
    "scan without rows": lambda x: lax.scan(lambda c, _: (c[::-1], c[0]), (x, -x), length=3),
    "map": lambda x: lax.map(lambda row: at(x * row).sum(0) + lax.erfc(row), x),
    "cond": lambda x: [lax.cond(x[0, 0] > y, jnp.exp, jnp.log, x) for y in (0, 3)],
    "scatter": lambda x: x.at[PLACES].add(x[:2], mode="promise_in_bounds"),
    "slices": lambda x: (x[1::2], x.T, lax.dynamic_slice(x, (jnp.int32(9 * x[0, 0]), 0), (2, 3))),
    "parts": lambda x: jnp.stack(jnp.unstack(jnp.split(x, [2])[1], axis=1)) ** 3,
    "the same twice": lambda x: (x * 2 - x * 2.5, x * 2, x - 1, 1 - x, x),
    "zeros of both signs": lambda x: (1 / (x * 0.0), 1 / (x * -0.0)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_shapes_and_types_are_xlas(name):
    program = pickle.loads(pickle.dumps(in_numpy(FUNCTIONS[name], X)))
    for a, b in zip(*map(jax.tree.leaves, (program(X), jax.jit(FUNCTIONS[name])(X))), strict=True):
        assert_allclose(a, np.asarray(b), rtol=1e-5, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: lax.div(jnp.int32(x), 2),
        lambda x: jnp.take_along_axis(x, jnp.int32(x), 0),
        lambda x: jnp.einsum("ij,ij->i", x, x),
    ],
)
def test_what_has_no_rule_is_refused_before_it_runs(function):
    with pytest.raises(NotImplementedError, match="no rule"):
        in_numpy(function, X)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "float32"},
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (
                {"model": "oss", "yerr": 0.02},
                {
                    "mesh": "linear",
                    "knots": 5,
                    "priors": bassjax.Priors(tau=(1, 1), eta=(1, 1), kappa=7),
                },
            )
        ),
    ],
    ids=str,
)
def test_a_fit_in_numpy_is_the_compiled_fit(monkeypatch, options):
    t, y, truth = simulate("growth", 5, n=30, uneven=True)
    t = np.broadcast_to(t, y.shape).copy()
    y[0], y[1, 10:19], y[2, 3:], t[3, 1::2] = (
        truth[0] + (y[0] - truth[0]) / 100,
        np.nan,
        np.nan,
        t[3, ::2],
    )
    monkeypatch.setattr(compiling, "_loaded", {})
    monkeypatch.setattr(
        run,
        "thrifty_plan",
        lambda plan, *_: plan._replace(layout=Layout(30, 16, effort=Effort.NONE)),
    )
    found = fit(t, y, compute=None, **options)
    assert [type(x) for x in compiling._loaded.values()] == [Program]
    expected, tolerance = (
        fit(t, y, compute=ONE_BY_ONE, **options),
        5e-3 if "dtype" in options else 1e-8,
    )
    # In float32, rounding moves λ and the evidence of a curve with hardly any noise.
    fragile = () if "dtype" in options else ("log_lambda", "edf", "log_evidence", "checks")
    for name in ("mean", "sd", "noise_sd", "status", *fragile):
        assert_allclose(
            getattr(found, name), getattr(expected, name), tolerance, tolerance / 10, strict=True
        )


def test_the_time_in_numpy_adds_up_over_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("BASSJAX_CACHE", str(tmp_path))

    def in_a_new_process(*seconds):
        monkeypatch.setattr(compiling, "_wasted", {})
        return list(map(compiling.Family(None, None, (jax.devices()[0],)).waste, seconds))

    assert in_a_new_process(0.25) == [0]  # loading compiled code would take longer
    assert in_a_new_process(1.3, 0.25) == [1, 1.25]
    assert in_a_new_process(1.3) == [2.25]
