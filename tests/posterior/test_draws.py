import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()


def test_draws_match_the_moments_and_depend_on_the_key_and_the_curve_alone():
    result = fit(T, [Y, Y])
    draws = result.sample(3, 512)
    assert draws.shape == (512, 2, 100)
    assert np.abs((draws.mean(axis=0) - result.mean) / result.sd).max() < 0.2
    assert_allclose(draws.std(axis=0), result.sd, rtol=0.15)
    assert_array_equal(result[1].sample(3, 512), draws[:, 1])
    assert abs(np.corrcoef(draws[:, 0, 50], draws[:, 1, 50])[0, 1]) < 0.2
    assert not np.allclose(result.sample(4, 512), draws)
