from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from scipy.optimize import isotonic_regression

import bassjax
from bassjax.results.result import fits_of
from tests.helpers import covers, fit
from validation import regression

T = np.delete(np.linspace(0, 1, 50), np.s_[30:40])
TRUTH = special.expit(30 * (T - 0.4))
Y = TRUTH + np.random.default_rng(0).normal(0, 0.1, (4, len(T)))
FINE = np.linspace(-0.4, 1.4, 150)


def assert_keeps_its_shape(result, sign):
    curve, slope = result.predict(FINE), result.predict(FINE, 1)
    lower, upper = curve.band()
    assert np.all((lower <= curve.mean) & (curve.mean <= upper))
    for values in (curve.mean, lower, upper):
        assert np.all(sign * np.diff(values) >= 0)
    for values in (slope.mean, *slope.band()):
        assert np.all(sign * values >= 0)


def test_the_mean_is_the_isotonic_regression_of_the_free_one_wherever_else_it_is_asked_for():
    result = fit(T, Y, shape="increasing")
    fits = fits_of(result)
    context = replace(fits.context, spec=replace(fits.context.spec, shape=None))
    free = bassjax.Result(replace(fits, context=context)).predict()
    assert np.any(np.diff(free.mean) < -1e-3)
    assert_allclose(result.mean, [isotonic_regression(x).x for x in free.mean], atol=1e-6)
    assert_keeps_its_shape(result, 1)
    curve = result.predict(FINE)
    assert_allclose(result.predict(FINE[40:110:7]).mean, curve.mean[:, 40:110:7], atol=1e-3)
    middle = result.predict((FINE[1:] + FINE[:-1]) / 2, 1).mean
    assert np.median(np.abs(np.diff(curve.mean) / np.diff(FINE) - middle)) < 1e-3
    assert np.all(np.diff(result[0].to_scipy()(np.linspace(0, 1, 5000))) > -1e-12)


@pytest.mark.slow
def test_draws_and_features_keep_the_shape_and_a_dose_is_read_back():
    result = fit(T, -Y, shape="decreasing")
    curve = result.predict(FINE)
    for values in (curve.sample(0, 40), *curve.band(simultaneous=True)):
        assert np.all(np.diff(values) <= 0)
    assert np.all(result.predict(FINE, 1).sample(0, 40) <= 0)
    table = result.features(crossing=-0.5)
    assert np.all(table["max_slope_upper"] <= 0)
    assert_allclose(table["crossing_t"], 0.4, atol=0.03)
    assert np.all((table["crossing_t_lower"] < 0.41) & (table["crossing_t_upper"] > 0.39))


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["poisson", "binomial", "student"])
def test_other_likelihoods_in_single_precision_and_ragged(errors):
    rng, share = np.random.default_rng(1), 1 - 0.98 * TRUTH
    y = {"poisson": rng.poisson(20 * share), "binomial": rng.binomial(20, share)}.get(errors)
    y = np.float32(20 * share + rng.standard_t(3, len(T)) if y is None else y)
    trials = 20 if errors == "binomial" else None
    result = fit(
        [T[::-1], T[:33]], [y[::-1], y[:33]], errors=errors, trials=trials, shape="decreasing"
    )
    assert_keeps_its_shape(result, -1)
    assert_allclose(result.mean[0][::-1], share * (1 if trials else 20), atol=0.25 if trials else 5)


def test_it_beats_the_free_fit_and_covers_flat_stretches():
    t, y, truth = regression.rising("ramp between flats", 60, 0.1, 100, seed=2)
    result = fit(t, y, shape="increasing")
    assert np.mean((result.mean - truth) ** 2) < 0.95 * np.mean((fit(t, y).mean - truth) ** 2)
    assert covers(result.band(), truth)[:, t < 0.3].mean() > 0.92
    assert not result.faults["wrong_shape"].any()


def test_data_that_goes_the_other_way_gets_a_warning_and_no_other():
    y = Y - np.array([0, 0, 1, 0])[:, None] * (T > 0.7) * T
    with pytest.warns(bassjax.ResidualWarning, match=r"1 of 4 curves \(2\) clearly falls") as told:
        bassjax.fit(T, y, shape="increasing")
    assert "residuals" not in str(told[0].message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "convex"}, "must be one of 'increasing', 'decreasing'"),
        ({"season": 0.3}, 'shape="increasing" is not offered with season'),
        ({"method": "nuts"}, "but is with 'laplace'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.fit(T, Y, **{"shape": "increasing"} | options)
