"""Every question, on fits that combine the kinds of data."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bassjax
from tests.helpers import ONE_BY_ONE, fit
from tests.results.test_saving import KEPT
from validation.kinds import with_memory

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 6, 60))
WAVE, SIZE, NOISE = np.sin(2 * np.pi * T), RNG.integers(20, 60, 60), RNG.normal(size=60)
CASES = {
    "counts with a season": (
        RNG.poisson(SIZE * np.exp(0.8 * WAVE + 0.3 * T)),
        {"errors": "poisson", "exposure": SIZE, "season": 1},
    ),
    "shares in a cycle": (
        RNG.binomial(SIZE, expit(WAVE)),
        {"errors": "binomial", "trials": SIZE, "period": 1},
    ),
    "a robust positive curve": (
        1 + expit(4 * T - 12) + 0.03 * NOISE,
        {"link": "log", "errors": "student"},
    ),
    "correlated noise with jumps": (
        np.sin(T) + 3 * (T > 3.3) + with_memory(0.1 * NOISE, T, 0.1),
        {"noise": "correlated", "jumps": True, "model": "oss"},
    ),
}
NEW = np.array([1.3, 2.61, 4.2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.exhaustive] * (x != "a robust positive curve"))
        for x in CASES
    ],
)
def test_the_answers_agree_with_each_other(name, tmp_path):
    y, options = CASES[name]
    y = np.where(np.arange(60) == 7, np.nan, y)
    result = fit(T, y, **options)
    assert_allclose(result.predict().mean, result.mean, rtol=1e-9)
    for deriv in range(3):
        curve = result.predict(NEW, deriv)
        drawn = curve.sample(0)
        assert_allclose((drawn.mean(axis=0) - curve.mean) / curve.sd, 0, atol=0.25)
        assert_allclose(drawn.std(axis=0), curve.sd, rtol=0.35 if deriv == 2 else 0.15)
        if deriv:
            after, before = (result.predict(NEW + x, deriv - 1).mean for x in (1e-6, -1e-6))
            assert_allclose((after - before) / 2e-6, curve.mean, atol=1e-4 * curve.sd.max())
    assert (result.band(simultaneous=True).upper >= result.band().upper).all()

    table, polynomial = result.features(), result.to_scipy()
    first, last = T[0], T[0] + 1 if "period" in options else T[-1]
    assert_allclose(polynomial(NEW), result.predict(NEW).mean, rtol=1e-5)
    assert table["area"] == pytest.approx(polynomial.integrate(first, last), rel=2e-3)
    assert table["max"] == pytest.approx(polynomial(np.linspace(first, last, 9999)).max(), rel=3e-3)
    assert table["max_lower"] < table["max"] < table["max_upper"] < 1.25 * table["max"]
    assert 0.7 < np.nanstd(result.loo().residual / result.loo().sd) < 1.3
    assert len(result.plot().axes[0].lines) == 1 + ("season" in options)

    bassjax.save(result, tmp_path / "fit")
    assert_allclose(bassjax.load(tmp_path / "fit").predict(NEW).sd, result.predict(NEW).sd)
    sizes = {x: [SIZE, SIZE[:40], SIZE[:2]] for x in options if x in ("exposure", "trials")}
    ragged = fit([T, T[:40], T[:2]], [y, y[:40], y[:2]], **options | sizes)
    assert ragged.status.tolist() == [0, 0, bassjax.Status.TOO_FEW_POINTS]
    assert_allclose(ragged.mean[0], result.mean, rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["counts with a season", "correlated noise with jumps"])
def test_a_batch_under_jit_in_single_precision(name):
    y, options = CASES[name]
    batch = np.array(
        [y, y[::-1], y, y, np.append(y[1:], -np.inf if "jumps" in options else 0.5)], float
    )

    @jax.jit
    def answers(y):
        result = bassjax.fit(T, y, **options)
        return result.status, result.mean

    (status, mean), right = answers(batch), fit(T, batch[0], **options)
    assert status.tolist() == [0, 0, 0, 0, 3 if "jumps" in options else 7]
    assert np.abs((mean[0] - right.mean) / right.sd).max() < 0.05


@pytest.mark.exhaustive
def test_a_table_of_counts_names_its_exposure():
    y, options = CASES["counts with a season"]
    table = pd.DataFrame({"t": T, "cases": y, "people": SIZE})
    named = options | {"exposure": "people", "compute": ONE_BY_ONE}
    fitted = bassjax.fit_frame(table, "t", "cases", **named)
    assert list(fitted)[3:] == ["mean", "sd", "lower", "upper", "status"]
    assert_allclose(fitted["mean"], fit(T, y, **options).mean)


@pytest.mark.parametrize(
    "name",
    [
        "format-3-counts",
        "format-3-jumps",
        "format-4-shared",
        "format-4-seasons",
        "format-4-rising-quantile",
        "format-4-covariates",
    ],
)
def test_formats_3_and_4_open_for_good(name):
    """Never write these files or their answers again."""
    answers, result = (
        json.loads((KEPT / f"{name}.json").read_text()),
        bassjax.load(KEPT / f"{name}.bassjax"),
    )
    t = np.array(answers["t"], answers.get("dtype"))
    prediction = result.predict(t, covariates=answers.get("covariates"))
    assert_allclose([prediction.mean, prediction.sd], answers["predicted"], rtol=1e-7)
