"""The default fit: its accuracy, its invariances, and its answers to awkward curves."""

import datetime
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

import bassjax
from bassjax import Status
from bassjax.datasets import simulate
from benchmarks.common import padded
from benchmarks.peers import scipy_spline
from tests.helpers import covers, fit, median_mse, noisy_curve

T, Y = noisy_curve()


def fit_each(t, y, **options):
    """In calls small enough for their lengths to be rounded up to shared ones."""
    step = 49_000 // y.shape[1]
    parts = [
        fit(t if t.ndim == 1 else t[i : i + step], y[i : i + step], **options)
        for i in range(0, len(y), step)
    ]
    return bassjax.posterior.result.concatenate(parts)


@pytest.mark.parametrize(
    ("name", "replicates", "most"),
    [
        ("example1", 800, 0.072),
        ("example2", 800, 0.0274),
        ("example3", 400, 0.0065),
        ("doppler", 40, 0.14),
        ("heavisine", 40, 0.075),
        ("bumps", 40, 0.22),
        ("blocks", 40, 0.20),
    ],
)
def test_accuracy_and_coverage(name, replicates, most):
    t, y, truth = simulate(name, replicates, seed=7)
    result = fit_each(t, y)
    assert median_mse(result, truth) <= most
    assert 0.93 <= covers(result.band(), truth).mean() <= 0.99


@pytest.mark.parametrize("n", [10, 20])
@pytest.mark.parametrize("name", ["example1", "growth", "sine"])
def test_bands_cover_on_short_curves(name, n):
    t, y, truth = simulate(name, 200, n=n, uneven=n == 10, seed=7)
    assert covers(fit(t, y).band(), truth).mean() >= 0.9


@pytest.mark.parametrize("noise_sd", [0, 1e-3])
def test_quiet_spectra_are_filled_in_as_well_as_by_scipy(noise_sd):
    t, y, truth = simulate("spectrum", 4, n=200, noise_sd=noise_sd)
    gone = np.arange(200) % 7 == 3
    ours = fit(t, np.where(gone, np.nan, y)).mean
    theirs = [
        scipy_spline(t[~gone], curve[~gone], t)
        if noise_sd
        else CubicSpline(t[~gone], curve[~gone])(t)
        for curve in y
    ]
    assert np.linalg.norm((ours - truth)[:, gone]) <= 1.1 * np.linalg.norm(
        (theirs - truth)[:, gone]
    )


def test_cross_validation_changes_only_quiet_curves():
    plain = bassjax.Laplace(cross_validate=False)
    assert_allclose(fit(T, Y, settings=plain).mean, fit(T, Y).mean, atol=1e-12)
    t, y, truth = simulate("sine", 20, n=128, noise_sd=1e-3)
    assert median_mse(fit(t, y), truth) < 0.8 * median_mse(fit(t, y, settings=plain), truth)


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


def test_curves_that_share_t_do_not_depend_on_chunks_or_threads():
    t, y, _ = simulate("example2", 150)
    together = bassjax.fit(t, y.reshape(3, 50, -1))
    assert together.edf.shape == together.shape == (3, 50)
    assert_allclose(together.mean.reshape(150, -1), fit(t, y).mean, atol=1e-9)
    assert_array_equal(together[1, 7].sd, together.sd[1, 7])
    assert together[..., :4].mean.shape == (3, 4, 101)


def test_ragged_lists_come_back_as_lists():
    lengths = [100, 0, 20, 90]
    result = fit([T[:n] for n in lengths], [list(Y[:n]) for n in lengths])
    assert [len(curve) for curve in result.mean] == [len(x) for x in result.band()[0]] == lengths
    assert_array_equal(result.status, [0, Status.EMPTY, 0, 0])
    assert_allclose(result[2].mean, fit(T[:20], Y[:20]).mean, atol=1e-10)
    assert_array_equal(result[[3, 2]].edf, result.edf[[3, 2]])
    assert_array_equal(result[::-1].t[0], T[:90])
    assert len(result[:0]) == 0
    with pytest.raises(IndexError):
        result[4]


def test_dates_durations_and_masks():
    base, seconds = fit(T, Y), (T * 1e15).astype("timedelta64[ns]")
    dates = np.datetime64("2024-02-01") + seconds
    aware = [x.replace(tzinfo=datetime.UTC) for x in dates.astype("datetime64[us]").tolist()]
    for t in (seconds, dates, aware):
        assert_allclose(fit(t, Y).mean, base.mean, atol=1e-7)
    assert np.abs(fit(dates, Y).t - dates).max() < np.timedelta64(2, "us")
    masked = np.ma.masked_greater(Y, 1)
    assert_array_equal(fit(T, masked).mean, fit(T, [None if x > 1 else x for x in Y]).mean)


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


def test_precision_follows_y():
    assert (
        fit(T, Y.astype(np.float32)).mean.dtype == fit(T, Y, dtype="float32").sd.dtype == np.float32
    )
    assert fit(T, np.round(10 * Y).astype(int)).mean.dtype == np.float64
    assert fit(T, np.empty((0, 100))).mean.shape == (0, 100)


def test_the_result_keeps_its_own_copy_of_the_data():
    y = Y.copy()
    result = fit(T, y)
    y[:] = 0
    assert_array_equal(result.y, Y)


def test_progress_is_shown_on_request(capsys):
    with warnings.catch_warnings(action="error"):
        bassjax.fit(T, [Y, -Y], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((T, np.ones((100, 3))), {}, "pass y.T"),
        ((T[:5], Y), {}, r"needs the shape \(100,\)"),
        ((T, 1.0), {}, "single number"),
        (([T, T], [Y, Y[:5]]), {}, "Curve 1 has 5 values of y but 100 of t"),
        ((T, [Y, Y[:5]]), {}, "must be a list of as many"),
        ((T, ["a"] * 100), {}, "real numbers"),
        ((T, Y + 1j), {}, "imaginary"),
        ((T, Y), {"weights": -T}, "must not be negative"),
        ((T, Y), {"weights": T, "yerr": T}, "not both"),
        ((T, Y), {"yerr": T, "noise": "varying"}, "weights=1/yerr"),
        ((T, Y), {"model": "sde3"}, "one of 'sde1', 'sde2', 'oss'"),
        ((T, Y), {"model": "sde2", "method": "gibbs"}, "is with 'laplace', 'inla', 'nuts'"),
        ((T, Y), {"method": "inla", "knots": 40}, "use method='laplace'"),
        ((T, Y), {"method": "inla", "errors": "cauchy"}, "is with 'laplace', 'nuts', 'gibbs'"),
        ((T, Y), {"knots": 1}, "from 2 to"),
        ((T, Y), {"lam": 1.0}, "model='oss'"),
        ((T, Y), {"model": "oss", "lam": -1.0}, "positive"),
        ((T, Y), {"df": 3}, "errors='student'"),
        ((T, Y), {"dtype": "int32"}, "float32 or float64"),
        ((T, Y), {"settings": bassjax.Sampler()}, "bassjax.Laplace"),
        ((T, Y), {"method": "nuts", "key": "seed"}, "JAX key"),
    ],
)
def test_mistakes_say_what_to_do(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bassjax.fit(*arguments, **options)
