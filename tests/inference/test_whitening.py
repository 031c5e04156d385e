import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.inference import whitening
from tests.tiny import T, Y


@pytest.mark.usefixtures("x64")
def test_whitening_has_an_inverse():
    target = bassjax.log_density(T, Y, errors="student", noise="varying")
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(lambda: target.initial_position)
    position = jax.tree.map(lambda x: rng.normal(size=x.shape), shapes)

    @jax.jit
    def there_and_back(x):
        return whitening.to_position(
            target._problem, whitening.to_hyper(target._problem, x, {}), x["log_range"]
        )

    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), there_and_back(position), position)
