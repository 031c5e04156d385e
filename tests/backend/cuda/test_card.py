"""A real card against the CPU. `make test-gpu` runs these, and they need no install.

With BASSJAX_REHEARSE=1 the CPU takes the card's route, which tests these tests.
"""

import os
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax import Compute
from bassjax.backend import devices, run
from bassjax.backend.cuda.self_test import compare_with_scan
from bassjax.configure import PLAIN
from bassjax.datasets import simulate
from bassjax.results.result import fits_of
from validation.gpu_cases import MODELS, QUESTIONS, options_and_data

HAS_CARD = jax.default_backend() == "gpu"
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not (HAS_CARD or os.environ.get("BASSJAX_REHEARSE")), reason="no GPU"),
    pytest.mark.filterwarnings(
        "ignore::bassjax.FitWarning", "ignore::bassjax.ResidualWarning", "error:The GPU kernel"
    ),
]
needs_a_real_card = pytest.mark.skipif(not HAS_CARD, reason="no GPU")
CARD, CPU = Compute(kernel=True), Compute(devices=jax.devices("cpu")[:1])
SDS_APART = {"float32": 0.05, "float64": 0.005}
QUICK_MODELS = ("default", "Student, varying noise", "correlated noise", "Poisson", "season")


def cases(names, quick):
    """All but the quick ones in float32 are slow."""
    return [
        pytest.param(x, dtype, marks=[] if x in quick and dtype == "float32" else pytest.mark.slow)
        for x in names
        for dtype in SDS_APART
    ]


def on_both(t, y, **options):
    return [bassjax.fit(t, y, compute=compute, **options) for compute in (CARD, CPU)]


def assert_agree(found, expected, sds):
    assert_array_equal(found.status, expected.status)
    ours, theirs, our_sd, sd = (
        np.concatenate([np.ravel(x) for x in arrays])
        for arrays in (found.mean, expected.mean, found.sd, expected.sd)
    )
    assert_array_equal(np.isnan(ours), np.isnan(theirs))
    assert np.nanmax(np.abs(ours - theirs) / sd) < sds
    assert_allclose(our_sd, sd, rtol=sds)


@needs_a_real_card
@pytest.mark.parametrize("dtype", SDS_APART)
def test_the_kernel_passes_its_self_test(dtype):
    assert compare_with_scan(jax.devices()[0], dtype) is None


@pytest.mark.parametrize(("name", "dtype"), cases(MODELS, QUICK_MODELS))
def test_each_model_and_method(name, dtype):
    samples = "settings" in MODELS[name]
    if samples:
        pytest.importorskip("blackjax")
    options, t, y = options_and_data(name, 4 if samples else 70, 60)
    found, expected = on_both(t, y, dtype=dtype, **options)
    if samples:  # Rounding soon leads a chain elsewhere, so they agree only as two runs do.
        assert np.max(np.abs(np.subtract(found.band(), expected.band())) / expected.sd) < 1
        assert np.max(np.abs(found.mean - expected.mean) / expected.sd) < 0.5
    else:
        assert_agree(found, expected, SDS_APART[dtype])


@pytest.mark.parametrize(("name", "dtype"), cases(QUESTIONS, ("new points", "features")))
def test_each_question(name, dtype):
    results = on_both(*options_and_data("default", 70, 60)[1:], dtype=dtype)
    for ours, theirs in zip(*(jax.tree.leaves(QUESTIONS[name](x)) for x in results), strict=True):
        scale = np.nanmax(np.abs(theirs), initial=1)
        assert np.mean(np.isclose(ours, theirs, 0, 2e-3 * scale, equal_nan=True)) > 0.97


def test_ragged_missing_and_broken_curves_and_their_warnings():
    t, y, _ = simulate("example2", 150, n=64, uneven=True)
    y[::3, 10:20], y[1], y[2, 5], y[4, 30], y[5, 9] = np.nan, np.nan, np.inf, 50, -999
    t, y = ([x[: 64 - i % 20] for i, x in enumerate(rows)] for rows in (t, y))
    found, expected = on_both(t, y)
    assert_agree(found, expected, SDS_APART["float64"])
    for name, flags in expected.faults.items():
        assert_array_equal(found.faults[name], flags, err_msg=name)


def test_the_cards_own_arrays_stay_there():
    t, y, _ = simulate("example2", 70, n=60)
    found = bassjax.fit(t, jnp.asarray(y, "float32"), compute=replace(CARD, chunk_size=32))
    assert found.mean.devices() == found.band().lower.devices() == {jax.devices()[0]}
    assert_agree(found, bassjax.fit(t, y, compute=CPU), SDS_APART["float32"])


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.grad, marks=pytest.mark.slow)])
def test_under_jit_and_grad(transform):
    t, y, _ = simulate("example2", 70, n=40)

    def value_on(compute, device):
        def loss(y):
            return jnp.sum(bassjax.fit(t, y, compute=compute, **PLAIN).mean ** 2)

        with jax.default_device(device), jax.enable_x64(True):
            return np.asarray(jax.jit(transform(loss))(y))

    assert_allclose(value_on(CARD, jax.devices()[0]), value_on(CPU, *CPU.devices), 1e-6, 1e-6)


def test_a_long_curve():
    t, y, _ = simulate("example3", 1, n=100_000)
    assert_agree(*on_both(t, y), SDS_APART["float64"])


def test_a_fit_is_saved_on_one_and_loaded_on_the_other(tmp_path):
    t, y, _ = simulate("example2", 70, n=60)
    for result, other in zip(on_both(t, y), (CPU, CARD), strict=True):
        bassjax.save(result, tmp_path / "fit.bassjax")
        fits = fits_of(bassjax.load(tmp_path / "fit.bassjax"))
        loaded = bassjax.Result(replace(fits, context=replace(fits.context, compute=other)))
        assert_array_equal(loaded.log_lambda, result.log_lambda)
        assert_allclose(loaded.predict(t[::7], 1).mean, result.predict(t[::7], 1).mean, atol=1e-8)


@needs_a_real_card
@pytest.mark.slow
def test_a_card_that_runs_out_of_memory_gets_smaller_calls(monkeypatch):
    """The plan is told of far more memory than there is."""
    memory = devices.memory_of(jax.devices()[0])
    t, y, _ = simulate("example3", 8, n=-(-memory // (32_768 * 8 * 30)))
    monkeypatch.setattr(devices, "memory_of", lambda _: 100 * memory)
    monkeypatch.setattr(run, "_lanes_that_fit", {})
    found = bassjax.fit(t, np.tile(y, (4096, 1)), compute=replace(CARD, threads=1))
    assert run._lanes_that_fit
    assert_agree(found[-8:], bassjax.fit(t, y, compute=CPU), SDS_APART["float64"])
