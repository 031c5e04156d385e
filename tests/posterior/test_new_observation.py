import numpy as np
from numpy.testing import assert_allclose

from tests.helpers import covers, fit
from validation import noises

T = np.arange(120.0)
Y = np.sin(T / 25) + 0.3 * noises.noise("AR(0.8)", (12, 120), np.random.default_rng(0))
HIDDEN = T % 10 == 5


def test_a_gap_is_filled_from_the_neighbours_noise():
    result = fit(T, np.where(HIDDEN, np.nan, Y), noise="correlated")
    lower, upper = (x[:, HIDDEN] for x in result.interval())
    # Given both neighbours, an AR(1) process keeps (1 - ρ²)/(1 + ρ²) of its variance.
    least = 0.3 * np.sqrt(0.36 / 1.64)
    assert np.std((lower + upper) / 2 - Y[:, HIDDEN]) < 1.15 * least
    assert_allclose(np.mean(upper - lower) / (2 * 1.96), least, rtol=0.15)
    assert covers((lower, upper), Y[:, HIDDEN]).mean() > 0.9
    assert_allclose(result.predict(T).interval(), result.interval(), atol=1e-8)
    half = (result.interval().upper - result.mean)[:, ~HIDDEN]
    assert_allclose(half, 1.959964 * np.hypot(result.sd, result.noise_sd)[:, ~HIDDEN], rtol=1e-5)


def test_the_preference_for_a_wiggly_curve_does_not_reach_a_new_observation():
    """Pure noise is where that preference is strongest."""
    y = noises.noise("AR(0.8)", (12, 120), np.random.default_rng(1))
    hidden = np.isin(T % 20, range(8, 13))
    lower, upper = fit(T, np.where(hidden, np.nan, y), noise="correlated").interval()
    covariance = 0.8 ** abs(T[:, None] - T)
    best = y[:, ~hidden] @ np.linalg.solve(covariance[~hidden][:, ~hidden], covariance[~hidden])
    assert np.std(((lower + upper) / 2 - best)[:, hidden]) < 0.13
