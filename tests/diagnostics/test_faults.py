import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.configure import PLAIN
from bassjax.datasets import simulate
from tests.helpers import ONE_BY_ONE, covers, fit
from validation.hard_cases import hard_cases, interval_score
from validation.warned import warned_alone


def test_warnings_name_the_remedy_and_leave_clean_curves_alone():
    t, y, truth = simulate("example1", 300, seed=2)
    with warnings.catch_warnings(action="error"):
        bassjax.fit(t, y, compute=ONE_BY_ONE)
    noise = y - truth
    for faulty, remedy in [
        (y[0] + 12 * (np.arange(101) == 60), 'errors="student"'),
        (truth[0] + noise[0] * 15**t, 'noise="varying"'),
        (y[:50] + np.roll(noise[:50], 1, axis=1), 'noise="correlated"'),
    ]:
        with pytest.warns(bassjax.ResidualWarning, match=remedy):
            bassjax.fit(t, faulty, compute=ONE_BY_ONE, **PLAIN)


CASES = hard_cases(40, seed=2)
T = np.linspace(0, 1, 128)
WAVE, NOISE = np.sin(6 * T), np.random.default_rng(2).normal(size=(40, 128))


def error(result, truth):
    return np.mean((result.mean - truth) ** 2)


def found(result):
    return [name for name, flags in result.faults.items() if flags.any()]


def misled(name):
    """A case, and its fit, which must name its own fault and no other."""
    case = CASES[name]
    result = fit(case.t, case.y, yerr=case.yerr)
    assert found(result) == [case.fault]
    assert warned_alone(result, case.fault).mean() >= 0.9
    return *case[:3], result


def test_keeping_one_of_each_repeated_row_restores_the_bands():
    t, truth, y, before = misled("every row twice")
    after = fit(t[::2], y[:, ::2])
    assert covers(before.band(), truth).mean() < 0.5 < 0.9 < covers(after.band(), truth[::2]).mean()
    twice_over = fit(np.tile(np.repeat(T[::8], 4), 2), np.tile(NOISE[:, :64], 2))
    assert found(twice_over) == ["repeated_rows"]


def test_weights_in_place_of_a_wrong_yerr_restore_the_fit():
    t, truth, y, before = misled("yerr a third of the truth")
    after = fit(t, y, weights=(0.2 / 3) ** -2)
    assert error(after, truth) < error(before, truth) / 3
    assert covers(after.band(), truth).mean() > 0.9
    assert found(fit(t, y, yerr=0.8)) == ["wrong_yerr"]
    assert not found(fit(t, y, yerr=0.2))


def test_leaving_out_a_lone_end_mends_the_fit():
    t, truth, y, before = misled("outlier in the last reading")
    assert error(fit(t, np.where(t == 1, np.nan, y)), truth) < error(before, truth) / 5
    assert found(fit(-t, y)) == ["lone_end"]
    assert not found(fit(T, 3 * np.exp(-100 * T) + 0.05 * NOISE))


def test_marking_a_code_as_missing_mends_the_fit():
    t, truth, y, before = misled("-99.99 for missing")
    assert error(fit(t, np.where(y == -99.99, np.nan, y)), truth) < error(before, truth) / 100
    with pytest.warns(bassjax.ResidualWarning, match=r"value -99\.99 in the curve .* with NaN"):
        bassjax.fit(t, y[0].astype(np.float32), compute=ONE_BY_ONE)
    assert not fit(T, np.minimum(100 * T + NOISE, 99)).faults["missing_code"].any()


def test_yerr_sharpens_the_bands_of_a_fit_that_interpolates():
    t, truth, y, before = misled("the same, nearly noise-free")
    after = fit(t, y, yerr=1e-4)
    assert not found(after)
    scores = [interval_score(*x.band(), truth).mean() for x in (before, after)]
    assert scores[1] < scores[0] / 5


@pytest.mark.parametrize("t", [T, np.repeat(T[::8], 8)], ids=["runs", "replicates"])
def test_the_adaptive_model_mends_a_fit_that_is_too_smooth(t):
    truth = np.exp(-200 * (t - 0.5) ** 2)
    before, after = (
        fit(t, truth + 0.05 * NOISE, model="oss", lam=0.01),
        fit(t, truth + 0.05 * NOISE),
    )
    assert found(before) == ["too_smooth"]
    assert not found(after)
    assert error(after, truth) < error(before, truth) / 5


def test_correlated_noise_restores_coverage_under_serial_correlation():
    y = WAVE + 0.1 * (NOISE + np.roll(NOISE, 1, axis=1))
    before, after = fit(T, y), fit(T, y, noise="correlated")
    assert (found(before), found(after)) == (["correlation"], [])
    assert covers(before.band(), WAVE).mean() < 0.88 < 0.93 < covers(after.band(), WAVE).mean()


