import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg

import bassjax
from bassjax import cli
from bassjax.cli import commands
from bassjax.configure import PLAIN
from tests.helpers import covers, fit
from validation import regression

RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 1, 40))
X = {"price": 50 + 5 * RNG.normal(size=40) + 10 * T, "holiday": 1.0 * (np.arange(40) % 7 == 0)}
TREND = np.sin(5 * T)
Y = TREND - 0.2 * X["price"] + 1.5 * X["holiday"] + RNG.normal(0, 0.1, (4, 40))


@pytest.fixture(scope="module")
def result():
    return fit(T, Y, covariates=X)


def least_squares(log_lambdas, weight):
    """The mean and variance of the effects, with the ordinary spline as correlated errors."""
    low, high = np.minimum.outer(T, T), np.maximum.outer(T, T)
    design, means, variances = np.column_stack([*X.values(), T**0, T]), [], []
    for value in log_lambdas:
        covariance = np.eye(40) + low**2 * (3 * high - low) / 6 / np.exp(value)
        weighted = linalg.solve(covariance, design)
        unscaled = linalg.inv(design.T @ weighted)
        means.append(unscaled @ weighted.T @ Y[0])
        residual = Y[0] - design @ means[-1]
        variances.append(np.diag(unscaled) * (residual @ linalg.solve(covariance, residual)) / 34)
    mean = weight @ means
    return mean[:2], (weight @ (variances + (means - mean) ** 2))[:2]


def test_they_agree_with_generalised_least_squares():
    one = fit(T, Y[0], covariates=X, model="oss")
    (log_lambdas,), (weight,) = one.hyperparameters()["log_lambda"]
    (mean, variance), table = least_squares(log_lambdas, weight), one.coefficients(0.6827)
    sd = np.sqrt(variance + (least_squares(log_lambdas - 3, weight)[0] - mean) ** 2)
    assert_allclose([table[x] for x in X], mean, rtol=1e-4)
    assert_allclose([table[f"{x}_upper"] - table[x] for x in X], sd, rtol=1e-2)


def test_the_parts_add_up_and_new_points_need_values(result):
    table, trend = result.coefficients(), result.predict(part="trend")
    effects = sum(table[name][:, None] * x for name, x in X.items())
    assert_allclose(result.predict(part="covariates").mean, effects, atol=1e-8)
    assert_allclose(trend.mean + effects, result.mean, atol=1e-8)
    assert covers(trend.band(), TREND).mean() > 0.7
    new = result.predict(T[:3], covariates={"holiday": 0, "price": [0, 0, np.nan]})
    assert_allclose(new.mean[:, :2], trend.mean[:, :2], atol=1e-8)
    assert_allclose(new.sd[:, :2], trend.sd[:, :2], rtol=1e-6)
    assert np.isnan([new.mean[:, 2], new.band()[0][:, 2]]).all()
    assert_allclose(result.predict(T, 1).mean, result.predict(T, 1, part="trend").mean, atol=1e-6)
    with pytest.raises(ValueError, match="needs the values of 'price', 'holiday'"):
        result.predict([0.5])
    with pytest.raises(ValueError, match=r"has \['price'\], but this fit's are"):
        result.predict([0.5], covariates={"price": 1})


def test_order_units_missing_values_and_bad_curves(result):
    price = np.tile(1e6 + X["price"] / 100, (4, 1))
    price[1, 5], price[2, 5] = np.nan, np.inf
    other = fit(
        T[::-1], Y[:, ::-1], covariates={"price": price[:, ::-1], "holiday": X["holiday"][::-1]}
    )
    assert other.status.tolist() == [0, 0, bassjax.Status.INFINITE, 0]
    assert_allclose(other.coefficients()["price"][0], 100 * result.coefficients()["price"][0], 1e-6)
    without = fit(T, np.where(np.arange(40) == 5, np.nan, Y), covariates=X).mean[1]
    assert_allclose(other.mean[1, ::-1], np.where(np.arange(40) == 5, np.nan, without), atol=1e-6)


def test_intervals_cover_where_a_covariate_follows_the_trend():
    x = regression.covariate(TREND, 0.8, 0, 600, rng := np.random.default_rng(1))
    result = fit(T, TREND + 0.5 * x + rng.normal(0, 0.2, x.shape), covariates={"x": x})
    assert 0.92 < covers(list(result.coefficients().values())[1:], 0.5).mean() < 0.98
    assert not result.faults["confounded"].any()


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_constant_collinear_and_smooth_covariates_get_a_warning_and_a_sound_curve(result, dtype):
    odd = np.array([np.random.default_rng(1).normal(size=40), 3 + 0 * T, 2 * X["price"], T**2])
    with pytest.warns(bassjax.ResidualWarning, match=r"'price' and 'odd' in 3 of 4 .* told apart"):
        found = bassjax.fit(T, Y, covariates=X | {"odd": odd}, dtype=dtype)
    assert found.faults["confounded"].tolist() == [False, True, True, True]
    assert_allclose(found.mean, result.mean, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"errors": "poisson", "season": 7}, {"noise": "correlated"}, {"jumps": True}]
)
def test_they_combine(options):
    rng, t = np.random.default_rng(2), np.arange(70.0)
    x = rng.normal(size=70)
    linear = 4 + t / 70 + 0.3 * x + np.sin(2 * np.pi * t / 7) * ("season" in options)
    linear += (t > 40) * ("jumps" in options)
    y = rng.poisson(np.exp(linear)) if "errors" in options else rng.normal(linear, 0.1)
    result = fit(t, y, covariates={"x": x}, **options)
    assert result.coefficients()["x"] == pytest.approx(0.3, abs=0.04)
    parts = ["trend", "covariates"] + ["season"] * ("season" in options)
    total = sum(result.predict(part=x, scale="link").mean for x in parts)
    assert_allclose(total, result.predict(scale="link").mean, atol=1e-6)


