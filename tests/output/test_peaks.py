import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import covers, fit
from validation import noises

T, CENTRES, SDS = np.arange(200.0), np.array([40, 100, 160]), np.array([3, 8, 5])
SHAPE = np.exp(-(((T[:, None] - CENTRES) / SDS) ** 2) / 2).sum(axis=1)


def test_gaussian_peaks_are_found_and_measured_and_noise_has_none():
    y = 7 + np.outer([20] * 16 + [0] * 8, SHAPE) + np.random.default_rng(0).normal(size=(24, 200))
    table = fit(T, y).peaks()
    assert table["curve"].tolist() == np.repeat(np.arange(16), 3).tolist()
    truth = {"t": CENTRES, "height": 27, "prominence": 20, "width": 2.355 * SDS}
    for name, right in (truth | {"area": 20 * SDS * np.sqrt(2 * np.pi)}).items():
        found, *limits = (table[name + end].reshape(16, 3) for end in ("", "_lower", "_upper"))
        assert_allclose(found.mean(axis=0), right, rtol=0.04)
        assert covers(limits, right).mean() > 0.85
        assert np.mean(limits[1] - limits[0]) < 12 * found.std(axis=0).mean()


def test_dates_ragged_and_unfitted_curves_and_a_tilted_baseline():
    days, y = np.datetime64("2020-01-01") + np.arange(200), 100 * SHAPE + T / 5
    y += np.random.default_rng(1).normal(size=200)
    result = fit([days[:70], days[:2], days], [y[:70], y[:2], y])
    table = result.peaks()
    table = {name: x[table["prominence"] > 10] for name, x in table.items()}
    assert table["curve"].tolist() == [0, 2, 2, 2]
    assert np.abs(table["t"] - days[[40, 40, 100, 160]]).max() < np.timedelta64(12, "h")
    assert_allclose(table["area"][1:], 100 * SDS * np.sqrt(2 * np.pi), rtol=0.03)
    assert result.tidy(table).height == 4
    assert not result[1].peaks()["t"].size


def test_a_peak_across_the_start_of_a_cycle_is_one_peak():
    y = np.exp(4 * np.cos(2 * np.pi * (T - 49) / 50)) + np.random.default_rng(2).normal(size=200)
    assert_allclose(fit(T, y, period=50).peaks()["t"], [49], atol=0.2)


def test_a_flat_or_dented_top_is_placed_at_the_fits_own_maximum():
    rng = np.random.default_rng(3)
    ripples = 0.03 * np.cos(T / rng.uniform(1, 4, (24, 1)) + rng.uniform(0, 6, (24, 1)))
    plateau = np.exp(-(((T - 100) / 50) ** 6))
    result = fit(T, plateau * (1 + ripples) + rng.normal(0, 0.01, ripples.shape))
    table = result.peaks()
    table = {name: x[table["prominence"] > 0.5] for name, x in table.items()}
    assert_allclose(result.predict(table["t"][:, None]).mean[:, 0], table["height"], atol=1e-9)
    assert np.all(table["height"] >= result.mean.max(axis=1) - 1e-9)
    assert np.all((table["t_lower"] < table["t"]) & (table["t"] < table["t_upper"]))


def test_a_lone_narrow_peak_that_the_fit_flattens_is_found_at_its_height():
    t, rng = np.arange(600.0), np.random.default_rng(4)
    y = t / 300 + np.outer([3.5] * 24 + [0] * 56, np.exp(-(((t - 300) / 3) ** 2) / 2))
    result = fit(t, y + rng.normal(size=y.shape))
    table = result.peaks()
    real = (table["curve"] < 24) & (abs(table["t"] - 300) < 4)
    assert real.sum() >= 22
    assert (~real).sum() <= 2
    assert np.median(result.mean[:24, 300]) < 3.5 < np.median(table["height"][real])
    assert covers((table["height_lower"][real], table["height_upper"][real]), 4.5).mean() > 0.85


def test_noise_on_a_wide_peak_does_not_become_its_top():
    t = np.arange(600.0)
    y = 5 * np.exp(-(((t - 300) / 60) ** 2) / 2) + np.random.default_rng(6).normal(size=(32, 600))
    result = fit(t, y)
    table = result.peaks()
    assert table["curve"].tolist() == list(range(32))
    assert np.std(table["t"]) < 1.2 * np.std(result.mean.argmax(axis=1))
    assert np.mean(table["height"] - result.mean.max(axis=1)) < 0.03


@pytest.mark.slow
def test_peaks_are_not_taken_for_correlated_noise_nor_it_for_peaks():
    t, truth = noises.six_peaks(5)
    noise = noises.noise("AR(0.6)", (16, len(t)), np.random.default_rng(5))
    table = fit(t, np.outer([1] * 8 + [0] * 8, truth) + noise, noise="correlated").peaks()
    real = (table["curve"] < 8) & (abs(table["t"][:, None] - noises.PEAK_CENTRES) < 12).any(axis=1)
    assert real.sum() >= 0.8 * 48
    assert (~real).sum() <= 1
