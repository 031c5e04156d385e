"""The default's choice of noise, against the option that the simulation makes right."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.configure import PLAIN, configure
from tests.helpers import AUTO, covers, fit
from validation import noises

T = np.linspace(0, 1, 120)
TRUTH, SD = noises.shapes(120)["example2"]


def curves(noise, count=8, seed=0):
    return TRUTH + SD * noises.noise(noise, (count, len(T)), np.random.default_rng(seed))


@pytest.mark.parametrize("noise", ["clean", "3% outliers", "grows tenfold", "AR(0.6)"])
def test_it_takes_the_right_option_and_then_gives_no_warning(noise):
    y = curves(noise, 32)  # Under correlated noise, a few curves say little of coverage.
    result = bassjax.fit(T, y)
    assert result.options == noises.RIGHT[noise]
    assert covers(result.band(), TRUTH).mean() > 0.92
    assert_allclose(bassjax.fit(T, y, **result.options).mean, result.mean, atol=1e-9)
    assert 'chose:   errors="{errors}", noise="{noise}"'.format(**result.options) in repr(result)


def test_what_is_stated_is_never_overruled():
    y = curves("3% outliers") * np.geomspace(1, 10, 120) - TRUTH * (np.geomspace(1, 10, 120) - 1)
    assert fit(T, y, **AUTO).options == {"errors": "student", "noise": "varying"}
    assert fit(T, y, noise="auto").options == {"errors": "gaussian", "noise": "varying"}
    assert fit(T, y, errors="auto").options == {"errors": "student", "noise": "constant"}
    assert "chose" not in repr(fit(T, y))


@pytest.mark.parametrize(
    ("options", "offered"),
    [
        ({}, {"gaussian varying", "gaussian correlated", "student constant", "student varying"}),
        ({"yerr": 1}, {"gaussian correlated", "student constant"}),
        ({"errors": "cauchy"}, {"cauchy varying"}),
        ({"link": "log"}, {"gaussian varying", "student constant", "student varying"}),
        ({"period": 1, "errors": "gaussian"}, {"gaussian varying"}),
        ({"noise": "correlated"}, set()),
        ({"errors": "poisson"}, set()),
        ({"quantile": 0.9}, set()),
        ({"method": "nuts"}, set()),
        ({"method": "inla"}, set()),
        ({"model": "oss", "lam": "gcv"}, set()),
        ({"priors": bassjax.Priors(tau=(1, 1))}, set()),
    ],
)
def test_the_candidates_are_those_that_go_with_the_other_options(options, offered):
    assert {" ".join(x) for x in configure(options).candidates} == offered


@pytest.mark.parametrize("model", ["sde1", "oss"])
def test_sharp_peaks_and_steps_are_not_taken_for_noise(model):
    rng = np.random.default_rng(0)
    places = rng.integers(10, 110, (8, 1))
    peaks = 4 * np.exp(-((np.arange(120) - places) ** 2) / 2) + 3 * (T > 0.5)
    result = fit(T, peaks + rng.normal(0, 0.2, peaks.shape), model=model, errors="auto")
    assert result.options == PLAIN


def test_a_lone_point_that_stands_out_in_every_curve_is_kept():
    y = curves("clean") + 20 * (np.arange(120) == 30)
    assert fit(T, y, errors="auto").options == PLAIN
    y[1:, 30] -= 20
    assert fit(T, y, errors="auto").weight[0, 30] < 0.1


def test_skewed_data_keeps_its_mean():
    y = TRUTH + np.random.default_rng(0).exponential(0.5, (8, 120)) - 0.5
    result = fit(T, y, **AUTO)
    assert result.options == PLAIN
    assert abs(np.mean(result.mean - TRUTH)) < 0.05


@pytest.mark.parametrize(
    "y",
    [np.zeros(120), T, np.full(120, np.nan), np.zeros((0, 120)), (T > 0.5) * 1.0, np.sin(9 * T)],
)
def test_curves_without_noise_keep_the_plain_model(y):
    assert fit(T, y, **AUTO).options == PLAIN


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{"jumps": True}, {"season": 0.1}, {"covariates": {"x": T * 119 % 2}}]
)
def test_correlation_is_found_beside_other_terms(options):
    y = curves("AR(0.6)", 4)
    assert fit(T, y, **AUTO, **options).options["noise"] == "correlated"


def test_under_a_trace_the_model_is_plain_and_one_warning_says_so():
    def shape_of(**options):
        return jax.eval_shape(lambda y: bassjax.fit(T[:12], y, **options), TRUTH[:12])

    with pytest.warns(bassjax.FitWarning, match="cannot look at the data") as caught:
        assert shape_of().options == PLAIN
    assert [x.filename for x in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert shape_of(errors="gaussian").options == PLAIN
    with pytest.raises(ValueError, match="must look at the data"):
        shape_of(errors="trimmed")


def test_the_choice_is_saved(tmp_path):
    result = fit(T, curves("3% outliers"), **AUTO)
    bassjax.save(result, tmp_path / "fit.bassjax")
    loaded = bassjax.load(tmp_path / "fit.bassjax")
    assert repr(loaded) == repr(result)
    assert_array_equal(loaded.to_frame().columns, fit(T, TRUTH).to_frame().columns)
