import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import fit, noisy_curve


@pytest.mark.slow
def test_sde2_has_a_continuous_slope_that_is_its_derivative():
    t, y = noisy_curve(30)
    result, new = fit(t, y, model="sde2", errors="student"), np.linspace(-0.05, 1.05, 11)
    level, slope = (
        result.predict(np.append(new - 1e-6, new + 1e-6), k).mean.reshape(2, -1) for k in (0, 1)
    )
    assert_allclose(np.diff(level, axis=0)[0] / 2e-6, slope.mean(axis=0), atol=1e-5)
    assert_allclose(np.diff(slope, axis=0)[0] / 2e-6, result.predict(new, 2).mean, atol=1e-3)
    assert_allclose(
        fit(t, y + 100, model="sde2", errors="student").mean, result.mean + 100, atol=1e-4
    )
