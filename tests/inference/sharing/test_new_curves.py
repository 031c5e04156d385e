"""Fits with a population that is given, and what can be asked of them."""

from unittest.mock import patch

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import CubicHermiteSpline

import bassjax
from bassjax.cli import commands, fit_files
from bassjax.cli.commands import run
from bassjax.configure import PLAIN
from bassjax.data.standardise import Rows, standardise, with_anchors
from bassjax.model.core.structured import StructuredProblem
from bassjax.reading import chunks
from bassjax.results.result import fits_of
from tests.helpers import covers, fit, in_numpy
from validation.references import dense_posterior


def splines(shared, t):
    """The mean and the components by SciPy, and the variance that learning them leaves."""
    mean, *components = CubicHermiteSpline(shared.t, shared.value, shared.slope, axis=1)(t)
    return mean, np.array(components), CubicHermiteSpline(shared.t, *shared.error[0])(t) ** 2


def test_curves_of_one_to_three_points_get_the_dense_gaussian_posterior(plate):
    t, y, sd = [[11.0], [3, 17.5], [8, 8, 20]], [[0.7], [0.1, 1.2], [0.3, 0.2, 0.9]], 0.05
    result, new = fit(t, y, yerr=sd, share=plate.result.population), np.linspace(-1, 25, 9)
    shared, predicted = fits_of(result).context.spec.population, result.predict(new)
    mean, components, learnt = splines(shared, new)
    inflation = (shared.count + shared.components) / (shared.count - shared.components)
    for i, (times, values) in enumerate(zip(t, y, strict=True)):
        at_data, x, _ = splines(shared, times)
        covariance = np.linalg.inv(np.eye(len(x)) + x @ x.T / sd**2)
        scores = covariance @ x @ (values - at_data) / sd**2
        variance = np.diag(components.T @ covariance @ components) + learnt
        assert_allclose(result.scores[i], scores, atol=1e-8)
        assert_allclose(predicted.mean[i], mean + scores @ components, atol=1e-8)
        assert_allclose(predicted.sd[i] ** 2, inflation * variance, rtol=1e-6)
        density = stats.multivariate_normal(at_data, x.T @ x + sd**2 * np.eye(len(times)))
        prior = shared.log_prior[1] - np.logaddexp.reduce(shared.log_prior)
        assert result.log_evidence[i] == pytest.approx(density.logpdf(values) + prior, abs=1e-6)
    assert result.features()["area"][0] == pytest.approx(0, abs=1e-6)


def test_the_components_with_an_anchored_spline_match_dense_algebra(plate, x64):
    spec, t = fits_of(plate.result).context.spec, plate.t[::2]
    y, shared = np.where(t > 17, np.nan, plate.y[0, ::2]), spec.population
    curve, scaling = standardise(with_anchors(Rows(t[None], y[None]), spec), spec, "float64")
    curve, scale, anchor_sd = jax.tree.map(lambda x: x[0], curve), 7.0, 0.3

    def everything(curve):
        problem = StructuredProblem(spec, curve)
        hyper = problem.plain_hyper(curve.zeros() - 2)
        hyper.latent.update(shared_scale=curve.zeros() + scale, anchor_sd=curve.zeros() + anchor_sd)
        return problem.marginals(hyper), problem.smooth(hyper), problem.rate(hyper)

    marginals, smoothed, rate = in_numpy(everything, curve)
    # In units of the noise's sd, the spline's prior is its posterior given the anchors alone.
    at, unit, seen = np.sort([*t, *shared.anchors]), scaling.scale.item(), curve.p > 0
    anchors = np.isin(at, shared.anchors) / (scale * anchor_sd) ** 2
    own = dense_posterior(at / scaling.spacing.item(), rate, anchors, 0 * at)[1][
        : len(at), : len(at)
    ]
    mean, components, learnt = splines(shared, at)
    prior, mean = (
        own + (scale / unit) ** 2 * components.T @ components,
        (mean - scaling.centre.item()) / unit,
    )
    total, residual = prior[np.ix_(seen, seen)] + np.eye(seen.sum()), (curve.y - mean)[seen]
    gain = prior[:, seen] @ np.linalg.inv(total)
    variance = np.diag(prior - gain @ prior[seen]) + (scale / unit) ** 2 * learnt
    assert_allclose(marginals.state.w, mean + gain @ residual, atol=1e-7)
    assert_allclose(marginals.state.ww, variance, rtol=1e-6)
    assert marginals.edf == pytest.approx(np.trace(gain[seen]))
    assert smoothed.log_det == pytest.approx(np.linalg.slogdet(total)[1])
    assert smoothed.misfit == pytest.approx(residual @ np.linalg.solve(total, residual))


def test_half_a_curve_predicts_its_other_half_on_dates_from_another_day(plate, tmp_path):
    dates = np.datetime64("2024-03-01") + (plate.t * 3600e6).astype("timedelta64[us]")
    bassjax.save(fit(dates, plate.y[8:], share=True), tmp_path / "fit")
    population = bassjax.load(tmp_path / "fit").population
    result = fit(dates[2:17], plate.y[:8, 2:17], share=population)
    later, truth = result.predict(dates[17:]), plate.truth[:8, 17:]
    assert covers(later.band(), truth).mean() > 0.85
    by_itself = fit(dates[2:17], plate.y[:8, 2:17]).predict(dates[17:]).mean
    assert np.mean((later.mean - truth) ** 2) < 0.1 * np.mean((by_itself - truth) ** 2)
    with pytest.raises(TypeError, match="population's times are dates"):
        fit(plate.t, plate.y, share=population)
    with pytest.raises(ValueError, match="not counts"):
        fit(dates, np.ones(30), share=population, errors="poisson")


