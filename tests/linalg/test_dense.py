import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.linalg import dense

pytestmark = pytest.mark.usefixtures("x64")
ROOTS = np.random.default_rng(0).normal(size=(3, 7, 9))
MATRICES = ROOTS @ ROOTS.mT


def test_the_factor_matches_numpy_with_curves_in_the_last_axis():
    matrices, b = MATRICES * np.array([1, 1, -1])[:, None, None], ROOTS[:, :, 0]

    @jax.jit
    def everything(matrices, b):
        factor = dense.factorise(matrices)
        return *factor, factor.solve(b)

    inverse_root, log_det, x = everything(matrices.T, b.T)
    right = np.linalg.inv(np.linalg.cholesky(MATRICES[:2]))
    assert_allclose(np.moveaxis(inverse_root, -1, 0)[:2], right, atol=1e-10)
    assert_allclose(log_det[:2], np.linalg.slogdet(MATRICES[:2])[1])
    assert_allclose(x.T[:2], np.linalg.solve(MATRICES, b[..., None])[:2, :, 0])
    assert np.isnan(log_det[2])


def test_lapack_gets_one_matrix_at_a_time_however_eigh_is_mapped():
    twice_mapped = jax.jit(jax.vmap(jax.vmap(dense.eigh)))
    matrices = np.stack([MATRICES, 2 * MATRICES])
    calls = [x for x in twice_mapped.lower(matrices).as_text().splitlines() if "lapack" in x]
    assert ['num_batch_dims = "0"' in x for x in calls] == [True]
    assert_allclose(twice_mapped(matrices)[0], np.linalg.eigvalsh(matrices))


def test_a_cards_factor_is_the_inverse_of_the_cholesky_factor():
    x = np.random.default_rng(0).normal(size=(3, 9, 5)).astype("float32")
    matrices = x.swapaxes(1, 2) @ x
    found = dense.by_library(np.moveaxis(matrices, 0, -1))
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    assert_allclose(np.moveaxis(found.inverse_root, -1, 0), expected, atol=1e-5)
    assert_allclose(found.log_det, np.linalg.slogdet(matrices)[1], rtol=1e-5)
