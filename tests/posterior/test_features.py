import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import fit, noisy_curve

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