def test_the_answers_agree_with_each_other(plate):
    result, new = plate.result, np.array([4.1, 10.3, 22.0])
    assert_allclose(fit(plate.t, plate.y, share=result.population).mean, result.mean, atol=1e-9)
    assert_allclose(result.predict().sd, result.sd, atol=1e-9)
    after, before = (result.predict(new + x).mean for x in (1e-6, -1e-6))
    assert_allclose((after - before) / 2e-6, result.predict(new, 1).mean, atol=1e-6)
    assert 0.85 < np.std(result.loo().residual / result.loo().sd) < 1.1
    titles = [axes.get_title() for axes in result.population.plot(most=2).axes]
    assert [title[:11] for title in titles] == ["The mean cu", "Component 1", "Component 2"]


@pytest.mark.exhaustive
def test_draws_features_and_jit(plate):
    some, population = plate.result[:4], plate.result.population
    drawn = some.sample(0, 2000)
    assert_allclose((drawn.mean(axis=0) - some.mean) / some.sd, 0, atol=0.15)
    assert_allclose(drawn.std(axis=0), some.sd, rtol=0.2)
    table, area = some.features(), np.trapezoid(plate.truth[:4], plate.t)
    assert_allclose(table["area"], area, atol=2 * np.max(table["area_upper"] - table["area"]))
    traced = jax.jit(lambda y: bassjax.fit(plate.t, y, share=population, **PLAIN))(plate.y[:4])
    assert_allclose(traced.mean, some.mean, atol=1e-4)
    assert_allclose(traced.scores, some.scores, atol=1e-3)
    with pytest.raises(TypeError, match=r"Learn first, and pass share=result\.population"):
        jax.jit(lambda y: bassjax.fit(plate.t, y, share=True, **PLAIN))(plate.y)


def long_table(plate):
    return {"well": np.repeat(np.arange(48), 30), "t": np.tile(plate.t, 48), "y": plate.y.ravel()}


@pytest.mark.slow
def test_tables_and_lazy_arrays_learn_the_same_population(plate):
    frame = bassjax.fit_frame(pd.DataFrame(long_table(plate)), "t", "y", "well", share=True)
    assert_allclose(frame["unusual"][::30], plate.result.unusual, atol=1e-9)
    array = xr.DataArray(plate.y.T, {"t": plate.t}, ("t", "well")).chunk(well=24)
    fitted = bassjax.fit_xarray(array, "t", share=True).compute()
    assert fitted["scores"].dims == ("well", "component")
    assert_allclose(fitted["scores"], plate.result.scores, atol=1e-7)
    assert_allclose(fitted["mean"].T, plate.result.mean, atol=1e-9)


def test_the_command_learns_across_chunks_and_from_a_saved_fit(
    plate, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 800)
    table = pl.DataFrame(long_table(plate))
    table.write_csv("all.csv")
    table.head(32).write_csv("new.csv")
    read = "--t t --y y --by well -o out.csv"
    assert not run(
        f"fit all.csv {read} --share --summary s.csv --save f --population-plot p.png".split()
    )
    assert_allclose(pl.read_csv("out.csv")["mean"], plate.result.mean.ravel(), atol=1e-6)
    assert_allclose(pl.read_csv("s.csv")["score_2"], plate.result.scores[:, 1], atol=1e-5)
    assert_allclose(pl.read_csv("s.csv")["unusual"], plate.result.unusual, atol=1e-5)
    assert (tmp_path / "p.png").stat().st_size > 10_000
    assert not run(f"fit new.csv {read} --share-from f".split())
    new = pl.read_csv("out.csv")
    assert new["status"].max() == 0  # the second well has two points
    assert_allclose(new["mean"][:30], plate.result.mean[0], atol=1e-6)
    bassjax.save(fit(plate.t, plate.y), "plain")
    assert run(f"fit new.csv {read} --share-from plain".split()) == 2
    assert "holds no population" in capsys.readouterr().err


@pytest.mark.exhaustive
def test_a_shared_run_is_resumed_on_a_cluster(plate, tmp_path, monkeypatch):
    from distributed import LocalCluster

    def fill_up(work, checkpoint, number, done):
        if number == 1:
            raise OSError("No space left on device")
        keep(work, checkpoint, number, done)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 800)
    pl.DataFrame(long_table(plate)).write_csv("all.csv")
    line, keep = "fit all.csv --t t --y y --by well -o out.csv --share", fit_files.keep
    with patch.object(fit_files, "keep", fill_up):
        assert run(line.split()) == 3
    local = {"host": "127.0.0.1", "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, scheduler_kwargs=scheduler, **local) as cluster:
        assert not run(f"{line} --resume --scheduler {cluster.scheduler_address}".split())
    assert_allclose(pl.read_csv("out.csv")["mean"], plate.result.mean.ravel(), atol=1e-6)