def test_dataframes_and_the_command(result, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    frame = pd.concat(pd.DataFrame({"shop": f"s{i}", "t": T, "sales": Y[i], **X}) for i in range(4))
    fitted, effect = (
        bassjax.fit_frame(frame, "t", "sales", "shop", covariates=list(X)),
        result.coefficients(),
    )
    assert_allclose(fitted["price_effect_upper"][::40], effect["price_upper"])
    assert_allclose(fitted["trend"], result.predict(part="trend").mean.ravel())
    frame.to_csv("in.csv", index=False)
    assert (
        cli.run(["fit", "in.csv", "--covariates", "pri*,holiday", "-o", "out.csv", "--save", "fit"])
        == 0
    )
    assert_allclose(pd.read_csv("out.csv")["mean"], result.mean.ravel(), rtol=1e-6)
    assert cli.run(["predict", "fit", "-o", "out.csv", "--coefficients", "effects.csv"]) == 0
    assert_allclose(pd.read_csv("effects.csv")["holiday_effect"], effect["holiday"], rtol=1e-6)
    assert cli.run(["predict", "fit", "--grid", "5"]) == 2
    assert "--part trend" in capsys.readouterr().err
    assert_allclose(bassjax.fit(bassjax.read("in.csv", covariates=list(X))).mean, result.mean)


@pytest.mark.exhaustive
def test_ragged_curves_labelled_arrays_and_jit(result):
    effect = result.coefficients()["price"]
    listed = {name: [x, x[:20]] for name, x in X.items()}
    ragged = fit([T, T[:20]], [Y[0], Y[1, :20]], covariates=listed)
    assert_allclose(ragged.coefficients()["price"][0], effect[0])
    new = ragged.predict(T[:2], covariates={name: x[:2] for name, x in X.items()})
    assert_allclose(new.mean, [x[:2] for x in ragged.mean])
    coords = {"t": T} | {name: ("t", x) for name, x in X.items()}
    array = xr.DataArray(Y, coords, ("shop", "t"))
    for given in (array, array.chunk({"shop": 2})):
        assert_allclose(bassjax.fit_xarray(given, "t", covariates=list(X))["price_effect"], effect)
    traced = jax.jit(lambda x: fit(T, Y[0], covariates=x).coefficients()["price"])
    assert traced(X) == pytest.approx(effect[0], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": X["price"]}, "must give each a name"),
        ({"covariates": {"a": T, "a_lower": T}}, "Rename it"),
        ({"covariates": {"a": T[1:]}}, r"covariates\['a'\] has shape \(39,\)"),
        ({"covariates": X, "period": 0.5}, "covariates is not offered with period"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bassjax.fit(T, Y, **options)


def test_a_category_has_an_effect_for_each_level_wherever_it_comes_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, t = np.random.default_rng(0), np.arange(60.0)
    site = rng.choice([1, 2, 3], 60)
    y = np.sin(t / 10) + np.array([0, 1, -0.5])[site - 1] + rng.normal(0, 0.05, 60)
    table = pd.DataFrame({"t": t, "y": y, "site": pd.Categorical(site)})
    result = fit(t, y, covariates=table[["site"]])
    effects = [result.coefficients()[f"site={k}"] for k in (2, 3)]
    assert_allclose(effects, [1, -0.5], atol=0.06)
    for other in (
        fit(t, y, covariates={"site": site.astype(str)}),
        fit(bassjax.read(table, t="t", y="y", covariates="site"), None)[0],
    ):
        assert_allclose(other.mean, result.mean)
    rows = bassjax.fit_frame(table, "t", "y", covariates=["site"], **PLAIN)
    assert_allclose(rows["site=3_effect"], effects[1])
    table.assign(site=np.array(list("xyz"))[site - 1]).to_csv("sites.csv", index=False)
    line = "fit sites.csv --t t --y y --covariates site --coefficients c.csv --save fit.bassjax"
    assert commands.run(line.split()) == 0
    assert_allclose(pd.read_csv("c.csv")["site=y_effect"], 1, atol=0.06)
    saved = bassjax.load("fit.bassjax")
    new = saved.predict([5, 5], covariates={"site": ["x", "y"]}).mean
    assert_allclose(np.diff(new), 1, atol=0.06)
    with pytest.raises(ValueError, match="and not 'w'"):
        saved.predict([5], covariates={"site": ["w"]})


def test_a_code_in_a_covariate_is_named_and_closed_days_are_not_confounded():
    rng, t = np.random.default_rng(0), np.arange(60.0)
    x, closed = rng.normal(size=60), 1.0 * (t % 20 == 9)
    assert fit(t, x, covariates={"x": np.where(t == 7, -999, x)}).faults["missing_code"]
    counts = fit(t, rng.poisson(50 * (1 - closed)), errors="poisson", covariates={"x": closed})
    assert not counts.faults["confounded"]
