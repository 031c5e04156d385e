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
