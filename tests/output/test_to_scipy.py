import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()
NEW = np.random.default_rng(0).uniform(-0.3, 1.3, 40)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-9),
        pytest.param({"errors": "student", "noise": "varying"}, 1e-9, marks=slow),
        pytest.param({"mesh": "linear"}, 1e-9, marks=slow),
        pytest.param({"model": "sde2"}, 1e-6, marks=pytest.mark.exhaustive),
    ],
)
def test_it_equals_predict_between_the_points_and_beyond_them(options, tolerance):
    t, y = T[::-1] ** 2, np.where(np.arange(len(T)) % 7 == 3, np.nan, Y)
    t[5] = t[6]
    result = fit(t, y, **options)
    polynomial = result.to_scipy()
    assert_allclose(polynomial(NEW), result.predict(NEW).mean, atol=tolerance)
    assert_allclose(polynomial(NEW, 1), result.predict(NEW, 1).mean, atol=1e4 * tolerance)


def test_the_ordinary_splines_integral_is_scipys():
    found = fit(T, Y, model="oss", lam=1e-3).to_scipy().integrate(T[0], T[-1])
    assert_allclose(found, make_smoothing_spline(T, Y, lam=1e-3).integrate(T[0], T[-1]))


def test_a_ragged_batch_of_dates_gives_a_list_in_days_since_1970():
    days = np.datetime64("1970-02-01") + np.arange(12)
    line, empty = fit([days, days[:2]], [np.arange(12) - 4.5, [1, 2]]).to_scipy()
    assert empty is None
    assert_allclose(line.roots(), [35.5])
