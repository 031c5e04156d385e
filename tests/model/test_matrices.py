import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg, model
from validation.references import dense_h, dense_mass

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
T, LAM = np.cumsum(RNG.uniform(0.3, 2, 9)), RNG.uniform(0.5, 2, 9)


def test_precisions_are_the_papers_products():
    h, mass, lam = dense_h(T), dense_mass(T), np.diag(LAM)
    stiffness = -h
    stiffness[0, :2], stiffness[-1, -2:] = (
        np.array([1, -1]) / (T[1] - T[0]),
        np.array([-1, 1]) / (T[-1] - T[-2]),
    )
    for found, root in [
        (model.spline_precision(T), h),
        (model.sde1_precision(T, LAM), lam @ h),
        (model.sde2_precision(T, LAM), h @ lam),
        (model.matern_precision(T, 0.7), 0.49 * np.diag(mass) + stiffness),
    ]:
        assert_allclose(linalg.to_dense(found), root.T @ (root / mass[:, None]), atol=1e-10)
    assert_allclose(model.second_difference(T)[1], np.diag(h))
    assert_allclose(model.lumped_mass(T), mass)


def test_precisions_have_the_papers_closed_form_entries():
    i, lam = 4, LAM
    h2, h1, h0, hn = np.diff(T)[i - 2 : i + 2]
    one, two = (linalg.to_dense(q(T, LAM)) for q in (model.sde1_precision, model.sde2_precision))
    assert_allclose(one[i, i - 2], 2 * lam[i - 1] ** 2 / (h2 * h1 * (h2 + h1)))
    assert_allclose(one[i, i - 1], -2 / h1**2 * (lam[i - 1] ** 2 / h2 + lam[i] ** 2 / h0))
    terms = np.array(
        [2 / (h1**2 * (h2 + h1)), 2 / (h1 * h0) * (1 / h1 + 1 / h0), 2 / (h0**2 * (h0 + hn))]
    )
    assert_allclose(one[i, i], terms @ lam[i - 1 : i + 2] ** 2)
    assert_allclose(two[i, i], terms.sum() * lam[i] ** 2)
    assert_allclose(two[i, i - 1], -2 * lam[i - 1] * lam[i] / h1**2 * (1 / h2 + 1 / h0))
    first, second = np.diff(T)[:2]
    assert_allclose(one[0, 0], 2 * lam[1] ** 2 / (first**2 * (first + second)))
    assert_allclose(two[1, 0], -2 * lam[0] * lam[1] / (first**2 * second))
