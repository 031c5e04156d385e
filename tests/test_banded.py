import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky_banded

from bassjax import linalg, model
from bassjax.model import basis, field
from tests.helpers import dense_h, dense_mass

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
T, LAM = np.cumsum(RNG.uniform(0.3, 2, 9)), RNG.uniform(0.5, 2, 9)


def random_banded(k, n):
    rng = np.random.default_rng(n + k)
    root = np.tril(np.triu(rng.normal(size=(n, n)), -k)) + 4 * np.eye(n)
    matrix = root @ root.T
    # What lies beyond the matrix must be ignored.
    return matrix, np.array(
        [np.append(np.diag(matrix, -j), [np.nan] * n)[:n] for j in range(k + 1)]
    )


@pytest.mark.parametrize(("k", "n"), [(0, 5), (1, 8), (2, 30), (4, 3)])
def test_banded_kernels_match_dense_algebra(k, n):
    matrix, diagonals = random_banded(k, n)
    b = np.random.default_rng(1).normal(size=(n, 3))

    @jax.jit
    def everything(diagonals):
        factor = linalg.cholesky(diagonals)
        found = linalg.solve(factor, b), linalg.log_det(factor), linalg.matvec(diagonals, b[:, 0])
        return factor, *found, linalg.to_dense(linalg.inverse_band(factor))

    factor, solved, log_det, product, inverse = everything(diagonals)
    assert_allclose(factor, cholesky_banded(np.nan_to_num(diagonals), lower=True), atol=1e-10)
    assert_allclose(solved, np.linalg.solve(matrix, b), atol=1e-10)
    assert_allclose(log_det, np.linalg.slogdet(matrix)[1], atol=1e-10)
    assert_allclose(product, matrix @ b[:, 0], atol=1e-10)
    assert_allclose(inverse, np.triu(np.tril(np.linalg.inv(matrix), k), -k), atol=1e-10)


def test_samples_have_the_inverse_as_covariance():
    matrix, diagonals = random_banded(2, 6)
    draws = linalg.sample(jax.random.key(0), linalg.cholesky(diagonals), (40_000,))
    assert_allclose(np.cov((draws @ np.linalg.cholesky(matrix)).T), np.eye(6), atol=0.03)


def test_an_indefinite_matrix_gives_nan_and_wrong_shapes_raise():
    assert np.isnan(linalg.cholesky(np.array([[1.0, 1.0], [2.0, 0.0]]))).any()
    with pytest.raises(ValueError, match="has 3 rows"):
        linalg.solve(np.ones((2, 3)), np.ones(4))
    with pytest.raises(ValueError, match="vmap"):
        linalg.cholesky(np.ones((2, 2, 3)))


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


@pytest.mark.parametrize("segments", [1, 9])
def test_the_fields_solver_matches_dense_algebra_with_padding(segments):
    prior, used = field.matern(12, jax.numpy.array(float(segments)), 0.4, 2.0), slice(segments + 1)
    kappa = float(prior.kappa)
    precision = linalg.to_dense(model.matern_precision(np.arange(segments + 1.0), kappa)) / (
        16 * kappa**3
    )
    c, b = np.random.default_rng(0).uniform(size=(2, 12)) * prior.used
    solved, total = field.solve(prior, c, (b,)), precision + np.diag(c[used])
    assert_allclose(solved.solutions[0][used], np.linalg.solve(total, b[used]), atol=1e-10)
    assert_allclose(solved.variance[used], np.diag(np.linalg.inv(total)), atol=1e-10)
    assert_allclose(solved.log_det_ratio, np.linalg.slogdet(np.linalg.solve(precision, total))[1])
    assert_allclose(prior.energy(b), b[used] @ precision @ b[used])
    assert_allclose(
        (prior.root() @ prior.root().T)[used, used], np.linalg.inv(precision), atol=1e-10
    )
    assert_allclose(linalg.to_dense(prior.diagonals())[used, used], precision, atol=1e-10)


def test_the_basis_interpolates_and_reduces_by_its_transpose():
    place, values, at_nodes = np.linspace(-0.1, 1.1, 30), RNG.normal(size=5), RNG.uniform(size=30)
    hats = basis.linear(place, np.array(4.0), 5)
    omega = np.array([np.interp(place, np.linspace(0, 1, 5), unit) for unit in np.eye(5)]).T
    assert_allclose(hats.expand(jax.numpy.array(values)), omega @ values)
    assert_allclose(hats.reduce(at_nodes), omega.T @ at_nodes)
    assert_allclose(
        linalg.to_dense(hats.gram(at_nodes)), omega.T @ (omega * at_nodes[:, None]), atol=1e-12
    )
