import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bassjax
from bassjax.model.likelihoods import counts
from tests.helpers import covers, fit
from validation import kinds

T = np.arange(128.0)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-3)])
def test_the_likelihoods_keep_their_digits_on_large_counts(dtype, tolerance, x64):
    y = np.array([0, 1, 3, 10, 11, 250, 1e4, 1e6])
    mean, trials = y + np.sqrt(y) + 0.3, 3 * y + 2
    own = [
        jnp.asarray(x, dtype) for x in (y, np.log(mean), trials - y, special.logit(mean / trials))
    ]
    assert_allclose(counts.log_poisson(*own[:2]), stats.poisson.logpmf(y, mean), atol=tolerance)
    right = stats.binom.logpmf(y, trials, mean / trials)
    assert_allclose(counts.log_binomial(own[0], *own[2:]), right, atol=tolerance)


@pytest.mark.parametrize(
    ("errors", "size"),
    [("poisson", 1), ("poisson", 5000), ("binomial", 4), ("negative_binomial", 30)],
)
def test_bands_and_intervals_cover(errors, size):
    t, y, truth = kinds.counts("epidemic", errors, size, 40, n=128, seed=3)
    trials = size if errors == "binomial" else None
    result = fit(t, y[:20], errors=errors, trials=trials)
    assert 0.92 < covers(result.band(), truth).mean() < 0.99
    assert 0.94 < covers(result.interval(), y[20:] / (trials or 1)).mean() < 0.995
    assert result.band().lower.min() > 0
    assert not [name for name, flags in result.faults.items() if flags.any()]
    if errors == "negative_binomial":
        assert np.median(result.hyperparameters()["dispersion"].mean) == pytest.approx(0.2, rel=0.2)


def test_bands_cover_with_a_few_dozen_events():
    shapes = (kinds.counts(shape, "poisson", 0.2, 60, n=128, seed=3) for shape in kinds.LINEAR)
    t, y, truth = map(np.array, zip(*shapes, strict=True))
    held = covers(fit(t[0], y, errors="poisson").band(), truth.reshape(len(y), -1, 128))
    assert 0.92 < held.mean() < 0.99
    assert held.mean(axis=(1, 2)).min() > 0.89


def test_zeros_and_separation_give_bands_that_the_data_bounds():
    late = np.random.default_rng(0).poisson(500 * kinds.peak(T, 100, 5))
    rates = fit(T, np.array([0 * T, late, 1000 * (T == 60)]), errors="poisson")
    upper = rates.band().upper
    assert 0.5 / 128 < np.median(upper[0]) < 6 / 128  # the rule of three
    assert upper[1, :70].max() < 1
    assert rates.mean[2, 60] == pytest.approx(1000, rel=0.02)
    shares = fit(T, np.array([T > 64, T >= 0], float), errors="binomial", trials=1)
    assert shares.band().upper[0, :40].max() < 0.15 < 0.85 < shares.band().lower[0, 90:].min()
    assert 0.99 < shares.mean[1].min() < 1
    assert np.isfinite([*rates.log_evidence, *shares.log_evidence]).all()


def test_the_curve_is_a_rate_and_its_log_slope_the_growth_rate():
    rng = np.random.default_rng(1)
    exposure, truth = np.exp(rng.uniform(8, 13, 128)), 1e-4 * np.exp(0.03 * T)
    y = rng.poisson(exposure * truth).astype(float)
    exposure[5] = y[5] = 0
    result = fit(T, y, errors="poisson", exposure=exposure)
    assert_allclose(result.mean, truth, rtol=0.15)
    assert result.predict([60], 1, scale="link").mean == pytest.approx(0.03, rel=0.1)
    assert_allclose(
        result.predict(deriv=1).mean, result.mean * result.predict(None, 1, scale="link").mean
    )
    in_thousands = fit(T, y, errors="poisson", exposure=exposure / 1000)
    assert_allclose(in_thousands.mean, 1000 * result.mean, rtol=1e-6)

    without = fit(T, np.where(T == 30, np.nan, y), errors="poisson", exposure=exposure)
    link = without.predict(scale="link")
    drawn = link.mean[30] + link.sd[30] * stats.norm.ppf(np.arange(0.5, 400) / 400)
    right = stats.poisson.pmf(y[30], exposure[30] * np.exp(drawn)).mean()
    assert result.loo().log_density[30] == pytest.approx(np.log(right), abs=0.05)


def test_the_warnings_lead_from_the_default_to_the_right_kind_of_count():
    t, y, _ = kinds.counts("epidemic", "negative_binomial", 100, 8, n=128)
    assert fit(t, y).faults["counts"].all()
    poisson, wider = (fit(t, y, errors=x) for x in ("poisson", "negative_binomial"))
    assert poisson.faults["overdispersed"].mean() > 0.7
    assert (wider.log_evidence > poisson.log_evidence + 20).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (-1, {"errors": "poisson"}, "whole and not negative, but y holds -1"),
        (2.5, {"errors": "negative_binomial"}, "y holds 2.5.* give the count and its exposure"),
        (2, {"errors": "binomial"}, "at least y, but a y of 2 has 1"),
        (1, {"errors": "binomial", "trials": 2.5}, "whole numbers"),
        (1, {"errors": "poisson", "exposure": 0}, "above 0 wherever y is"),
        (1, {"errors": "poisson", "exposure": -1}, "exposure must not be negative"),
    ],
)
def test_impossible_counts_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.fit(range(5), [0, 1, y, np.nan, 1], **options)
