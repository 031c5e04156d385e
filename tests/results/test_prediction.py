import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from bassjax.datasets import simulate
from tests.helpers import covers, fit, noisy_curve

T, Y = noisy_curve()


def test_predictions_continue_the_fit_smoothly_and_widen_away_from_data():
    result = fit(T, np.where(abs(T - 0.3) < 0.1, np.nan, Y))
    assert_allclose(
        [result.predict(T).mean, result.predict().sd], [result.mean, result.sd], atol=1e-10
    )
    around = np.concatenate([T[40:70] - 1e-7, T[40:70] + 1e-7])
    level, slope = (result.predict(around, deriv).mean.reshape(2, -1) for deriv in (0, 1))
    assert_allclose(np.diff(level, axis=0)[0] / 2e-7, slope[0], atol=1e-3)
    assert_allclose(slope[0], slope[1], atol=1e-3)
    sd = result.predict(np.resize([0.15, 0.3, 1.0, 1.2, np.inf], 60)).sd
    assert sd[1] > 1.3 * sd[0]
    assert sd[3] > 2 * sd[2]
    assert np.isnan(sd[4])


def test_points_may_be_shared_per_curve_ragged_or_dates():
    result, new = fit([T, T[:90]], [Y, -Y[:90]]), np.linspace(0, 1, 40)
    shared = result.predict(new).mean
    assert shared.shape == (2, 40)
    assert_allclose(result.predict(np.stack([new, new[::-1]])).mean[1], shared[1, ::-1], atol=1e-10)
    assert_allclose(result.predict([new, new[:7]]).mean[1], shared[1, :7], atol=1e-10)
    with pytest.raises(ValueError, match="shared by all curves"):
        result.predict(np.ones((3, 4)))

    def dates(t):
        return np.datetime64("2024-01-01") + (t * 864e9).astype("timedelta64[us]")

    dated = fit(dates(T), Y)
    assert_allclose(
        10 * dated.predict(dates(new), 1).mean, result.predict(new, 1).mean[0], atol=1e-5
    )
    with pytest.raises(TypeError, match="holds dates"):
        dated.predict(new)


def test_bands_intervals_and_features_cover_the_truth():
    t, y, truth = simulate("growth", 40, seed=2)
    result, slope = fit(t, y), 20 * truth * (1 - truth)
    assert covers(result.predict(deriv=1).band(), slope).mean() >= 0.92
    assert covers(result.band(simultaneous=True), truth).all(axis=1).mean() >= 0.9
    assert 0.93 <= covers(result.interval(), simulate("growth", 40, seed=3).y).mean() <= 0.97
    assert (
        covers(result[:5].predict(deriv=2).band(), 20 * (slope * (1 - 2 * truth))[:5]).mean()
        >= 0.92
    )
    table = result.features(crossing=0.5)
    area = integrate.quad(lambda x: 1 / (1 + np.exp(-20 * (x - 0.4))), 0, 1)[0]
    for name, value in {
        "max_slope": 5,
        "max_slope_t": 0.4,
        "crossing_t": 0.4,
        "area": area,
    }.items():
        assert_allclose(np.median(table[name]), value, rtol=0.05)
        assert covers((table[f"{name}_lower"], table[f"{name}_upper"]), value).mean() >= 0.85


def test_mistaken_questions_raise():
    result = fit(T, Y)
    for question, message in [
        (lambda: result.band(95), "such as 0.95"),
        (lambda: result.predict(T, 3), "0, 1 or 2"),
        (lambda: result.sample(0, 0), "positive whole"),
        (lambda: result.predict(T, 1).interval(), "never observed"),
    ]:
        with pytest.raises(ValueError, match=message):
            question()


def test_a_grid_too_large_for_memory_is_refused_at_once(monkeypatch):
    result = fit(np.arange(5), np.ones((96, 5)))
    with pytest.raises(ValueError, match="fewer points"):
        result.predict(np.zeros(10_000_001, "float32"))
    monkeypatch.setattr("os.sysconf", lambda _: 4096, raising=False)
    with pytest.raises(ValueError, match="For this memory"):
        result.predict(np.zeros(10_000))
