import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax import Status
from tests.helpers import fit, noisy_curve
from validation.references import padded

T, Y = noisy_curve()


@pytest.mark.parametrize(
    ("t_scale", "t_shift", "y_scale", "y_shift"),
    [(86_400, 1.7e9, 1, 0), (1e-9, 0, 1e-17, 0), (1, 0, 1, 1e8), (1e100, 0, -1e200, 0)],
)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_units_do_not_matter(t_scale, t_shift, y_scale, y_shift, dtype):
    base, moved = fit(T, Y), fit(T * t_scale + t_shift, Y * y_scale + y_shift, dtype=dtype)
    assert_allclose((moved.mean - y_shift) / y_scale, base.mean, atol=1e-4)
    assert_allclose(moved.sd / abs(y_scale), base.sd, rtol=1e-3)
    assert_allclose(moved.log_lambda - 3 * np.log(t_scale), base.log_lambda, atol=1e-2)
    assert_allclose(moved.log_evidence + 98 * np.log(abs(y_scale)), base.log_evidence, atol=0.02)


def test_order_ties_and_the_scale_of_weights_do_not_matter():
    rng = np.random.default_rng(0)
    t, weights, order = np.round(T, 2), rng.uniform(0.3, 3, 100), rng.permutation(100)
    base = fit(t, Y, weights=weights)
    shuffled = fit(t[order], Y[order], weights=1e-9 * weights[order])
    for name in ("mean", "sd", "noise_sd"):
        assert_allclose(getattr(shuffled, name), getattr(base, name)[order], atol=1e-9)
    assert_allclose(shuffled.log_lambda - np.log(1e-9), base.log_lambda[order], atol=1e-8)
    assert_allclose(fit(t + 1e-12 * order, Y, weights=weights).mean, base.mean, atol=1e-7)


def test_padding_and_missing_values_are_as_good_as_absent_rows():
    gone = np.isin(np.arange(100), [0, 1, 40, 41, 42, 99])
    base = fit(T[~gone], Y[~gone])
    for result in (
        fit(padded(T, 200), padded(np.where(gone, np.nan, Y), 200)),
        fit(T, Y, weights=~gone),
    ):
        assert_allclose(result.mean[:100][~gone], base.mean, atol=1e-9)
        assert_allclose(result.log_evidence, base.log_evidence, atol=1e-8)
        assert np.isfinite(result.sd[:100]).all()
        assert np.isnan(result.mean[100:]).all()


def test_a_batch_gives_each_curve_its_own_fit_or_its_own_status():
    t, y = np.tile(T, (9, 1)), Y + np.random.default_rng(0).normal(0, 0.1, (9, 100))
    y[1], y[2, 3:], y[3, 5], t[4], t[5, 0], y[7, ::3] = np.nan, np.nan, np.inf, 1.0, -np.inf, np.nan
    t[8] = t[8, ::-1] ** 2
    with pytest.warns(bassjax.FitWarning, match=r"2 of 9 curves \(2, 4\): too few") as caught:
        result = bassjax.fit(t, y)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    few, infinite = Status.TOO_FEW_POINTS, Status.INFINITE
    assert_array_equal(result.status, [0, Status.EMPTY, few, infinite, few, infinite, 0, 0, 0])
    assert np.isnan(result.mean[1:6]).all()
    assert np.isnan(result.edf[1:6]).all()
    for i in (0, 6, 7, 8):
        assert_allclose(result.mean[i], fit(t[i], y[i]).mean, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_constants_lines_and_flat_quantised_curves(dtype):
    blips = 0.085 + 0.001 * np.isin(np.arange(100), [10, 50, 51, 80])
    y = np.stack([0 * T, 0 * T + 0.1, 3 - 2 * T, blips])
    result = fit(T, y, dtype=dtype)
    assert not result.status.any()
    assert_allclose(result.mean[:3], y[:3], atol=1e-5)
    assert result.sd[:3].max() < 1e-4
    assert np.ptp(result.mean[3]) < 3e-4


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_extreme_curves_give_finite_answers(dtype):
    far = np.append(T[:-1], 1e4)
    t = np.stack([T, T, np.geomspace(1e-8, 1, 100), far, np.repeat([0.0, 1.0], 50), T])
    y = np.stack(
        [1.0 * (T > 0.5), np.exp(30 * T), Y, Y, Y, np.where(np.arange(100) < 4, Y, np.nan)]
    )
    result = fit(t, y, dtype=dtype)
    assert not result.status.any()
    assert_allclose(result.mean[4, [0, -1]], [Y[:50].mean(), Y[50:].mean()], atol=1e-3)
    assert np.abs(result.mean[3, :-1] - fit(T[:-1], Y[:-1]).mean).max() < 0.3


def test_a_gap_too_long_for_the_precision_is_never_a_silent_error():
    seasons = T + 1e3 * (T > 0.4)
    narrow = fit(seasons, Y, dtype="float32")
    assert narrow.mean.dtype == np.float32
    assert_allclose(narrow.mean, fit(seasons, Y).mean, atol=1e-5)
    assert fit(T + 1e6 * (T > 0.4), Y).status == Status.FAILED
