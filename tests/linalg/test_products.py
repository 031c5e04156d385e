import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.linalg.sums import empty_product


def log_product(factors):
    start = empty_product(factors[0])
    return jax.lax.scan(lambda product, x: (product.times(x), None), start, factors)[0].log()


@pytest.mark.parametrize(("dtype", "decades"), [("float32", 36), ("float64", 300)])
def test_a_product_far_beyond_the_range_of_floats(dtype, decades):
    factors = (10 ** np.random.default_rng(0).uniform(-decades, 3, 5000)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        found, slopes = jax.jit(jax.value_and_grad(log_product))(jnp.asarray(factors))
    tolerance = 100 * np.finfo(dtype).eps
    assert found.dtype == dtype
    assert_allclose(found, np.log(factors.astype(float)).sum(), rtol=tolerance)
    assert_allclose(np.asarray(slopes) * factors, 1, rtol=10 * tolerance)


def test_nan_is_not_lost():
    assert np.isnan(log_product(jnp.array([0.5, np.nan, 0.5])))
