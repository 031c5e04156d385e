import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import covers, fit

T = np.linspace(0, 1, 128)
NOISE = np.random.default_rng(5).normal(size=(16, 128))
STEPS = 8 * (T > 0.3) - 12 * (T > 0.7)


def test_jumps_are_listed_with_their_places_and_sizes():
    truth = 3 * np.sin(5 * T) + STEPS
    result = fit(T, truth + NOISE, jumps=True)
    table = result.jumps()
    sure = {name: x[table["probability"] > 0.9].reshape(16, 2) for name, x in table.items()}
    assert (sure["curve"] == np.arange(16)[:, None]).all()
    assert covers((sure["t_lower"], sure["t_upper"]), np.array([0.3, 0.7])).all()
    assert_allclose(sure["size"].mean(axis=0), [8, -12], atol=0.5)
    assert 0.92 < covers(result.band(), truth).mean() < 0.995
    plain = fit(T, truth + NOISE)
    assert np.mean((result.mean - truth) ** 2) < 0.5 * np.mean((plain.mean - truth) ** 2)


def test_smooth_curves_are_left_alone():
    y = 5 * np.sin(9 * T) + NOISE
    result, plain = fit(T, y, jumps=True), fit(T, y)
    assert (result.jumps()["probability"] < 0.5).all()
    assert np.sqrt(np.mean(((result.mean - plain.mean) / plain.sd) ** 2)) < 0.1


def test_where_the_place_is_unseen_the_band_spans_both_levels_and_no_more():
    y = np.where(np.abs(T - 0.5) < 0.05, np.nan, 20 * (T > 0.5) + NOISE[0])
    order = np.random.default_rng(0).permutation(128)
    result = fit(T[order], y[order], jumps=True)
    (lower, upper), middle = result.band(), np.argmin(np.abs(T[order] - 0.5))
    assert -4 < lower[middle] < 0 < 20 < upper[middle] < 24
    assert result.mean[middle] == pytest.approx(10, abs=1.5)
    table = result.jumps()
    assert table["t_lower"][np.argmax(table["probability"])] == pytest.approx(0.45, abs=0.01)
    with pytest.raises(ValueError, match="fit with jumps=True"):
        fit(T, y).jumps()


def test_many_clear_jumps_are_all_found_and_too_many_are_told():
    counts = np.array([9, 15, 31])
    truth = 10 * (np.arange(128) // (128 // (counts[:, None] + 1) + [[1], [0], [0]]) % 2)
    result = fit(T, truth + NOISE[:3], jumps=True)
    table = result.jumps()
    assert np.bincount(table["curve"][table["probability"] > 0.5])[:2].tolist() == [9, 15]
    assert result.faults["too_many_jumps"].tolist() == [False, False, True]


def test_an_exact_step_is_a_jump_but_flicker_is_rounding():
    y = np.stack([1500 + 600.0 * (T > 0.6), 1500 + 600.0 * (T + 0.2 * NOISE[0] > 0.6)])
    result = fit(T, y, jumps=True)
    table = result.jumps()
    assert_allclose([table["size"][0], table["probability"][0]], [600, 1], rtol=1e-4)
    assert result.noise_sd[0, 0] < 0.5 < 170 < result.noise_sd[1, 0]
