import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from tests.helpers import AUTO, covers, fit

T = np.linspace(0, 24, 24)


def growth(count, rng):
    height, middle = 1 + 0.1 * rng.normal(size=(count, 1)), 10 + rng.normal(size=(count, 1))
    return height / (1 + np.exp(0.6 * (middle - T)))


@pytest.fixture(scope="module")
def proportional():
    rng = np.random.default_rng(5)
    truth = growth(96, rng)
    truth[::4] /= 10
    sd = 0.1 * truth + 0.003
    return truth, sd, fit(T, truth + sd * rng.normal(size=truth.shape), share=True, **AUTO)


def test_noise_that_grows_with_the_level_is_learnt(proportional):
    truth, sd, result = proportional
    assert result.options["noise"] == "varying"
    assert len(result.population.explained) <= 5
    assert covers(result.band(), truth).mean() > 0.92
    assert covers(result.band(), truth)[:, 16:].mean() > 0.9
    assert np.median(np.abs(np.log(result.noise_sd / sd))) < 0.15


def test_a_saved_population_brings_its_noise_to_new_times(proportional, tmp_path):
    truth, sd, result = proportional
    bassjax.save(result, tmp_path / "fit.bassjax")
    population = bassjax.load(tmp_path / "fit.bassjax").population
    new = fit(T[::6], truth[1, ::6], share=population, noise="auto")
    assert_allclose(np.log(new.predict(T).noise_sd / sd[1]), 0, atol=0.7)


def test_constant_noise_stays_constant():
    rng = np.random.default_rng(5)
    y = growth(48, rng) + rng.normal(0, 0.05, (48, 24))
    result = fit(T, y, share=True, **AUTO)
    assert result.options == {"errors": "gaussian", "noise": "constant"}
    with pytest.raises(ValueError, match="learnt with constant noise"):
        fit(T, y, share=result.population, noise="varying")


def test_seven_doses_get_one_noise_level_a_shape_and_tight_bands():
    rng, dose = np.random.default_rng(0), np.arange(7.0)
    truth = 1 - rng.uniform(0.3, 1, (96, 1)) / (
        1 + np.exp(1.5 * (rng.uniform(2, 4, (96, 1)) - dose))
    )
    y = truth + rng.normal(0, 0.05, truth.shape)
    alone, shared = (fit(dose, y, shape="decreasing", share=x) for x in (False, True))
    assert np.diff(shared.predict(np.linspace(0, 6, 50)).mean).max() < 1e-9
    assert covers(shared.band(), truth).mean() > 0.92
    assert np.mean(np.diff(shared.band(), axis=0)) < 0.6 * np.mean(np.diff(alone.band(), axis=0))
    assert_allclose(np.quantile(shared.noise_sd, [0.05, 0.95]), 0.05, rtol=0.3)
