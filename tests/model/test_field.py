import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg, model
from bassjax.model import field

pytestmark = pytest.mark.usefixtures("x64")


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
