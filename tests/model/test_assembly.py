"""`laplace` on each kind of data, against quadrature of the same model on a small problem."""

import itertools
import runpy
from dataclasses import make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import bassjax
from bassjax.configure import PLAIN, configure
from bassjax.fitting.curves import fit_curves
from bassjax.model import assembly, corrections
from bassjax.model.noise import correlated
from bassjax.model.spec import Spec
from tests.helpers import covers, fit
from validation import dense
from validation.kinds import with_memory

pytestmark = pytest.mark.slow
N = 16
T = np.arange(N, dtype=float)
LINEAR = 1.2 * np.sin(T / 2.5)
NOISE = np.random.default_rng(4).normal(size=40)


def assert_near(result, mean, sd, most=0.3):
    own = result.predict(scale="link")
    assert np.sqrt(np.mean(((own.mean - mean) / sd) ** 2)) < most
    assert 0.85 < np.mean(own.sd / sd) < 1.2


def linked(errors, rng):
    """y, the options, each point's log likelihood, and a typical precision."""
    mean = 4 * np.exp(LINEAR)
    if errors == "binomial":
        y = rng.binomial(3, special.expit(LINEAR))
        return (
            y,
            {"trials": 3},
            lambda x, _: (y + 0.5 / N) * x - (3 + 1 / N) * np.logaddexp(0, x),
            (y + 0.5) * (3.5 - y) / 4,
        )
    if errors == "gaussian":
        y = mean + 0.7 * NOISE[:N]
        options, typical = {"link": "log", "yerr": 0.7}, np.mean(y**2) / 0.49 + 1
        return y, options, lambda x, _: 0.5 / N * x - (y - np.exp(x)) ** 2 / 0.98, typical
    if errors == "poisson":
        y = rng.poisson(mean / 3)
        return y, {}, lambda x, _: (y + 0.5 / N) * x - np.exp(x), y + 0.5
    y = rng.poisson(5 * mean * rng.gamma(5, 0.2, N))

    def log_likelihood(x, dispersion):
        return stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * np.exp(x)))

    return y, {}, log_likelihood, 1 / (1 / (y + 0.5) + 0.1)


def count_levels(y, errors, unit):
    """The prior of as many points as hold four events each."""
    events = y.sum() + 0.5
    if errors == "binomial":
        events *= 1 - events / (3 * N + 1)
    points = min(events / 4, N)
    levels, log_prior = dense.levels(points, 21)
    return levels - 4 * np.log(N / points) + max(np.log(unit * N / events), 0), log_prior


@pytest.mark.parametrize("errors", ["poisson", "binomial", "negative_binomial", "gaussian"])
def test_links(errors, monkeypatch):
    monkeypatch.setattr(
        corrections, "sparse_counts_factor", lambda *_: 1.0
    )  # which the model lacks
    y, options, log_likelihood, precision = linked(errors, np.random.default_rng(1))
    others = np.arange(-9.0, 1.5) if errors == "negative_binomial" else np.array([-3.0])
    start, unit = np.log(np.abs(y) + 0.5) * (errors != "binomial"), stats.gmean(np.ravel(precision))
    levels, log_prior = (
        dense.levels(N, 21) if errors == "gaussian" else count_levels(y, errors, unit)
    )
    found = [
        dense.by_importance(
            lambda x, k=other: log_likelihood(x, np.exp(k)), start, np.exp(level) / unit
        )
        for level, other in itertools.product(levels, others)
    ]
    mean, sd, weight = dense.averaged(found, log_prior[:, None] - ((others + 3) / 4) ** 2 / 2)
    result = fit(T, y.astype(float), model="oss", errors=errors, **options)
    assert_near(result, mean, sd)
    if errors == "negative_binomial":
        exact = others[weight.reshape(len(levels), -1).sum(axis=0).argmax()]  # the mode
        assert np.log(result.hyperparameters()["dispersion"].mean) == pytest.approx(exact, abs=1)


def test_a_cycle():
    y, (levels, log_prior) = np.sin(2 * np.pi * T / N) + NOISE[:N], dense.levels(N)
    found = [
        dense.posterior(1 + 0 * T, np.exp(x + 0 * T), y, np.eye(N), closed=True) for x in levels
    ]
    assert_near(fit(T, y, model="oss", yerr=1, period=N), *dense.averaged(found, log_prior)[:2])


