import datetime
import zoneinfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bassjax
from bassjax.configure import PLAIN
from bassjax.results.result import fits_of
from tests.helpers import covers, fit
from validation.kinds import with_memory

MONTHS, DAYS = np.arange(72.0), np.arange(70.0)
PATTERN = np.cos(np.pi * MONTHS / 6) + 0.5 * np.sin(np.pi * MONTHS / 3)
NOISE = np.random.default_rng(3).normal(size=(8, 400))


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def harmonics(result):
    return [season.harmonics for season in fits_of(result).context.spec.seasons]


@pytest.fixture(scope="module")
def months():
    """A pattern that grows, one that turns, and a fixed one on a level that wanders."""
    walks = 0.3 * np.cumsum(NOISE[:, 100:172], axis=1)
    trends = np.vstack([MONTHS / 30, MONTHS / 30, walks[:6]])
    turning = np.cos(np.pi * MONTHS / 6 + MONTHS / 80) + 0.5 * np.sin(np.pi * MONTHS / 3)
    seasons = np.vstack([PATTERN * (0.5 + MONTHS / 50), turning, *[PATTERN] * 6])
    y = trends + seasons + 0.05 * NOISE[:, :72]
    return trends, seasons, y, fit(MONTHS[:60], y[:, :60], season=12)


def test_a_changing_pattern_stays_out_of_the_trend(months):
    trends, seasons, y, result = months
    trend, season = (result.predict(part=name) for name in ("trend", "season"))
    assert harmonics(result) == [6]
    assert_allclose(trend.mean + season.mean, result.mean, atol=1e-9)
    assert rmse(trend.mean[:2], trends[:2, :60]) < 0.025
    assert rmse(season.mean[:2], seasons[:2, :60]) < 0.05
    assert rmse(result.predict(MONTHS[60:]).mean[0], y[0, 60:]) < 0.15


def test_a_forecast_does_not_extend_a_passing_slope(months):
    *_, y, result = months
    ahead = result.predict(MONTHS[60:])
    assert np.median(np.abs(result.predict(MONTHS[59:60], 1, part="trend").mean[2:])) < 0.15
    assert covers(ahead.interval(), y[:, 60:])[2:].mean() > 0.85


@pytest.mark.parametrize("errors", ["poisson", "binomial"])
def test_under_a_link_the_trend_is_the_average_level(errors):
    rng, linear, open_ = np.random.default_rng(0), np.sin(DAYS / 25), DAYS % 7 < 5
    if errors == "poisson":
        level, options = 50 * np.exp(linear), {}
        y = rng.poisson(level * 1.4 * open_, (4, 70))
    else:
        level, options = expit(linear) / 1.4, {"trials": 200}
        y = rng.binomial(200, expit(linear) * open_, (4, 70))
    result = fit(DAYS, y, errors=errors, season=7, **options)
    trend = result.predict(part="trend")
    assert_allclose(trend.mean / level, 1, atol=0.15)
    assert covers(trend.band(), level).mean() > 0.9
    weekly = result.mean[:, 28:35].mean(axis=1)
    assert_allclose(trend.mean[:, 31], weekly, rtol=0.04)
    parts = [result.predict(part=name, scale="link").mean for name in ("trend", "season")]
    assert_allclose(sum(parts), result.predict(scale="link").mean, atol=1e-8)
    after, before = (result.predict([30 + x], part="trend").mean for x in (1e-4, -1e-4))
    assert_allclose(result.predict([30], 1, part="trend").mean, (after - before) / 2e-4, rtol=0.01)


@pytest.mark.exhaustive
def test_only_a_curve_that_shows_fine_harmonics_gets_them():
    t = np.arange(192.0)
    truth = np.stack([2 * np.exp(8 * (np.cos(np.pi * t / 6) - 1)), np.sin(np.pi * t / 24)])
    truth[0] *= t % 48 < 36
    y = truth + 0.1 * NOISE[:2, :192]
    both, alone = fit(t, y, season=48), fit(t, y[1], season=48)
    assert (harmonics(both), harmonics(alone)) == ([24], [12])
    assert rmse(both.mean[0], truth[0]) < 0.06
    assert_allclose(both.mean[1], alone.mean, atol=1e-8)
    assert_allclose(both.predict([200.5]).sd[1], alone.predict([200.5]).sd, rtol=1e-7)


def test_several_seasons_are_each_a_part_and_are_saved(tmp_path):
    days = np.arange(200)
    dates = np.datetime64("2023-01-01") + days
    share = np.asarray((pd.Index(dates).day - 1) / pd.Index(dates).days_in_month)
    week, month = 0.7 * (days % 7 > 4) - 0.2, np.cos(2 * np.pi * share)
    y = days / 100 + week + month + 0.1 * NOISE[0, :200]
    result = fit(dates, y, seasons={"week": "7d", "month": "1mo"})
    parts = {x: result.predict(part=x).mean for x in ("trend", "week", "month", "season")}
    assert rmse(parts["week"], week) < 0.04
    assert rmse(parts["month"], month) < 0.03
    assert_allclose(parts["week"] + parts["month"], parts["season"], atol=1e-9)
    assert_allclose(parts["trend"] + parts["season"], result.mean, atol=1e-9)
    bassjax.save(result, tmp_path / "fit")
    assert_allclose(bassjax.load(tmp_path / "fit").predict(part="month").mean, parts["month"])
    with pytest.raises(ValueError, match="'week', 'month', not 'year'"):
        result.predict(part="year")


