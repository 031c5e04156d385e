import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.linalg import Schedule, low_rank

pytestmark = pytest.mark.usefixtures("x64")
CPU = Schedule(whole_loops=True)


@pytest.mark.parametrize("schedule", [CPU, Schedule()], ids=["in loops", "as matrices"])
@pytest.mark.parametrize(("n", "count"), [(7, 5), (4, 3), (1, 1)])
def test_products_match_each_curves_matrices(schedule, n, count):
    rng = np.random.default_rng(n)
    x, y = rng.normal(size=(2, n, count, 4))
    own, shared = rng.uniform(size=(n, 1, 4)), rng.uniform(size=(n, 1, 1))
    root = rng.normal(size=(count, count, 4))

    @jax.jit
    def products(x, y, root):
        gram = low_rank.gram([(own, x), (shared, y)], schedule)
        return (
            gram,
            low_rank.weighted_sum(x, root[0], schedule),
            low_rank.covariance(x, y, root, schedule),
        )

    gram, weighted_sum, covariance = products(x, y, root)
    for k in range(4):
        X, Y, R = x[..., k], y[..., k], root[..., k]
        assert_allclose(gram[..., k], X.T @ (own[..., k] * X) + Y.T @ (shared[..., 0] * Y))
        assert_allclose(weighted_sum[:, k], X @ R[0])
        assert_allclose(covariance[:, k], np.diag(X @ R.T @ R @ Y.T))


def test_the_loops_gradient_is_the_closed_form():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=(9, 4, 3)), rng.uniform(size=(9, 1, 1))
    gradient = jax.grad(lambda x: low_rank.gram([(weight, x)], CPU).sum())
    slope = jax.jit(gradient)(x)
    assert_allclose(slope, 2 * weight * x.sum(axis=1, keepdims=True) + 0 * x, atol=1e-12)
