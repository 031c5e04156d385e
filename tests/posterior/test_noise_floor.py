import jax
import numpy as np
import pytest

from bassjax import linalg
from bassjax.posterior.noise_floor import noise_floor


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("level", [-8, -2, 2, 6, 18])
def test_the_floor_is_near_the_noise_variance_however_light_the_smoothing(level, copies):
    t = np.repeat(np.arange(200.0 / copies), copies)
    h, y = np.diff(t, append=t[-1])[:, None], 3 * np.random.default_rng(0).normal(size=(200, 50))
    found = jax.jit(linalg.marginals)(h, h * np.exp(level), np.ones_like(y), y)
    assert 0.75 < noise_floor(np.ones_like(y), y, found.left_out).mean() / 9 < 1.45