@pytest.mark.exhaustive
def test_a_daily_pattern_follows_the_local_clock(tmp_path):
    hours = pd.date_range("2024-03-27", periods=192, freq="h", tz="Europe/Berlin")
    truth = 3.0 * (hours.hour == 8)
    y = (truth + 0.1 * NOISE[0, :192])[:168]
    result = fit(hours[:168], y, season="1d")
    assert rmse(result.predict(hours).mean, truth) < 0.06
    in_utc = fit(hours[:168].tz_convert("UTC"), y, season="1d")
    assert rmse(in_utc.predict(hours).mean, truth) > 0.1

    table = pd.DataFrame({"t": hours[:168], "y": y})
    table.to_csv(tmp_path / "in.csv", index=False)
    pl.from_dict({"t": hours[:168].to_pydatetime().tolist(), "y": y}).write_parquet(
        tmp_path / "in.parquet"
    )
    zone = zoneinfo.ZoneInfo("Europe/Berlin")
    stated = [datetime.datetime.fromisoformat(x.isoformat()) for x in hours[:168]]
    for mean in [
        bassjax.fit_frame(table, "t", "y", season="24h")["mean"],
        bassjax.fit(bassjax.read(tmp_path / "in.csv"), season="1d").mean[0],
        bassjax.fit(bassjax.read(tmp_path / "in.parquet"), season="1d").mean[0],
        fit(stated, y, season=1).mean,
        fit([x.astimezone(zone) for x in stated], y, season=1).mean,
    ]:
        assert_allclose(mean, result.mean, atol=1e-5)
    assert rmse(fit(hours[:168], y, period="1d").mean, truth[:168]) < 0.06


@pytest.mark.exhaustive
def test_a_cycle_with_correlated_noise():
    t = np.arange(150.0)
    truth = 3 + 2 * np.sin(2 * np.pi * t / 50)
    y = truth + with_memory(np.random.default_rng(3).normal(0, 0.5, (48, 150)), t, 3)
    result, plain = fit(t, y, period=50, noise="correlated"), fit(t, y, period=50)
    assert covers(result.band(), truth).mean() > 0.92 > covers(plain.band(), truth).mean()
    assert_allclose(result.predict(t + 500).mean, result.mean, atol=1e-6)
    table, cycle = result.features(), result.predict(np.linspace(0, 50, 501)).mean
    assert_allclose(table["area"], np.trapezoid(cycle, dx=0.1), rtol=1e-4)
    assert_allclose(table["max_t"], cycle.argmax(axis=1) / 10, atol=0.2)


@pytest.mark.slow
def test_under_jit_a_season_gives_the_same(months):
    *_, y, result = months
    mean = jax.jit(lambda y: bassjax.fit(MONTHS[:60], y, season=12, **PLAIN).mean)(y[:2, :60])
    assert np.abs((mean - result.mean[:2]) / result.sd[:2]).max() < 0.1


@pytest.mark.exhaustive
def test_a_season_can_be_traced_as_the_64_bit_mode_changes():
    traces = []  # kept, as a compiled function keeps its own
    for wide in (True, False):
        with jax.enable_x64(wide):
            mean = jax.make_jaxpr(lambda y: bassjax.fit(DAYS[:21], y, season=7, **PLAIN).mean)
            traces.append(mean(NOISE[0, :21]))
    assert [trace.out_avals[0].dtype for trace in traces] == [np.float64, np.float32]


def green(t, start):
    return 0.35 + 0.5 * (expit((t % 365 - start) / 9) - expit((t % 365 - 275) / 12))


@pytest.mark.slow
def test_each_years_green_up_keeps_its_own_date():
    rng, t = np.random.default_rng(0), np.arange(0, 365 * 8, 16.0)
    start = rng.normal(130, 8, (4, 8))
    y = green(t, start[:, (t // 365).astype(int)]) + rng.normal(0, 0.03, (4, len(t)))
    table = fit(t, y, season=365).features(crossing="50%", every=365)
    found, *limits = (table[f"crossing_t{end}"] % 365 for end in ("", "_lower", "_upper"))
    assert np.polyfit(start.ravel(), found.ravel(), 1)[0] > 0.75
    assert covers(limits, start).mean() > 0.85


def test_an_odd_last_point_leaves_the_bands_of_earlier_winters_alone():
    t = np.arange(0, 1826, 16.0)
    t = t[(t % 365 > 105) & (t % 365 < 330)]
    y = green(t, 138) + np.random.default_rng(2).normal(0, 0.025, (8, len(t)))
    y[:, -1] += 0.3
    assert fit(t, y, season=365).predict([397.0, 762, 1127]).sd.max() < 0.3
