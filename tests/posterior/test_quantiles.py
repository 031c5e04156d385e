import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bassjax.posterior.bands import mixture_quantile


@pytest.mark.usefixtures("x64")
def test_mixture_quantiles():
    weight, means, sds = np.array([0.7, 0.3]), np.array([[0.0], [6.0]]), np.array([[1.0], [0.2]])
    for level in (0.025, 0.6, 0.975):
        found = mixture_quantile(weight, means, sds, level)
        assert_allclose(weight @ stats.norm.cdf(found, means, sds), level, atol=1e-6)
