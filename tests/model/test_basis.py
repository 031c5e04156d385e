import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg
from bassjax.model import basis

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)


def test_the_basis_interpolates_and_reduces_by_its_transpose():
    place, values, at_nodes = np.linspace(-0.1, 1.1, 30), RNG.normal(size=5), RNG.uniform(size=30)
    hats = basis.linear(place, np.array(4.0), 5)
    omega = np.array([np.interp(place, np.linspace(0, 1, 5), unit) for unit in np.eye(5)]).T
    assert_allclose(hats.expand(jax.numpy.array(values)), omega @ values)
    assert_allclose(hats.reduce(at_nodes), omega.T @ at_nodes)
    assert_allclose(
        linalg.to_dense(hats.gram(at_nodes)), omega.T @ (omega * at_nodes[:, None]), atol=1e-12
    )
