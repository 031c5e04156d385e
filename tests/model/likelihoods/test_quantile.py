import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bassjax
from tests.helpers import covers, fit
from validation import regression
from validation.kinds import peak

T = np.linspace(0, 1, 200)


@pytest.mark.parametrize("quantile", [0.1, pytest.param(0.9, marks=pytest.mark.slow)])
def test_it_finds_the_quantile_of_skewed_and_changing_noise(quantile):
    t, y, truth = regression.scattered("onset", "skewed and changing", quantile, 200, 30, seed=2)
    result = fit(t, y, quantile=quantile)
    assert np.mean(y < result.mean) == pytest.approx(quantile, abs=0.01)
    assert 0.85 < covers(result.band(), truth).mean() < 0.99
    assert np.sqrt(np.mean((result.mean - truth) ** 2)) < (0.05 if quantile < 0.5 else 0.15)
    assert not any(x.any() for x in result.faults.values())
    with pytest.raises(ValueError, match="Fit a low and a high one"):
        result.interval()


def test_precise_data_outliers_ties_and_constants():
    noise = np.random.default_rng(0).normal(size=(4, 200))
    decay, spikes = np.exp(-T / 0.02), 1e4 * (np.arange(200) % 50 == 25)
    y = [decay + 1e-4 * noise[0], T + noise[1] + spikes, np.round(0.3 * noise[2]), 5 + 0 * T]
    mean, z = fit(T, y, quantile=0.1).mean, stats.norm.ppf(0.1)
    assert np.sqrt(np.mean((mean[0] - decay - 1e-4 * z) ** 2)) < 2e-4
    assert_allclose(mean[1], T + z, atol=0.6)
    assert np.all((mean[2] > 0.3 * z - 0.2) & (mean[2] < 0.05))  # before the rounding, or after
    assert_allclose(mean[3], 5, atol=1e-6)


def test_a_given_lambda_passes_under_the_peaks_of_a_spectrum():
    baseline = 2 + np.sin(2 * T)
    y = baseline + 3 * peak(T, 0.3, 0.01) + peak(T, 0.7, 0.03)
    y += np.random.default_rng(0).normal(0, 0.01, 200)
    assert_allclose(
        fit(T, y, quantile=0.1, model="oss", lam=0.01).mean, baseline - 0.013, atol=0.04
    )


def test_too_few_points_get_a_warning():
    y = np.random.default_rng(0).normal(size=(2, 200))
    y[1, 40:] = np.nan
    with pytest.warns(bassjax.ResidualWarning, match=r"\(1\) has too few points for this quantile"):
        bassjax.fit(T, y, quantile=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 90}, "a positive number below 1, not 90"),
        ({"errors": "poisson"}, 'quantile=0.9 is not offered with errors="poisson"'),
        ({"noise": "correlated"}, 'not offered with noise="correlated"'),
        ({"yerr": 1}, "not offered with yerr"),
        ({"method": "gibbs"}, "but is with 'laplace'."),
        ({"model": "oss", "lam": "gcv"}, "give a number"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.fit(T, T, **{"quantile": 0.9} | options)


def test_a_stiff_baseline_is_the_quantile_under_tall_tailing_and_crowded_peaks():
    t, rng = np.arange(300.0), np.random.default_rng(0)
    peak = lambda at: np.exp(-(((t - at) / 4) ** 2) / 2)  # noqa: E731
    tailing = 2e4 * peak(100) + 400 * (t > 100) * np.exp((100 - t) / 25)
    peaks = [1e3 * peak(100), 1e8 * peak(100), tailing, sum(1e3 * peak(x) for x in t[30::60])]
    y = 50 + t / 10 + np.array(peaks) + rng.normal(size=(4, 300))
    baseline = fit(t, y, quantile=0.1, model="oss", lam=80.0**4).mean
    assert np.abs(np.mean(y < baseline, axis=1) - 0.1).max() < 0.025
    assert np.abs(baseline - 50 - t / 10).max() < 2.5


@pytest.mark.parametrize(
    "share",
    [
        pytest.param(0.1, marks=pytest.mark.exhaustive),
        0.5,
        pytest.param(0.9, marks=pytest.mark.exhaustive),
    ],
)
def test_bands_cover_where_values_are_tied(share):
    t, rng = np.linspace(0, 1, 365), np.random.default_rng(0)
    wet, rate, level = 0.35 + 0.3 * np.cos(2 * np.pi * t), np.exp(4 * t - 1.5), np.sin(6 * t)
    cases = [
        (
            np.round((rng.random((8, 365)) < wet) * rng.exponential(6, (8, 365)), 1),
            6 * np.log(np.maximum(wet / (1 - share), 1)),
        ),
        (rng.poisson(rate, (8, 365)), stats.poisson.ppf(share, rate)),
        (
            np.maximum(rng.normal(level, 0.5, (8, 365)), 0.1),
            np.maximum(stats.norm.ppf(share, level, 0.5), 0.1),
        ),
    ]
    y, truth = map(np.array, zip(*cases, strict=True))
    result = fit(t, y, quantile=share)
    assert covers(result.band(), truth[:, None]).mean(axis=(1, 2)).min() > 0.88
    assert np.all(result.mean >= y.min(axis=2, keepdims=True) - 1e-9)
    assert not result.faults["correlation"].any()
    assert result[2, 0].sample(0, 8).min() > 0.1 - 1e-9
