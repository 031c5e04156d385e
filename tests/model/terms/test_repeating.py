import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from tests.helpers import covers, fit
from validation import kinds
from validation.references import padded


def test_a_cycle_closes_and_each_curve_has_its_own_period():
    t, y, truth = kinds.repeating("eclipse at the seam", None, 0.1, 12, n=120)
    periods = np.arange(1.0, 13)
    times = periods[:, None] * t
    result = fit(times, y, period=periods)
    assert covers(result.band(), truth).mean() > 0.92
    assert result.sd.mean() < 0.045
    assert not result.faults["not_repeating"].any()
    for deriv in (0, 1):
        seam = result.predict(times[:, :1] + periods[:, None] * [-1e-8, 1e-8, 7 + 1e-8], deriv)
        for x in (seam.mean, seam.sd):
            assert_allclose(x, np.tile(x[:, :1], 3), atol=1e-3 * seam.sd.min())


def test_padding_does_not_change_a_cycles_draws():
    t, y, _ = kinds.repeating("sine", None, 0.1, 1, n=40)
    short, long = (fit(padded(t, n), padded(y, n), period=1).sample(0, 20) for n in (40, 100))
    assert_allclose(short, long[..., :40], atol=1e-6)


def test_a_period_that_is_missing_or_wrong_is_told():
    t, y, _ = kinds.repeating("sine", None, 0.1, 3, n=120)
    result = fit(t, y + [[0], [0], [0.2]] * t, period=[1, np.nan, 1])
    assert result.status.tolist() == [0, bassjax.Status.IMPOSSIBLE, 0]
    assert result.faults["not_repeating"].tolist() == [False, False, True]
    assert fit(np.arange(120), y[0], period=1).status == bassjax.Status.TOO_FEW_POINTS


def test_three_years_of_noise_are_not_interpolated():
    y = np.random.default_rng(0).normal(size=(8, 36))
    assert np.median(fit(np.arange(120.0), padded(y, 120), season=12).edf) < 7


def test_a_weekly_pattern_and_a_trend_are_each_given_with_a_band():
    days, pattern = np.arange(120), np.array([1, 0.5, 0.4, 0.3, 0.8, -1.4, -1.6])
    dates, trend = np.datetime64("2024-01-01") + days, 2 * np.sin(days / 30)
    y = trend + pattern[days % 7] + 0.2 * np.random.default_rng(2).normal(size=(10, 120))
    result = fit(dates, y, season=datetime.timedelta(weeks=1))
    parts = [result.predict(part=name) for name in ("trend", "season")]
    for part, truth in zip(parts, (trend, pattern[days % 7]), strict=True):
        assert covers(part.band(), truth).mean() > 0.88
        assert part.sd.mean() < 0.07
    assert_allclose(parts[0].mean + parts[1].mean, result.mean, atol=1e-9)
    assert_allclose(fit(dates, y, season=7).mean, result.mean)
    with pytest.raises(ValueError, match="Only the whole curve"):
        parts[0].interval()
