import pickle
from collections import Counter, OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import bassjax
from bassjax.backend import compiling, plan, run
from bassjax.backend.compiling import KernelCode
from bassjax.backend.numpy import interpreter
from bassjax.backend.numpy.interpreter import Program, interpret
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
    "while": jax.vmap(lambda row: lax.while_loop(lambda x: x[0] < 9, lambda x: 2 * x, row)),
    "whole numbers": lambda x: [f(jnp.int32(9 * x - 9), -2) for f in (lax.div, lax.rem, jnp.mod)],
    "bits": lambda x: lax.shift_right_logical(-jnp.int32(99 * x), 3) ^ 5,
    "take": lambda x: [
        jnp.take_along_axis(x, jnp.int32(4 * x), 0, mode=m) for m in ("clip", "fill")
    ],
    "windows": lambda x: jax.vmap(lambda r: lax.dynamic_slice(x, (jnp.int32(3 * r[0]), 1), (2, 2)))(
        x
    ),
    "put": lambda x: [
        jax.vmap(lambda r: r.at[jnp.int32(2 * r[0])].set(7, mode="drop"), 0, 1)(x),
        x.at[jnp.int32(4 * x[:, 0])].max(1.5 * x, mode="clip"),
        lax.dynamic_update_slice(x, -x[:2], (jnp.int32(9 * x[0, 0]), 0)),
    ],
    "pad": lambda x: lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -1, 0)]),
    "products": lambda x: (jnp.einsum("ij,ij->i", x, x), jnp.einsum("ji,ki->ijk", x, x[:2])),
    "order": lambda x: (lax.top_k(x, 2), x.argmax(0), lax.cummax(x, 1, True), jnp.cumsum(x, 0)),
    "largest nearby": lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (3, 1), (1, 1), "SAME"),
    "special": lambda x: [
        lax.lgamma(x + 2),
        lax.digamma(x + 2),
        lax.polygamma(1.0, x),
        lax.round(x),
    ],
    "eigenvalues": lambda x: [jnp.linalg.eigvalsh(x.T @ x + k) for k in (0, jnp.nan)],
    "by platform": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_shapes_and_types_are_xlas(name):
    program = pickle.loads(pickle.dumps(interpret(FUNCTIONS[name], X)))
    for a, b in zip(*map(jax.tree.leaves, (program(X), jax.jit(FUNCTIONS[name])(X))), strict=True):
        assert_allclose(a, np.asarray(b), rtol=1e-5, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        jnp.arctan,
        lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2, 1), (2, 1), "SAME"),
    ],
)
def test_what_has_no_rule_is_given_to_jax(function):
    assert_allclose(interpret(lambda x: 2 * function(x + 1), X)(X), 2 * function(X + 1), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (
                {"dtype": "float32"},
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
    monkeypatch.setattr(compiling, "_loaded", OrderedDict())
    monkeypatch.setattr(run, "choose_on_cpu", lambda _, best, interpreted, *__: interpreted)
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "student", "noise": "varying", "link": "log"},
        {"errors": "negative_binomial", "season": 0.3},
        {"errors": "binomial", "trials": 9, "period": 0.7, "jumps": True},
        {"noise": "correlated"},
        {"method": "inla", "knots": 2},
    ],
    ids=str,
)
def test_a_small_job_needs_no_compiler_whatever_its_model_or_question(monkeypatch, options):
    t, y, _ = simulate("growth", 3, n=16)
    monkeypatch.setattr(KernelCode, "cached_shapes", lambda _: [])
    monkeypatch.setattr(plan, "_slow_calls", Counter())
    monkeypatch.delattr(KernelCode, "_compile")
    monkeypatch.delattr(interpreter, "_by_jax")
    result = fit(t, np.abs(5 * y).round(), **options)
    answers = result.loo(), result.features(), result.predict(deriv=2).band(), result.interval()
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((answers, result.band(0.9, True))))
