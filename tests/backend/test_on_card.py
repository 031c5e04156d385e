"""A card's route, with the CPU standing in for the card."""

import pickle
import warnings
from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax import Compute
from bassjax.backend import devices, from_host, on_card, run
from bassjax.backend.compiling import KernelCode
from bassjax.backend.cuda import self_test
from bassjax.configure import PLAIN
from bassjax.datasets import simulate
from bassjax.diagnostics import screens
from bassjax.diagnostics.faults import diagnostics_of
from bassjax.results.result import fits_of
from bassjax.support.deferred import Deferred
from tests.helpers import fit
from validation.gpu_cases import options_and_data

pytestmark = pytest.mark.filterwarnings(
    "ignore::bassjax.FitWarning", "ignore::bassjax.ResidualWarning"
)
CARD = Compute(kernel=True, chunk_size=32)


def faulty_curves():
    t, y, truth = simulate("example2", 70, n=64)
    rng = np.random.default_rng(0)
    y[1, 30], y[2, -1], y[3, 5], y[4] = 40, 9, -999, rng.poisson(0.3 + 9 * (t > 0.8))
    y[5:25] += rng.standard_cauchy((20, 64))  # More suspects than one turn of the tests takes.
    y[25], y[26] = np.cumsum(y[25] - truth[25]), np.sin(40 * t)
    return t, y


def assert_same_diagnostics(result):
    fits = fits_of(result)
    expected = diagnostics_of(replace(fits, tested=None))
    assert fits.tested.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(fits.tested[name], values, rtol=1e-6, atol=1e-12, err_msg=name)
    return {name for name, flags in result.faults.items() if flags.any()}


def waiting(result):
    leaves = jax.tree.leaves(fits_of(result))
    return sum(isinstance(x, Deferred) and callable(x._source) for x in leaves)


@pytest.mark.slow
def test_the_host_only_copies_and_only_what_is_asked_for(monkeypatch):
    (t, y), real = faulty_curves(), screens._test_points
    expected = fit(t, y)
    expected_slope = expected.predict([0.2, 0.7], 1).mean
    with monkeypatch.context() as patch:
        patch.delattr(from_host, "standardise")
        patch.setattr(screens, "_test_points", lambda x, *rest: x.rows.y.aval and real(x, *rest))
        result = bassjax.fit(t, y, compute=CARD, **PLAIN)
        left = waiting(result)
        assert_allclose(result.band(), expected.band(), atol=1e-7)
        assert result.faults["missing_code"].nonzero()[0].tolist() == [3]
        assert waiting(result) == left >= 3
        assert_allclose(result.predict([0.2, 0.7], 1).mean, expected_slope, atol=1e-6)
        assert waiting(result) == 2  # log_lambda and noise_sd
    assert {"outliers", "missing_code"} <= assert_same_diagnostics(result)
    for name in ("mean", "sd", "log_lambda", "noise_sd", "edf", "status"):
        assert type(getattr(result, name)) is np.ndarray
        assert_allclose(getattr(result, name), getattr(expected, name), atol=1e-7, strict=True)


@pytest.mark.exhaustive
def test_a_result_with_parts_on_the_card_can_be_saved_pickled_and_traced(tmp_path, monkeypatch):
    t, y = faulty_curves()
    expected = fit(t, y.reshape(7, 10, -1)).noise_sd

    def fresh():
        return bassjax.fit(t, y.reshape(7, 10, -1), compute=CARD, **PLAIN)

    bassjax.save(fresh(), tmp_path / "fit.bassjax")
    assert_allclose(bassjax.load(tmp_path / "fit.bassjax").noise_sd, expected)
    assert_allclose(pickle.loads(pickle.dumps(fresh())).noise_sd, expected)
    assert_allclose(fresh()[2, 3].noise_sd, expected[2, 3])
    assert_allclose(jax.jit(lambda x: x.noise_sd)(fresh()), expected, rtol=1e-6)
    monkeypatch.setattr(on_card, "spare_bytes", lambda _: 20_000)
    assert_allclose(fresh().noise_sd, expected)


