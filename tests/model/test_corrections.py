import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax import linalg
from bassjax.model.corrections import noise_floor
from tests.helpers import covers, fit


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("level", [-8, -2, 2, 6, 18])
def test_the_floor_is_near_the_noise_variance_however_light_the_smoothing(level, copies):
    t = np.repeat(np.arange(200.0 / copies), copies)
    h, y = np.diff(t, append=t[-1])[:, None], 3 * np.random.default_rng(0).normal(size=(200, 50))
    found = jax.jit(linalg.marginals)(h, h * np.exp(level), np.ones_like(y), y)
    assert 0.75 < noise_floor(np.ones_like(y), y, found.left_out).mean() / 9 < 1.45


def test_the_floor_leaves_the_bands_between_the_points_in_proportion():
    t, between = np.arange(100.0), np.arange(20) * 4 + 10.5
    y = np.sin(1.1 * t) + 0.1 * np.random.default_rng(0).normal(size=(10, 100))
    result = fit(t, y)
    curve, slope = result.predict(between), result.predict(between, 1)
    assert covers(curve.band(), np.sin(1.1 * between)).mean() > 0.9
    assert curve.sd.mean() < 0.2
    assert covers(slope.band(), 1.1 * np.cos(1.1 * between)).mean() > 0.9
    again = result.predict(t[:20])
    assert_allclose([again.mean, again.sd], [result.mean[:, :20], result.sd[:, :20]], atol=1e-9)
    assert_allclose(curve.sample(0, 512).std(axis=0), curve.sd, rtol=0.15)
    loo = result.loo()
    assert 0.35 < np.std(loo.residual / loo.sd) < 1.2  # a sine is smoother than the prior expects
