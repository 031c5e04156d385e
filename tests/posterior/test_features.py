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
