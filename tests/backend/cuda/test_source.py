"""The generated C, built for the host, against JAX."""

import itertools
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax import Compute
from bassjax.backend import code_cache, compiling
from bassjax.backend.cuda.source import OPERATIONS, source
from bassjax.backend.loops.lane_loop import LaneLoop
from bassjax.backend.loops.lane_scan import lane_scan
from bassjax.configure import PLAIN
from bassjax.datasets import simulate
from validation.cuda_on_host import built, kernels_on_host
from validation.gpu_cases import MODELS, QUESTIONS, options_and_data

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="it needs g++")
FLOATS = [0.0, -0.0, 0.3, -2.5, 7.0, 1e-30, 1e30, np.inf, -np.inf, np.nan]
WHOLE = [0, 1, -1, 5, -7, 23, 31, 32, 64, 1000, 2**31 - 1]
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]


@pytest.fixture(autouse=True)
def on_host(monkeypatch):
    """Code that calls back to Python must not be taken for other tests' code."""
    monkeypatch.setenv("BASSJAX_CACHE", "off")
    monkeypatch.setattr(compiling, "_loaded", type(compiling._loaded)())
    assert code_cache.names("") == []
    with kernels_on_host():
        yield


def of_floats(x, y):
    unary = [
        lax.neg,
        lax.sign,
        lax.abs,
        lax.square,
        lax.sqrt,
        lax.rsqrt,
        lax.exp,
        lax.log,
        lax.log1p,
    ]
    unary += [lax.expm1, lax.floor, lax.is_finite, lax.stop_gradient, jnp.copy, jax.nn.relu]
    binary = [lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, *COMPARISONS]
    whole = f"int{8 * x.dtype.itemsize}"
    return [
        *(f(x) for f in unary),
        *(f(x, y) for f in binary),
        *(x**k for k in (-2, 0, 1, 3)),
        *(x.astype(dtype) for dtype in (bool, "float32", "float64")),
        jnp.where(jnp.abs(x) < 9, x, 0).astype("int32"),
        lax.bitcast_convert_type(lax.bitcast_convert_type(x, whole) & 2**30, x.dtype),
        jnp.where(x < y, 0.1, -np.inf) + jnp.where(x == y, np.nan, x),
        jax.grad(lambda x: x * y + x * x)(x),
    ]


def of_whole_numbers(x, y):
    binary = [lax.add, lax.sub, lax.mul, lax.max, lax.min, lax.bitwise_and, lax.bitwise_or]
    shifts = [lax.shift_left, *([lax.shift_right_arithmetic] if x.dtype.kind == "i" else [])]
    return [
        *(f(x, y) for f in (*binary, *shifts, *COMPARISONS)),
        *(~x, -x, jnp.abs(x), lax.div(x, y | 1), x.astype("float32"), x.astype("int32")),
        *(~(x > y), (x > 0) & (y > 0), (x > 0) | (y > 0)),
        lax.select_n(jnp.clip(x, 0, 2).astype("int32"), x, y, jnp.iinfo(x.dtype).max - x),
    ]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "int64", "uint32"])
def test_each_operation_is_that_of_jax(dtype):
    values, step = (FLOATS, of_floats) if dtype[0] == "f" else (WHOLE, of_whole_numbers)
    x, y = np.array(list(itertools.product(values, values))).astype(dtype).T
    found = lane_scan(lambda _, row: ((), step(*row)), (), (x[None], y[None]), False, True)[1]
    with np.errstate(all="ignore"):
        for k, expected in enumerate(jax.jit(jax.vmap(step))(x, y)):
            assert_allclose(
                found[k][0],
                expected,
                rtol=2e-6 if "32" in dtype else 1e-14,
                atol=1e-37,
                strict=True,
                err_msg=str(k),
            )
            if expected.dtype.kind != "f":
                assert_array_equal(found[k][0], expected)


@pytest.mark.usefixtures("x64")
def test_no_operation_goes_untested():
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in equation.params.values():
                yield from names(getattr(inner, "jaxpr", inner)) if hasattr(inner, "eqns") else ()

    traces = [jax.make_jaxpr(f)(x, x).jaxpr for f, x in ((of_floats, 1.0), (of_whole_numbers, 1))]
    assert set(OPERATIONS) <= {name for jaxpr in traces for name in names(jaxpr)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * (x not in ("default", "season", "jumps")))
        for x in MODELS
        if x != "shared"
    ],
)
def test_every_step_of_every_model_and_question_has_a_form_in_c(name, monkeypatch):
    loops = []
    noted = lambda *x: loops.append(LaneLoop(*x)) or loops[-1]  # noqa: E731
    monkeypatch.setattr("bassjax.backend.loops.lane_scan.LaneLoop", noted)
    options, t, y = options_and_data(name, 2, 20)
    asked = name in ("default", "correlated noise", "monotone", "log link")

    def everything(y):
        result = bassjax.fit(t, y, compute=Compute(kernel=True), **PLAIN | options)
        eager = ("hyperparameters", "windows", "peaks")
        return [ask(result) for x, ask in QUESTIONS.items() if asked and x not in eager]

    jax.eval_shape(everything, y)
    assert all(
        "NAME" in source(x, [np.ones(1, v.aval.dtype) for v in x.step.invars])[0] for x in loops
    )
    assert len(loops) >= 2