def test_skewed_or_exact_curves_get_no_advice():
    rng = np.random.default_rng(0)
    skewed = [CASES["mostly zeros"].y, WAVE + rng.exponential(0.3, NOISE.shape)]
    for y in [*skewed, CASES["constant"].y, 3 + NOISE[:, :1] * T]:
        assert not found(fit(T, y))
        assert warned_alone(fit(T, y)).mean() <= 0.1
    assert not found(fit(T, 3 + NOISE[:, :1] * T, dtype="float32"))
    assert not found(fit(T, 3 + NOISE[:, :1] * T, yerr=0.1))


def test_faults_have_the_batchs_shape_and_checks_still_unpack_into_three():
    y = (WAVE + 0.1 * NOISE[:4]).reshape(2, 2, -1)
    y[1, 0, 50], y[0, 1] = -999, np.nan
    result = fit(T, y)
    assert result.faults["missing_code"].tolist() == [[False, False], [True, False]]
    assert len(result.checks) == 3
    ragged = fit([T[:3], T, T[:0]], [y[0, 0, :3], y[1, 0], T[:0]])
    assert ragged.faults["missing_code"].tolist() == [False, True, False]


@pytest.mark.parametrize("options", [{}, {"jumps": True}, {"season": 0.125}, {"link": "log"}])
def test_a_huge_spike_always_warns(options):
    heights = np.array([0, 30, 100, 1000, -1000, 1e6])[:, None]
    y = 20 + 3 * WAVE + NOISE[:6] + heights * (np.arange(128) == 40)
    assert warned_alone(fit(T, y, **options), "outliers").tolist() == [False] + [True] * 5


def test_counts_with_a_season_warn_of_a_spike_and_of_a_last_count_that_decides_the_slope():
    t, rng = np.arange(70.0), np.random.default_rng(0)
    mean = 200 * np.exp(0.03 * t) * np.where(t % 7 == 2, 0.2, 1)
    y = rng.negative_binomial(100, 100 / (100 + mean), (8, 70)).astype(float)
    y[:4, -1], y[4, 30] = np.round(y[:4, -1] * [0, 0.3, 3, 10]), 50 * y[4, 30]
    result = fit(t, y, errors="negative_binomial", season=7)
    rate = result.predict(t[-1:], 1, scale="link", part="trend").mean[:, 0]
    misled = np.abs(rate - 0.03) > 0.1
    assert misled[:4].sum() >= 2
    assert (warned_alone(result, "lone_end") == misled).all()
    assert np.flatnonzero(warned_alone(result, "outliers")).tolist() == [4]


def test_one_cycle_is_never_told_that_it_does_not_repeat():
    y = WAVE + 0.1 * (NOISE + np.roll(NOISE, 1, axis=1))[:8]
    assert not warned_alone(fit(T, y, period=2 * np.pi / 6), "not_repeating").any()


def test_a_curve_that_is_never_positive_has_no_growth_rate():
    y = np.stack([np.full(128, -0.001), 0.01 * NOISE[0], 0.01 * (np.exp(3 * T) + NOISE[1])])
    result = fit(T, y, link="log")
    assert result.faults["never_positive"].tolist() == [True, True, False]
    assert_allclose(
        result.predict([0.5], 1, scale="link").mean[:, 0], [np.nan, np.nan, 3], rtol=0.1
    )
    assert np.isnan(result.features(scale="link")["max_slope"]).tolist() == [True, True, False]


def test_a_negative_count_is_named_and_leaves_the_others_alone():
    dates, y = np.datetime64("2024-01-01") + np.arange(20), np.full((2, 20), 5)
    y[1, 4] = -3
    with pytest.warns(
        bassjax.FitWarning, match="curve 1, at t = 2024-01-05, .* y holds -3.*missing"
    ):
        assert bassjax.fit(dates, y, errors="poisson").status.tolist() == [0, 7]
    with pytest.raises(ValueError, match="No curve can be fitted: at t = 2024-01-05"):
        bassjax.fit(dates, y[1], errors="poisson")


def test_the_screen_of_the_ends_hides_no_warning(monkeypatch):
    rng, t = np.random.default_rng(0), np.r_[0:40, 35:40].astype(float)
    weights = rng.choice([0.0, 0.05, 1], (200, 45), p=[0.1, 0.2, 0.7])
    y = np.sin(t / 6) + rng.normal(0, 0.1, weights.shape) / np.sqrt(weights + 0.001)
    y[:, [0, 39]] += rng.normal(0, 1.5, (200, 2))
    screened = fit(t, y, weights=weights).faults["lone_end"]
    monkeypatch.setattr(
        "bassjax.diagnostics.screens.stands_off", lambda t, *_: np.ones(len(t), bool)
    )
    unscreened = fit(t, y, weights=weights).faults["lone_end"]
    assert unscreened.sum() > 20
    assert screened.tolist() == unscreened.tolist()
