import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg, model
from bassjax.model.core import field

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("segments", [1, 9])
def test_the_fields_solver_matches_dense_algebra_with_padding(segments):
    used = slice(segments + 1)
    c, b = np.random.default_rng(0).uniform(size=(2, 12)) * (np.arange(12) <= segments)

    @jax.jit
    def everything(count):
        prior = field.matern(12, count, 0.4, 2.0)
        unscaled = linalg.to_dense(model.matern_precision(np.arange(segments + 1.0), prior.kappa))
        matrices = (
            unscaled / (16 * prior.kappa**3),
            prior.root(),
            linalg.to_dense(prior.diagonals()),
        )
        return field.solve(prior, c, (b,)), prior.energy(b), *matrices

    solved, energy, precision, root, dense = jax.tree.map(np.array, everything(float(segments)))
    total = precision + np.diag(c[used])
    assert_allclose(solved.solutions[0][used], np.linalg.solve(total, b[used]), atol=1e-10)
    assert_allclose(solved.variance[used], np.diag(np.linalg.inv(total)), atol=1e-10)
    assert_allclose(solved.log_det_ratio, np.linalg.slogdet(np.linalg.solve(precision, total))[1])
    assert_allclose(energy, b[used] @ precision @ b[used])
    assert_allclose((root @ root.T)[used, used], np.linalg.inv(precision), atol=1e-10)
    assert_allclose(dense[used, used], precision, atol=1e-10)
