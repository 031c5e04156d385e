import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import fit

T, RNG = np.linspace(0, 24, 12), np.random.default_rng(0)


def growth(t, height=1.0):
    return height / (1 + np.exp(0.6 * (10 - t)))


Y = growth(T, RNG.normal(1, 0.1, (24, 1))) + RNG.normal(0, 0.03, (24, 12))


@pytest.fixture(scope="module")
def shared():
    return fit(T, Y, share=True)


def test_times_that_differ_by_rounding_are_the_same(shared):
    rounded = fit(T + 1e-14 * np.random.default_rng(1).integers(0, 3, Y.shape), Y, share=True)
    assert_allclose(rounded.mean, shared.mean, atol=0.005)


def test_a_short_curve_far_from_the_population_is_followed_and_unusual(shared):
    t = np.array([8.0, 12, 16])
    y = growth(t, np.array([[1.05], [5], [1000]]))
    result = fit(t, y, share=shared.population)
    assert_allclose(result.mean, y, atol=0.06)
    assert (result.unusual > 0.5).tolist() == [False, True, True]
