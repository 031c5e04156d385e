import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

from bassjax.backend.loops.schedule import SEQUENTIAL
from bassjax.linalg.isotonic import isotonic
from tests.helpers import in_numpy


@pytest.mark.parametrize("sums", [0, 1, 2])
def test_it_is_scipys_with_uneven_and_zero_weights_and_ties(sums, x64):
    rng = np.random.default_rng(sums)
    y, weight = rng.normal(size=(300, 40)).round(1), rng.exponential(size=(300, 40))
    weight *= rng.random(weight.shape) < 0.8
    for _ in range(sums):
        y = y.cumsum(axis=0)
    found = in_numpy(lambda *x: isotonic(*x, SEQUENTIAL), np.where(weight, y, np.nan), weight)
    for own, values, w in zip(found.T, y.T, weight.T, strict=True):
        expected = isotonic_regression(values[w > 0], weights=w[w > 0]).x
        assert_allclose(own[w > 0], expected, atol=1e-9)
