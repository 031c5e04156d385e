import numpy as np
import pytest

from tests.helpers import covers, fit
from validation.warned import warned_alone


def test_readings_lost_in_the_noise_still_give_a_positive_curve_and_its_growth_rate():
    t = np.linspace(0, 24, 128)
    truth = 1 / (1 + 2000 * np.exp(-0.6 * t))
    y = truth + 0.005 * np.random.default_rng(0).normal(size=(24, 128))
    assert (y < 0).any(axis=1).all()
    result = fit(t, y, link="log")
    assert 0.92 < covers(result.band(), truth).mean() < 0.995
    assert 0 < result.band().lower.min() < result.band().upper[:, t < 2].max() < 0.05
    assert np.mean(result.noise_sd) == pytest.approx(0.005, rel=0.1)
    assert np.mean((result.mean - truth) ** 2) < np.mean((fit(t, y).mean - truth) ** 2)
    rate = result.predict([9], 1, scale="link")
    assert np.mean(rate.mean) == pytest.approx(0.6 * (1 - np.interp(9, t, truth)), rel=0.07)
    assert fit(t, 1e20 * y[0], link="log").mean == pytest.approx(1e20 * result.mean[0], rel=1e-6)


def test_a_fit_below_zero_of_positive_data_advises_the_link():
    t = np.linspace(0, 1, 128)
    y = 1e-3 + (np.abs(t - 0.5) < 0.1) * np.random.default_rng(0).uniform(0.9, 1.1, 128)
    assert fit(t, y).faults["positive"]
    assert not fit(t, y, link="log").faults["positive"]


def test_values_that_are_positive_by_chance_get_no_advice():
    t = np.linspace(0, 1, 128)
    y = 10 * t + np.random.default_rng(0).normal(0, 0.1, (40, 128))
    result = fit(t, y)
    assert np.any((y.min(axis=1) > 0) & (result.mean.min(axis=1) < 0))
    assert not warned_alone(result, "positive").any()