def test_an_unknown_operation_is_named():
    with pytest.raises(NotImplementedError, match="operation tan has no form"):
        lane_scan(lambda _, x: ((), jnp.tan(x)), (), np.ones((2, 2)), False, True)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("n", "rate", "value"),
    [(1, (), ()), (3, (5,), (1,)), (9, (1,), (131,)), (8, (2, 3, 1), (2, 1, 50))],
)
def test_lanes_share_what_they_can_and_stay_inside_their_arrays(n, rate, value, reverse):
    def step(carry, row):
        (total, product), (a, b) = carry, row
        return (a * total + b, a * product), (total, product, b > 0)

    rng = np.random.default_rng(1)
    rows = rng.random((n, *rate), "float32"), rng.standard_normal((n, *value), "float32")
    start = jnp.ones(np.broadcast_shapes(rate, value)), jnp.ones(rate)
    found = lane_scan(step, (jnp.ones(()), jnp.ones(())), rows, reverse, True)
    expected = lax.scan(step, start, rows, reverse=reverse)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, strict=True)


def awkward_curves(count):
    """Ragged, tied and gappy, and one with so little noise that cross-validation corrects it."""
    t, y, truth = simulate("growth", count, n=30)
    t, y[0] = np.tile(t, (count, 1)), truth[0] + (y[0] - truth[0]) / 100
    t[1::3, 1::2], y[2::3, 10:19] = t[1::3, ::2], np.nan
    lengths = 30 - np.arange(count) % 11
    return ([x[:n] for x, n in zip(rows, lengths, strict=True)] for rows in (t, y))


def both_ways(t, y, blocked=None, **options):
    """In the kernels' C, and by the interpreter."""
    before = built.cache_info()
    with warnings.catch_warnings(action="ignore", category=bassjax.ResidualWarning):
        compute = Compute(kernel=True, chunk_size=len(y), blocked=blocked)
        results = [bassjax.fit(t, y, compute=x, **PLAIN | options) for x in (compute, None)]
    assert built.cache_info() != before
    return results


def assert_same_fit(found, expected, tolerance):
    for name in ("mean", "sd", "log_lambda", "noise_sd"):
        ours, theirs = (np.concatenate(getattr(x, name)) for x in (found, expected))
        assert_allclose(ours, theirs, rtol=10 * tolerance, atol=tolerance)
    assert_allclose(found.log_evidence, expected.log_evidence, rtol=10 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "blocked", "tolerance"),
    [("float64", False, 1e-9), pytest.param("float32", True, 1e-3, marks=pytest.mark.exhaustive)],
)
def test_a_whole_fit_of_awkward_curves_is_that_of_the_scan(dtype, blocked, tolerance):
    assert_same_fit(*both_ways(*awkward_curves(70), blocked, dtype=dtype), tolerance)


@pytest.mark.parametrize(
    "name",
    [
        *(
            pytest.param(x, marks=pytest.mark.exhaustive)
            for x in (
                "correlated noise",
                "season",
                "monotone",
                "jumps",
                "Poisson",
                "SDE II",
                "period",
                "inla",
            )
        ),
    ],
)
def test_whole_fits_of_other_models_are_those_of_the_scan(name):
    options, t, y = options_and_data(name, 3, 40)
    assert_same_fit(*both_ways(t, y, **options), 1e-5 if name in ("SDE II", "inla") else 1e-7)


@pytest.mark.exhaustive
def test_every_question_is_answered_as_by_the_scan():
    results = both_ways(*options_and_data("default", 3, 40)[1:])
    for ask in QUESTIONS.values():
        for ours, theirs in zip(*(jax.tree.leaves(ask(x)) for x in results), strict=True):
            assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)  # The draws are in float32.


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["windows", "peaks"])
def test_the_questions_that_store_their_draws_get_the_answers_of_the_scan(name):
    t, y, _ = simulate("example2", 3, n=40)
    results = (bassjax.fit(t, y, compute=Compute(kernel=x), **PLAIN) for x in (True, False))
    found, expected = map(QUESTIONS[name], results)
    for column, values in expected.items():
        assert_allclose(found[column], values, atol=0.02, err_msg=column)
