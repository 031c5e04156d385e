"""Predictions, draws, features, robust errors, varying noise and checks, on adaptive fits."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import bassjax
from bassjax.datasets import simulate
from bassjax.posterior.prediction import _noisy_half_width
from tests.helpers import ONE_BY_ONE, covers, fit, median_mse, noisy_curve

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


def test_draws_match_the_moments_and_depend_on_the_key_and_the_curve_alone():
    result = fit(T, [Y, Y])
    draws = result.sample(3, 512)
    assert draws.shape == (512, 2, 100)
    assert np.abs((draws.mean(axis=0) - result.mean) / result.sd).max() < 0.2
    assert_allclose(draws.std(axis=0), result.sd, rtol=0.15)
    assert_array_equal(result[1].sample(3, 512), draws[:, 1])
    assert abs(np.corrcoef(draws[:, 0, 50], draws[:, 1, 50])[0, 1]) < 0.2
    assert not np.allclose(result.sample(4, 512), draws)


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


def test_features_of_flat_unfitted_and_mirrored_curves():
    flat = 0.085 + 0.001 * (np.random.default_rng(0).uniform(size=100) < 0.3)
    table = fit(T, [Y, -Y, flat, np.nan * Y]).features(crossing=5.0)
    assert_allclose(table["max"][0], -table["min"][1])
    assert_allclose(table["max_t"][0], 0.6, atol=0.03)
    assert table["min_lower"][1] < table["min"][1] < table["min_upper"][1]
    assert abs(table["max_slope"][2]) < 0.005
    assert np.isnan(table["crossing_t"]).all()
    assert all(np.isnan(column[3]) for column in table.values())


def test_student_errors_resist_and_list_outliers():
    t, y, truth = simulate("example1", 100, seed=2)
    gross = np.random.default_rng(0).uniform(size=y.shape) < 0.05
    base, robust = median_mse(fit(t, y), truth), fit(t, y + 9 * gross, errors="student")
    assert median_mse(robust, truth) < 1.5 * base < median_mse(fit(t, y + 9 * gross), truth)
    assert median_mse(fit(t, y, errors="student"), truth) < 1.15 * base
    assert np.mean((robust.weight < 0.15) == gross) > 0.995
    shuffled = np.random.default_rng(0).permutation(101)
    assert_allclose(robust[0].predict(t[shuffled]).mean, robust.mean[0, shuffled], atol=1e-9)


def test_student_intervals_are_quantiles_of_the_convolution():
    half = _noisy_half_width(np.array([1e-9, 0.7]), np.array([2.0, 1.0]), np.array([3.0]), 0.025)
    assert_allclose(half[0], 2 * stats.t.ppf(0.975, 3), rtol=1e-3)
    beyond = integrate.quad(
        lambda x: stats.norm.pdf(x, 0, 0.7) * stats.t.sf(half[1] - x, 3), -6, 6
    )[0]
    assert_allclose(beyond, 0.025, rtol=1e-3)


def test_varying_noise_is_found_and_covered():
    t, y, truth = simulate("example1", 100, seed=2)
    result = fit(t, truth + (y - truth) * 15 ** (t - 0.7), noise="varying")
    covered = covers(result.band(), truth)
    assert min(covered[:, :25].mean(), covered[:, -25:].mean()) >= 0.92
    assert_allclose(np.median(result.noise_sd, axis=0), 0.9 * 15 ** (t - 0.7), rtol=0.25)


def test_warnings_name_the_remedy_and_leave_clean_curves_alone():
    t, y, truth = simulate("example1", 300, seed=2)
    with warnings.catch_warnings(action="error"):
        bassjax.fit(t, y, compute=ONE_BY_ONE)
    noise = y - truth
    for faulty, remedy in [
        (y[0] + 12 * (np.arange(101) == 60), 'errors="student"'),
        (truth[0] + noise[0] * 15**t, 'noise="varying"'),
        (y[:50] + np.roll(noise[:50], 1, axis=1), "serial correlation"),
    ]:
        with pytest.warns(bassjax.ResidualWarning, match=remedy):
            bassjax.fit(t, faulty, compute=ONE_BY_ONE)


def test_the_plot_shows_each_curve_or_why_not():
    result = fit(T, [Y, np.nan * Y])
    figure = result.plot(titles=["first", "$ second"])
    figure.canvas.draw()
    top, bottom, empty, _ = figure.axes
    assert top.get_title() == "first"
    assert_allclose(np.interp(T, *top.lines[0].get_data()), result.mean[0], atol=1e-9)
    assert_allclose(bottom.lines[0].get_ydata(), result.log_lambda[0])
    assert "no observations" in empty.texts[0].get_text()
    plt.close(figure)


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
