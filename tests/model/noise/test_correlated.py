import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import covers, fit
from validation import kinds, noises


@pytest.mark.parametrize(("rho", "most"), [(0, 1.1), (0.6, 0.85)])
def test_bands_cover_on_any_spacing_and_the_time_scale_is_found(rho, most):
    t, y, truth = kinds.correlated("sine", rho, 16, seed=3, n=128, uneven=True)
    plain, result = fit(t, y), fit(t, y, noise="correlated")
    assert 0.92 < covers(result.band(), truth).mean() < 0.995
    assert np.mean((result.mean - truth) ** 2) < most * np.mean((plain.mean - truth) ** 2)
    gaps = 127 * np.median(result.hyperparameters()["time_scale"].quantile(0.5))
    assert np.exp(-1 / (gaps + 1e-9)) == pytest.approx(rho, abs=0.2)
    assert not result.faults["correlation"].any()
    assert (covers(plain.band(), truth).mean() < 0.8) == (rho > 0)


def test_a_chirp_is_not_taken_for_noise():
    t, y, truth = kinds.correlated("example3", 0.3, 8, seed=3, n=128, noise_sd=0.1)
    errors = [np.mean((fit(t, y, noise=x).mean - truth) ** 2) for x in ("correlated", "constant")]
    assert errors[0] < 1.5 * errors[1]


def test_missing_values_are_as_good_as_absent_rows():
    t, (y,), _ = kinds.correlated("example3", 0.6, 1, seed=3, n=128)
    kept = np.random.default_rng(0).uniform(size=len(y)) < 0.7
    absent = fit(t[kept], y[kept], noise="correlated")
    missing = fit(t, np.where(kept, y, np.nan), noise="correlated")
    assert_allclose([missing.mean[kept], missing.sd[kept]], [absent.mean, absent.sd], atol=1e-8)


@pytest.mark.slow
def test_a_row_of_peaks_is_not_taken_for_slow_noise():
    t, truth = noises.six_peaks(5)
    y = truth + noises.noise("AR(0.6)", (8, len(t)), np.random.default_rng(2))
    result = fit(t, y, noise="correlated")
    assert np.mean((result.mean - truth) ** 2) < 0.7  # A flat line has 2.7.
    assert np.mean(result.sd**2) < 0.6
    assert len(result.peaks()["t"]) >= 0.4 * 6 * len(y)
