import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.datasets import simulate
from tests.helpers import AUTO, fit

T, CLEAN, TRUTH = simulate("growth", 200, n=60)
WILD = np.zeros(CLEAN.shape, bool)
WILD[[7, 150], [40, 10]] = True
Y = CLEAN + 1.5 * WILD


@pytest.fixture(scope="module")
def result():
    return fit(T, Y, **AUTO)


def test_a_rare_outlier_is_left_out_as_if_it_were_missing(result):
    missing = fit(T, np.where(WILD, np.nan, Y))
    assert_array_equal(result.weight, ~WILD)
    assert_array_equal(result.y, Y)
    assert_allclose([result.mean, result.sd], [missing.mean, missing.sd], atol=1e-9)
    ours, theirs = (x[7].predict([0.67], 1).band() for x in (result, missing))
    assert_allclose(ours, theirs, atol=1e-8)
    assert not any(x.any() for x in result.faults.values())
    assert "leaving out 2 outliers in 2 of 200 curves (7, 150)" in " ".join(repr(result).split())


def test_its_options_give_the_same_fit_and_gaussian_errors_keep_every_point(result):
    assert result.options == {"errors": "trimmed", "noise": "constant"}
    assert_allclose(fit(T, Y, **result.options).mean, result.mean, atol=1e-9)
    assert fit(T, Y).mean[7, 40] > TRUTH[7, 40] + 0.1


def test_a_saved_fit_still_leaves_it_out(result, tmp_path):
    bassjax.save(result, tmp_path / "fit.bassjax")
    loaded = bassjax.load(tmp_path / "fit.bassjax")
    assert repr(loaded) == repr(result)
    assert_allclose(loaded.predict(T).mean, result.mean, atol=1e-9)


def test_blocks_ragged_curves_and_jax_arrays_agree(result):
    lazy = bassjax.fit_dask(T, da.from_array(Y, (90, -1)))
    assert_allclose(lazy["mean"].compute(), result.mean, atol=1e-9)
    ragged = fit([T[:20], *[T] * 9], [Y[0, :20], *Y[1:10]], errors="trimmed")
    assert_allclose(ragged.mean[7], result.mean[7], atol=1e-9)
    assert_array_equal(fit(T, jnp.asarray(Y[:10]), errors="trimmed").weight, ~WILD[:10])


def test_a_code_for_missing_is_left_out_and_still_named():
    found = fit(T, np.where(WILD, -999, Y)[:10], errors="trimmed")
    assert_allclose(found.mean, TRUTH[:10], atol=0.1)
    assert np.flatnonzero(found.faults["missing_code"]).tolist() == [7]


def test_a_short_curve_with_known_errors_is_believed():
    rng = np.random.default_rng(0)
    for truth in ([0, 5, 9, 6, 7, 4, 5, 2, 3, 1, 1.5, 0.5], 10 * (np.arange(12) == 4)):
        y = truth + rng.normal(0, 0.05, (12, 12))
        for some in (y, y[0]):
            found = fit(np.arange(12), some, yerr=0.05, **AUTO)
            assert np.sqrt(np.mean((found.mean - truth) ** 2)) < 0.07


def test_a_precise_line_about_one_gap_wide_is_kept():
    rng, t = np.random.default_rng(0), np.arange(50.0)
    truth = 1 / (1 + ((t - rng.uniform(10, 40, (40, 1))) / rng.uniform(0.5, 1, (40, 1))) ** 2)
    found = fit(t, truth + rng.normal(0, 1e-3, truth.shape), errors="trimmed")
    assert np.all(found.weight == 1)


def test_it_is_refused_where_nothing_is_chosen():
    with pytest.raises(ValueError, match='errors="trimmed" needs method="laplace"'):
        bassjax.fit(T, Y, errors="trimmed", method="nuts")
