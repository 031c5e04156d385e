import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy.special import digamma, gammaln

from bassjax.model.core.priors import log_gamma


def test_log_gamma_and_its_slope_are_scipys():
    x = np.geomspace(1e-3, 1e7, 200)
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x)
    assert_allclose(values, gammaln(x), rtol=1e-12, atol=1e-12)
    assert_allclose(slopes, digamma(x), rtol=1e-11, atol=1e-11)
