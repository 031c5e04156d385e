import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg
from bassjax.linalg.stages import Stages
from bassjax.linalg.sweeps import slope_covariance, transitions
from tests.linalg.test_sweeps import N, awkward_curve
from validation.references import dense_posterior

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("seed", [2, 3])
def test_the_chain_has_the_posteriors_mean_and_covariance(seed):
    t, h, rate, p, y = awkward_curve(seed)
    mean, covariance, _ = dense_posterior(t, rate, p, y)
    chain = jax.jit(transitions, static_argnums=1)(Stages(h, h * rate, p, y), linalg.CUBIC)
    state, states = np.zeros((2, 1 + 2 * N)), []  # the mean, and the effect of each variate
    for i, (a, b, c, d, w, s, first, below, second) in enumerate(np.transpose(chain)):
        state = np.array([[a, b], [c, d]]) @ state
        state[:, [0, 1 + 2 * i, 2 + 2 * i]] += [[w, first, 0], [s, below, second]]
        states.append(state)
    found = np.swapaxes(states, 0, 1).reshape(2 * N, -1)
    assert_allclose(found[:, 0], mean, atol=1e-9)
    assert_allclose(found[:, 1:] @ found[:, 1:].T, covariance, atol=1e-9)

    here, later = np.arange(N), np.random.default_rng(seed).integers(np.arange(N), N)
    shared = slope_covariance(chain, linalg.marginals(h, h * rate, p, y).state, later - here)
    assert_allclose(shared, covariance[N + here, N + later], atol=1e-9)
