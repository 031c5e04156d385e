import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import covers, fit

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
