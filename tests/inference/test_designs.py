import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bassjax.inference import inla, modes
from bassjax.inference.modes import Mode


@pytest.mark.parametrize("dimension", [1, 2, 3, 11])
def test_designs_integrate_a_standard_normal(dimension):
    points, log_volume = (modes.grid if dimension <= 2 else modes.central_composite)(dimension)
    weight = np.exp(log_volume + stats.norm.logpdf(points).sum(axis=1))
    assert_allclose(weight.sum(), 1, atol=1e-3)
    assert_allclose(points.T @ (points * weight[:, None]), np.eye(dimension), atol=2e-3)


@pytest.mark.parametrize("dimension", [2, 4])
def test_integration_points_follow_a_skewed_density(dimension):
    def log_density(x):  # of the logs of Gamma(6, 6) variables
        return jnp.sum(6 * (x - jnp.exp(x)))

    mode = Mode(
        jnp.zeros(dimension),
        log_density(jnp.zeros(dimension)),
        jnp.diag(6 + 1e-3 * jnp.arange(dimension)),
    )
    points, log_mass = jax.jit(lambda mode: inla.integration_points(log_density, mode))(mode)
    assert_allclose(
        special.logsumexp(log_mass), dimension * (special.gammaln(6) - 6 * np.log(6)), atol=0.1
    )
    assert_allclose(special.softmax(log_mass) @ points, special.digamma(6) - np.log(6), atol=0.03)
