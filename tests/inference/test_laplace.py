import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import bassjax
from bassjax.datasets import simulate
from tests.helpers import covers, fit, median_mse, noisy_curve
from validation.references import scipy_spline

T, Y = noisy_curve()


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
    result = fit(t, y)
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


def test_the_documented_defaults_spelt_out_give_the_default_fit():
    spelt = bassjax.Laplace(nodes=4, steps=3, cross_validate=True)
    assert_allclose(fit(T, Y, settings=spelt).mean, fit(T, Y).mean, atol=1e-12)