def test_a_fixed_season():
    t, rng, orders = np.arange(40.0), np.random.default_rng(0), np.arange(1, 13)
    angles = 2 * np.pi * t[:, None] / 11.37 * orders
    y = t / 10 + 2 * np.sin(angles[:, 0]) + np.cos(angles[:, 1]) + NOISE
    (levels, log_prior), h = dense.levels(40), np.append(np.ones(39), 0)
    draws = 12_000  # few of them have any weight
    size, power = rng.normal(-2, 3, (draws, 1)), rng.normal(6, 2, (draws, 1))
    prior = size - power * np.log(orders) + rng.normal(0, 0.8, (draws, 12))
    found = []
    for log_variance, level in zip(
        prior, rng.choice(levels, draws, p=special.softmax(log_prior)), strict=True
    ):
        waves = np.tile(np.sqrt((y.var() + 1) * np.exp(log_variance)), 2) * np.hstack(
            [np.cos(angles), np.sin(angles)]
        )
        found.append(
            dense.posterior(h, h * np.exp(level), y, np.eye(40), 0, np.vstack([waves, 0 * waves]))
        )
    mean, sd, _ = dense.averaged(found, np.zeros(draws))
    setup = configure({"model": "oss", "yerr": 1, "season": 11.37})
    fixed = setup._replace(spec=replace(setup.spec, seasons_drift=False))
    assert_near(bassjax.Result(fit_curves(fixed, t, y)), mean, sd, 0.45)


def test_correlated_noise():
    t, h, (levels, log_prior) = np.arange(40.0), np.append(np.ones(39), 0), dense.levels(40)
    y, grid = 3 * np.sin(t / 7) + with_memory(NOISE, t, 2), correlated.GRID
    found = [
        dense.posterior(
            h,
            h * np.exp(level),
            y,
            (1 - share) * np.eye(40) + share * np.exp(-np.abs(t - t[:, None]) / scale),
        )
        for level, (scale, share) in itertools.product(levels, grid)
    ]
    own_prior = np.log(np.append(0.2, 0.8 * special.softmax(-3 * grid[1:, 0] / 39)))
    mean, sd, weight = dense.averaged(found, log_prior[:, None] + own_prior)
    result = fit(t, y, model="oss", yerr=1, noise="correlated")
    assert_near(result, mean, sd)
    exact = weight.reshape(len(levels), -1).sum(axis=0)
    assert np.abs(result.hyperparameters()["time_scale"].probability - exact).sum() < 0.2


def test_a_jump_of_uncertain_place():
    t, h, (levels, log_prior) = np.arange(40.0), np.append(np.ones(39), 0), dense.levels(40)
    y = t / 20 + 6.0 * (t > 20) + NOISE
    y[20] = y[15:26].mean()
    found = [
        dense.posterior(h, h * np.exp(level), y, np.eye(40), 4 * (y.var() + 1) * (t == gap))
        for level, gap in itertools.product(levels, range(-1, 39))
    ]
    own_prior = np.log(np.append(1, np.full(39, 0.5 / 39)))
    mean, sd, weight = dense.averaged(found, log_prior[:, None] + own_prior)
    result, exact = (
        fit(t, y, model="oss", yerr=1, jumps=True),
        weight.reshape(len(levels), -1).sum(axis=0)[1:],
    )
    assert_near(result, mean, sd, 0.4)
    assert 0.15 < exact[19] < 0.85
    table = result.jumps()
    row = np.argmax(table["probability"])
    assert table["probability"][row] == pytest.approx(exact[14:26].sum(), abs=0.15)
    assert (table["t_lower"][row], table["t_upper"][row]) == pytest.approx((19, 21))
    assert result.sd[20] == pytest.approx(sd[20], rel=0.2)


@pytest.fixture(scope="module")
def examples():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples/new_parts.py"))


def test_a_likelihood_is_one_class(examples, monkeypatch):
    t, rng = np.linspace(0, 1, 200), np.random.default_rng(0)
    truth = 40 * np.exp(1.5 * np.sin(6 * t))
    y, later = rng.exponential(truth, (2, 16, 200))
    setup = configure(PLAIN)._replace(spec=Spec(errors="exponential", link="log"))
    monkeypatch.setattr(assembly, "LIKELIHOODS", (examples["Exponential"],))
    result = bassjax.Result(fit_curves(setup, t, y))
    assert 0.9 < covers(result.band(), truth).mean() < 0.995
    assert 0.93 < covers(result.interval(), later).mean() < 0.97
    assert np.mean(result.loo().log_density) == pytest.approx(-1 - np.log(truth).mean(), abs=0.06)


def test_a_term_is_one_class_and_combines_with_another(examples, monkeypatch):
    with_option = make_dataclass("Spec", [("alternating", bool, True)], bases=(Spec,), frozen=True)
    t = np.arange(40.0)
    trend, pattern = t / 10 + 3 * (-1) ** t, 2 * np.sin(2 * np.pi * t / 5)
    setup = configure(PLAIN | {"season": 5})
    setup = setup._replace(spec=with_option(**vars(setup.spec)))
    monkeypatch.setattr(assembly, "TERMS", (examples["Alternating"], *assembly.TERMS))
    result = bassjax.Result(fit_curves(setup, t, trend + pattern + 0.1 * NOISE))
    assert np.abs(result.predict(part="trend").mean - trend).max() < 0.15
    assert np.abs(result.predict(part="season").mean - pattern).max() < 0.15
