import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.helpers import fit
from validation import noises

COUNT = 300


def test_on_four_points_it_is_the_f_test_of_one_wave():
    y = np.random.default_rng(0).normal(size=(20, 4))
    wave = np.cos(np.pi * (np.arange(4) + 0.5) / 4)
    expected = np.array([stats.linregress(wave, x).pvalue for x in y])
    found = fit(np.arange(4), y).test()
    assert_allclose(found["p"], np.minimum(1.15 * np.minimum(expected, 0.99), 1), rtol=1e-5)
    assert_allclose(found["q"], stats.false_discovery_control(found["p"]))


@pytest.mark.parametrize(
    "noise",
    ["clean", "3% outliers", "grows tenfold", pytest.param("AR(0.6)", marks=pytest.mark.slow)],
)
def test_flat_curves_seldom_pass_and_a_rise_does(noise):
    t, y = np.linspace(0, 1, 60), noises.noise(noise, (COUNT, 60), np.random.default_rng(0))
    y[:20] += 6 * t
    p = fit(t, y, **noises.RIGHT[noise]).test()["p"]
    assert np.mean(p[20:] < 0.05) < 0.085
    assert np.mean(p[:20] < 0.05) > 0.7


def test_counts_allow_for_their_exposure_and_bad_curves_get_nan():
    rng, exposure = np.random.default_rng(0), np.geomspace(1, 30, 20)
    y = rng.poisson(exposure, (COUNT, 20)).astype(float)
    y[0], y[1], y[2] = np.nan, 0, np.round(exposure[::-1])
    p = fit(np.arange(20), y, errors="poisson", exposure=exposure).test()["p"]
    assert_allclose(p[:3], [np.nan, 1, 0], atol=1e-4)
    assert np.mean(p[3:] < 0.05) < 0.085


def test_with_a_season_and_a_covariate_it_is_of_the_trend():
    rng, t = np.random.default_rng(0), np.arange(48.0)
    x = rng.normal(size=48)
    y = 3 * np.sin(np.pi * t / 6) + 2 * x + rng.normal(size=(40, 48))
    y[:5] += t / 12
    p = fit(t, y, season=12, covariates={"x": x}).test()["p"]
    assert np.all(p[:5] < 0.01)
    assert np.mean(p[5:] < 0.05) < 0.15


def test_sharing_finds_more_in_short_curves():
    rng, t, responds = np.random.default_rng(0), np.arange(6.0), np.arange(COUNT) < 60
    y = rng.normal(size=(COUNT, 6)) + responds[:, None] * 4 * np.exp(-((t - 2) ** 2) / 2)
    alone, shared = (fit(t, y, share=x).test()["p"] < 0.05 for x in (False, True))
    assert shared[responds].mean() > alone[responds].mean() + 0.3
    assert shared[~responds].mean() < 0.085
