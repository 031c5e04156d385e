import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.model.core.problem import Hyper
from tests.tiny import TINY, T, Y, dense_given


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ["sde1", "sde2"])
def test_the_log_density_and_its_gradient_match_dense_algebra(model):
    problem = bassjax.log_density(T, Y, model=model, **TINY)._problem
    both = jax.jit(
        jax.value_and_grad(
            lambda x: problem.log_joint(Hyper(x[0], x[1:], {})) + problem.log_constant()
        )
    )
    point = np.array([-1.0, 0.7, -1.5])
    value, gradient = both(point)

    def dense(x):
        return dense_given(model, x[0], x[1:])[0]

    assert_allclose(value, dense(point), atol=1e-6)
    assert_allclose(
        gradient,
        [(dense(point + x) - dense(point - x)) / 2e-3 for x in 1e-3 * np.eye(3)],
        atol=1e-4,
    )