@pytest.mark.exhaustive
def test_ragged_tied_and_broken_curves_get_the_hosts_answers_and_warnings():
    t, y = faulty_curves()
    t = np.tile(t, (70, 1))
    t[30:40, 1::2], y[30:35, 1::2] = t[30:40, ::2], y[30:35, ::2]
    t[40], y[41, :20], y[42], y[43, 7] = t[40, ::-1], np.nan, np.nan, np.inf
    t, y = ([x[: 64 - i % 9] for i, x in enumerate(rows)] for rows in (t, y))
    found, expected = (bassjax.fit(t, y, yerr=0.3, compute=x, **PLAIN) for x in (CARD, None))
    assert_array_equal(found.status, expected.status)
    assert_allclose(np.concatenate(found.sd), np.concatenate(expected.sd), rtol=1e-7)
    assert {"repeated_rows", "wrong_yerr"} <= assert_same_diagnostics(found)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["Poisson", "log link", "season", "period", "covariate"])
def test_each_model_is_tested_on_the_card_as_on_the_host(name):
    options, t, y = options_and_data(name, 32, 60)
    y[1, 30] *= 20
    assert "outliers" in assert_same_diagnostics(bassjax.fit(t, y, compute=CARD, **PLAIN | options))


def with_another_population(number):
    _, t, y = options_and_data("shared", 16, 24)
    y = y[:, :: (-1) ** number]
    return t, y, {"share": bassjax.fit(t, y, share=True, **PLAIN).population}


def with_another_calendar(number):
    """Summer time begins in the middle of the first, and ends in the middle of the second."""
    start = ("2021-03-26", "2021-10-29")[number]
    t = pd.date_range(start, periods=24, freq="5h", tz="Europe/Berlin")
    y = np.random.default_rng(0).normal(np.sin(t.hour * np.pi / 12), 0.1, (16, 24))
    return t, y, {"period": "1d", "model": "oss"}


@pytest.mark.slow
@pytest.mark.parametrize("batch", [with_another_population, with_another_calendar])
def test_a_second_batch_reuses_the_code_of_the_first_but_none_of_its_values(batch, monkeypatch):
    for number in range(2):
        t, y, options = batch(number)
        expected = bassjax.fit(t, y, **options, **PLAIN)
        found = bassjax.fit(t, y, **options, **PLAIN, compute=CARD)
        assert_allclose(found.band(), expected.band(), atol=1e-6)
        monkeypatch.setattr(KernelCode, "_compile", None)


@pytest.mark.parametrize("has_cpu", [True, False])
def test_only_a_large_job_or_one_that_names_it_waits_for_the_card(monkeypatch, has_cpu):
    def stop(*_):
        raise LookupError("on the card")

    class Card(SimpleNamespace):
        __hash__ = object.__hash__

    t, y, _ = simulate("growth", 96, n=50)
    expected, cpu = bassjax.fit(t, y).mean, jax.devices("cpu")[0]
    card = Card(platform="gpu", id=0, device_kind="", client=cpu.client, memory_stats=dict)
    monkeypatch.setattr(devices, "default_device", lambda: card)
    monkeypatch.setattr(self_test, "uses_kernel", lambda *_: False)
    monkeypatch.setattr(run, "run_on_card", stop)
    monkeypatch.setattr(run, "local_device", lambda *_: cpu if has_cpu else None)
    with warnings.catch_warnings(action="error"):
        assert_allclose(bassjax.fit(t, y).mean, expected, atol=1e-12)
    for given, compute in ((np.tile(y, (100, 1)), None), (y, Compute(tuned_for="gpu"))):
        with pytest.raises(LookupError, match="on the card"):
            bassjax.fit(t, given, compute=compute)
