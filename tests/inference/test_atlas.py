"""The default fit on curves that it was not tuned on."""

import numpy as np
import pytest

from tests.helpers import covers, fit
from validation import atlas
from validation.hard_cases import hard_cases, interval_score, with_gaps
from validation.references import padded
from validation.warned import warned_alone


@pytest.mark.parametrize(
    ("n", "most"),
    [
        (20, 0.85),
        *(
            pytest.param(*x, marks=pytest.mark.exhaustive)
            for x in [(8, 1.8), (12, 0.9), (50, 0.75)]
        ),
    ],
)
def test_a_small_atlas(n, most):
    page = atlas.page(n, seed=2, shapes_per_kind=1, replicates=480 // n, ratios=(3, 10, 100))
    ours, gcv = fit(page.t, page.y), fit(page.t, page.y, model="oss", lam="gcv")
    error = atlas.errors(page, ours.mean)
    assert np.exp(np.mean(np.log(error / atlas.errors(page, gcv.mean)))) <= most
    assert np.mean(atlas.coverage(page, *ours.band()) < 0.85) <= 0.02
    assert warned_alone(ours[:, :8]).mean() < 0.01
    if n >= 20:
        assert np.mean(error > 1.5 * atlas.errors(page, page.y)) <= 0.02


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", ["drug profile", "tenfold doses", "seven samples a cycle"])
def test_uneven_designs_and_fast_cycles_are_fitted_and_covered(name, dtype):
    t, truth, y, *_ = hard_cases(60, seed=2)[name]
    result = fit(t, y, dtype=dtype)
    assert np.mean((result.mean - truth) ** 2) <= 1.2 * np.mean((y - truth) ** 2)
    assert covers(result.band(), truth).mean() >= 0.9


def test_the_noise_level_of_an_interpolated_cycle_is_found():
    t, _, y, *_ = hard_cases(20, seed=2)["seven samples a cycle"]
    assert 0.09 < np.median(fit(t, y).noise_sd) < 0.13


def test_bands_hold_what_a_long_gap_hides():
    t, truth, y, *_ = with_gaps(200, seed=2)
    band, gap = fit(t, y).band(), np.isnan(y)
    assert covers(band, truth)[gap].mean() >= 0.87
    assert interval_score(*band, truth)[gap].mean() <= 1.6


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["nuts", "gibbs", "inla"])
def test_every_method_follows_an_uneven_design(method):
    for name in ("drug profile", "tenfold doses"):
        t, truth, y, *_ = hard_cases(4, seed=2)[name]
        t, y = (padded(x, 24) for x in (t, y))
        result, fast = fit(t, y, method=method), fit(t, y)
        assert np.nanmean((result.mean - padded(truth, 24)) ** 2) < 1.2 * np.nanmean(
            (y - padded(truth, 24)) ** 2
        )
        assert np.sqrt(np.nanmean(((result.mean - fast.mean) / result.sd) ** 2)) < 0.25
