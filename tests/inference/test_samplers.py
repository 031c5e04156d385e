import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.backend.loops.scans import median_of_curves
from bassjax.datasets import simulate
from tests.helpers import fit
from validation import calibration


@pytest.mark.parametrize(
    ("method", "model", "count"),
    [
        pytest.param("gibbs", "sde1", 300, marks=pytest.mark.slow),
        pytest.param("hmc", "sde2", 40, marks=pytest.mark.slow),
        pytest.param("gibbs", "sde1", 500, marks=pytest.mark.exhaustive),
        pytest.param("nuts", "sde2", 150, marks=pytest.mark.exhaustive),
        pytest.param("hmc", "sde2", 150, marks=pytest.mark.exhaustive),
    ],
)
def test_samplers_are_calibrated_unless_broken_on_purpose(method, model, count):
    sound, broken = calibration.p_values(method, model, count, seed=0)
    assert sound.min() > 1e-3
    assert broken.min() < 1e-5


@pytest.mark.slow
def test_nuts_mixes_agrees_with_laplace_repeats_and_exports():
    import arviz

    t, y, _ = simulate("example2", 2, n=64, uneven=True, seed=4)
    result, fast = fit(t, y, method="nuts", key=1), fit(t, y)
    assert (result.diagnostics.rhat < 1.01).all()
    assert (result.diagnostics.ess_bulk > 400).all()
    assert np.sqrt(np.mean(((fast.mean - result.mean) / result.sd) ** 2)) < 0.2
    assert np.sqrt(np.mean((fast.sd / result.sd - 1) ** 2)) < 0.15
    again = fit(t[1:], y[1:], method="nuts", key=jax.random.key(1), numbers=[1], compute=None)
    assert_array_equal(again.mean[0], result.mean[1])
    assert not np.array_equal(fit(t[:1], y[:1], method="nuts", key=2).mean[0], result.mean[0])

    exported = result.to_arviz()
    curves = exported.posterior["f"]
    assert curves.dims == ("chain", "draw", "curve", "point")
    assert float(arviz.rhat(exported)["f"].max()) < 1.03
    assert (
        np.abs((np.quantile(curves, 0.9, axis=(0, 1)) - result.band(0.8)[1]) / result.sd).max()
        < 0.3
    )
    noise = result.hyperparameters()["noise_sd"]
    assert_allclose(noise.mean, exported.posterior["noise_sd"].mean(("chain", "draw")), rtol=0.02)
    assert_allclose(noise.sd, exported.posterior["noise_sd"].std(("chain", "draw")), rtol=0.1)
    assert (noise.quantile(0.001) < noise.mean).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{}, {"errors": "student", "noise": "varying"}, {"model": "sde2"}], ids=str
)
def test_hmc_agrees_with_nuts_and_is_saved(options, tmp_path):
    t, y, _ = simulate("example2", 5, n=48, seed=4)
    y[1, 10:20], y[4] = np.nan, np.nan
    hmc, nuts = (fit(t, y, method=x, **options)[:4] for x in ("hmc", "nuts"))
    assert (hmc.status == bassjax.Status.OK).all()
    assert np.sqrt(np.mean(((hmc.mean - nuts.mean) / nuts.sd) ** 2)) < 0.05
    assert np.sqrt(np.mean((hmc.sd / nuts.sd - 1) ** 2)) < 0.05
    bassjax.save(hmc, tmp_path / "fit")
    assert_allclose(bassjax.load(tmp_path / "fit").band(), hmc.band())
    assert hmc.to_arviz().posterior["f"].shape == (4, 250, 4, 48)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["nuts", "hmc", "gibbs"])
def test_float32_serves_where_64_bits_are_enabled_as_they_are_on_a_card(method):
    t, y, _ = simulate("example2", n=12)
    options = {"method": method, "errors": "student", "dtype": "float32"}
    with jax.enable_x64(True):
        result = jax.eval_shape(lambda y: bassjax.fit(t, y, **options), y[0].astype("float32"))
    assert {x.dtype.name for x in jax.tree.leaves(result.diagnostics)} == {"float32", "int32"}


def test_the_curves_of_a_chunk_agree_on_one_number_whatever_a_broken_one_says():
    wanted = np.array([9.0, np.nan, 14.0, 900.0])
    assert jax.vmap(median_of_curves, out_axes=None)(wanted) == 14


@pytest.mark.slow
def test_short_chains_say_that_they_have_not_mixed():
    t, y, _ = simulate("example2", n=12)
    short = bassjax.Sampler(chains=2, warmup=20, draws=10, thin=1)
    with pytest.warns(bassjax.FitWarning, match="not mixed"):
        result = bassjax.fit(t, y[0], "oss", "gibbs", settings=short)
    assert result.status == bassjax.Status.NOT_MIXED
    assert np.isfinite(result.mean).all()


@pytest.mark.exhaustive
def test_short_gibbs_chains_warn_and_do_not_depend_on_the_batch():
    t, y, _ = simulate("example2", 2, n=30)
    options = {
        "method": "gibbs",
        "errors": "cauchy",
        "knots": 30,
        "settings": bassjax.Sampler(warmup=20, draws=20, thin=1),
    }
    with pytest.warns(bassjax.FitWarning, match="not mixed"):
        result = bassjax.fit(t, y, **options, compute=bassjax.Compute(chunk_size=2))
    assert (result.status == bassjax.Status.NOT_MIXED).all()
    assert_allclose(fit(t, y, **options).mean, result.mean, atol=1e-7)
