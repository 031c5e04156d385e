import numpy as np
from numpy.testing import assert_allclose

from bassjax.datasets import simulate
from tests.helpers import covers, fit


def test_varying_noise_is_found_and_covered():
    t, y, truth = simulate("example1", 100, seed=2)
    result = fit(t, truth + (y - truth) * 15 ** (t - 0.7), noise="varying")
    covered = covers(result.band(), truth)
    assert min(covered[:, :25].mean(), covered[:, -25:].mean()) >= 0.92
    assert_allclose(np.median(result.noise_sd, axis=0), 0.9 * 15 ** (t - 0.7), rtol=0.25)
