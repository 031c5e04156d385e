import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky_banded

from bassjax import linalg

pytestmark = pytest.mark.usefixtures("x64")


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
