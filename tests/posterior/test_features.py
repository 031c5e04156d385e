import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import covers, fit, noisy_curve

T, Y = noisy_curve()


def test_features_of_flat_unfitted_and_mirrored_curves():
    flat = 0.085 + 0.001 * (np.random.default_rng(0).uniform(size=100) < 0.3)
    table = fit(T, [Y, -Y, flat, np.nan * Y]).features(crossing=5.0)
    assert_allclose(table["max"][0], -table["min"][1])
    assert_allclose(table["max_t"][0], 0.6, atol=0.03)
    assert table["min_lower"][1] < table["min"][1] < table["min_upper"][1]
    assert abs(table["max_slope"][2]) < 0.005
    assert np.isnan(table["crossing_t"]).all()
    assert all(np.isnan(column[3]) for column in table.values())


def test_no_extreme_is_placed_in_a_gap_where_the_curve_is_a_guess():
    t, y, yerr = [100, 1500, 1503, 1509], [19.1, 18.65, 18.8, 19.25], [0.12, 0.08, 0.08, 0.1]
    table = fit(t, y, yerr=yerr).features(crossing=15.0)
    assert table["min_lower"] < 15 < 18.3 < table["min"] < table["max"] < 19.4
    assert table["guessed"] > 0.9
    assert table["crossing_guessed"] == 1
    table = fit(T, Y).features(crossing=0.0)
    assert table["guessed"] == table["crossing_guessed"] == 0


def test_each_window_has_the_features_of_its_own_stretch():
    t = np.linspace(0, 30, 121)
    y = (
        2
        - np.cos(2 * np.pi * t / 10) * (1 + t // 10)
        + np.random.default_rng(0).normal(0, 0.01, 121)
    )
    result = fit([t, t[:61]], [y, y[:61]])
    table = result.features(crossing="50%", every=10)
    assert_allclose(table["max_t"], [[5, 15, 25], [5, 15, np.nan]], atol=0.15)
    assert_allclose(table["end_t"], [[10, 20, 30], [10, 15, np.nan]])
    assert_allclose(table["area"][0], 20, atol=0.4)
    assert_allclose(table["last_crossing_t"][0, 1], 17.9, atol=0.2)
    alone = result.features(crossing="50%", t_range=(10, 20))
    for name in ("max", "area", "crossing_t"):
        assert_allclose(alone[name], table[name][:, 1], rtol=0.01)
    assert result.tidy(table).select("curve", "window").rows()[2:4] == [(0, 2), (1, 0)]


def test_yearly_windows_follow_the_calendar():
    days = np.arange("2019-03-01", "2022-06-01", 30, dtype="M8[D]")
    result = fit(days, np.random.default_rng(0).normal(size=len(days)))
    starts = result.features(every="1y", t_range=(np.datetime64("2019-01-01"), None))["start_t"]
    assert_array_equal(starts, np.array(["2019-03-01", "2020", "2021", "2022"], "M8[us]"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crossing": "half"}, "such as 50%"),
        ({"crossing": "120%"}, "such as 50%"),
        ({"every": 0}, "positive length"),
        ({"every": "1y"}, "plain numbers"),
        ({"every": 1e-9}, "number of windows"),
        ({"t_range": (1, 0)}, "must not end before"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(T, Y).features(**options)


def test_a_curve_that_never_crosses_says_on_which_side_it_stays():
    dose, wobble = np.linspace(-3, 0, 7), np.random.default_rng(0).normal(0, 0.01, 7)
    y = np.array([[0.1], [1], [0.5]]) - np.outer([0, 0, 0.3], dose + 1.5) + wobble
    table = fit(dose, y, shape="decreasing").features(crossing=0.5)
    assert table["crossing_side"].tolist() == [-1, 1, 0]
    assert_allclose(table["crossing_t"], [np.nan, np.nan, -1.5], atol=0.05)


def test_growth_rates_are_read_clear_of_the_noise_and_the_blank():
    t = np.linspace(0, 48, 97)
    grown = 0.3 / (1 + 100 * np.exp(-0.25 * t))
    y = np.array([grown, grown - 0.005, grown + 0.005, 0 * t + 0.012]) + np.random.default_rng(
        0
    ).normal(0, 0.002, (4, 97))
    result = fit(t, y, link="log")  # At 5% of the top, those blanks change the rate by a third.
    table = result.features(scale="link")
    assert_allclose(table["max_slope"], [0.25, 0.33, 0.19, np.nan], atol=0.03)
    assert_allclose(table["max_y"][:3], 0.3, atol=0.01)
    assert_allclose(result.features(scale="link", above=0.15)["max_slope"][0], 0.125, atol=0.015)


def test_the_lag_of_a_gompertz_curve_and_a_precise_peak_are_covered():
    t, lag = np.linspace(0, 48, 97), np.random.default_rng(0).uniform(8, 14, (40, 1))
    rise = np.exp(-np.exp(0.1 * np.e * (lag - t) + 1))
    peak = 5000 * np.exp(-((t - 2 * lag) ** 2) / 32)
    table = fit(
        t, np.array([rise, peak]) + np.random.default_rng(0).normal(0, 0.02, (2, 40, 97))
    ).features()
    for k, name, truth, most in (
        (0, "onset_t", lag[:, 0], 1.2),
        (1, "max_t", 2 * lag[:, 0], 0.005),
    ):
        assert np.abs(table[name][k] - truth).max() < most
        assert covers((table[f"{name}_lower"][k], table[f"{name}_upper"][k]), truth).mean() >= 0.85


def test_extremes_beside_a_cliff_are_those_of_the_fitted_curve():
    rng = np.random.default_rng(0)
    t = np.r_[np.linspace(0, 1, 40), np.linspace(1.05, 60, 24)]
    y = (t < rng.uniform(0.4, 0.6, (16, 1))) + rng.normal(0, 0.01, (16, 64))
    result = fit(t, y)
    found, fine = result.features(), result.predict(np.r_[np.linspace(0, 1, 1500), t]).mean
    assert_allclose(found["max"], fine.max(axis=1), atol=1e-3)
    assert_allclose(result.predict(found["max_t"][:, None]).mean[:, 0], found["max"], atol=1e-9)
