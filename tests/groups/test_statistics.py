import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import bassjax
from bassjax.groups import statistics
from bassjax.groups.statistics import Null

FIRST_8 = np.where(np.arange(24) < 8, "a", "b")


def assert_same_test(found, test, rtol=1e-4):
    assert_allclose((found.mean / found.sd)[0], test.statistic, rtol=rtol, atol=rtol)
    assert_allclose(found.df[0], test.df, rtol=rtol)
    assert_allclose(found.p[0], test.pvalue, rtol=10 * rtol)
    assert_allclose(np.array(found.band(0.9))[:, 0], test.confidence_interval(0.9), atol=rtol)


def test_two_groups_get_welchs_test(exact):
    found = bassjax.compare(exact.result, FIRST_8)
    assert_allclose(found.t, exact.t)
    assert_same_test(found.differences, stats.ttest_ind(exact.y[8:], exact.y[:8], equal_var=False))
    assert_same_test(found.means, stats.ttest_1samp(exact.y[:8], 0))
    slopes = bassjax.compare(exact.result, FIRST_8, deriv=1, t_range=(0.5, 1.5)).differences
    right = stats.ttest_ind(exact.slope[8:, 6:19], exact.slope[:8, 6:19], equal_var=False)
    assert_same_test(slopes, right, 2e-2)


@pytest.mark.parametrize("adjusted", [False, True])
def test_pairs_get_the_paired_test(exact, adjusted):
    person = np.arange(24) % 12
    found = bassjax.compare(
        exact.result, np.arange(24) >= 12, replicate=person, adjust=person if adjusted else None
    )
    assert_same_test(found.differences, stats.ttest_rel(exact.y[12:], exact.y[:12]))
    assert found.table()["n_paired"] == 12


def test_technical_replicates_are_averaged(exact):
    culture = np.repeat(np.arange(8), [1, 4, 3, 2, 2, 5, 3, 4])
    means = np.array([exact.y[culture == k].mean(axis=0) for k in range(8)])
    found = bassjax.compare(exact.result, FIRST_8, replicate=culture)
    assert_same_test(found.differences, stats.ttest_ind(means[3:], means[:3], equal_var=False))


def test_an_adjusted_difference_is_that_of_dense_algebra(exact):
    rng = np.random.default_rng(1)
    age, batch = rng.uniform(20, 60, 24), rng.integers(1, 4, 24)
    found = bassjax.compare(exact.result, FIRST_8, adjust={"age": age, "batch": batch})
    x = np.column_stack([FIRST_8 == "b", age, batch[:, None] == [1, 2, 3]])
    coefficient, free = linalg.pinv(x)[0], np.eye(24) - x @ linalg.pinv(x)
    variance = coefficient**2 / free.diagonal() @ (free @ exact.y) ** 2
    assert_allclose(found.differences.mean[0], coefficient @ exact.y, atol=1e-4)
    assert_allclose(found.differences.sd[0] ** 2, variance, rtol=1e-4)
    scaled = free * (coefficient**2 / free.diagonal())
    df = np.trace(scaled) ** 2 / np.trace(scaled @ scaled)
    size, parts = (x[:2, 0, 0] for x in (found._study.effect.size, found._study.effect.df))
    assert_allclose(size.sum() ** 2 / np.sum(size**2 / parts), df)
    assert "age as a number, adjusted for batch as categories" in repr(found)


def test_features_are_compared_replicate_by_replicate(exact):
    table = bassjax.compare(exact.result, FIRST_8).features()
    own = exact.result.features()
    for name in ("max", "min", "max_slope", "area", "max_t"):
        test = stats.ttest_ind(own[name][8:], own[name][:8], equal_var=False)
        limits = [table[f"{name}_{end}"][0] for end in ("lower", "upper")]
        # The groups' spreads differ, for which the limits are a little wider.
        assert_allclose(limits, test.confidence_interval(), atol=0.05)
        assert_allclose(table[f"{name}_p"], test.pvalue, atol=0.03)
    early = bassjax.compare(exact.result, FIRST_8, t_range=(None, 1)).features()
    areas = np.trapezoid(exact.y[:, :13], exact.t[:13])
    assert_allclose(early["area"], areas[8:].mean() - areas[:8].mean(), atol=0.01)


def null_of(shares, df, length, points=1000):
    return Null(np.reshape(shares, (1, -1, 1)), np.reshape(df, (-1, 1)), np.array([length]), points)


@pytest.mark.parametrize("df", [1, 2.5, 7, 300])
@pytest.mark.parametrize("chance", [0.3, 0.01, 1e-12])
def test_one_points_tail_is_students(df, chance):
    u = stats.t.isf(chance / 2, [df])
    assert_allclose(null_of([1.0], [df], 0).tail(u), chance, rtol=2e-3)
    if u < 1e9:
        assert_allclose(null_of([1.0], [df], 0).critical(chance), u, rtol=2e-3)


@pytest.mark.parametrize(("shares", "df"), [([1.0], [6]), ([0.9, 0.1], [2, 30])])
def test_the_largest_statistic_has_the_tail_of_a_simulation(shares, df):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 120)
    waves = np.concatenate([f(np.outer([2, 5, 9], t)) for f in (np.sin, np.cos)]) / np.sqrt(3)

    def process():
        return rng.normal(size=(10_000, 6)) @ waves

    variance = sum(
        c * sum(process() ** 2 for _ in range(n)) / n for c, n in zip(shares, df, strict=True)
    )
    largest = np.max(np.abs(process()) / np.sqrt(variance), axis=1)
    critical = null_of(shares, df, np.sqrt(np.mean(np.square([2, 5, 9])))).critical(0.05)
    assert 0.035 < np.mean(largest > critical) < 0.056


def test_the_prior_of_the_variances_is_recovered():
    rng = np.random.default_rng(0)
    truth = 3 * 8 / rng.chisquare(8, (2, 20_000, 1))
    estimates = truth * rng.chisquare(4, truth.shape) / 4
    found = statistics._fit_prior(estimates, np.full(truth.shape, 4), np.ones(truth.shape))
    assert_allclose(found.ravel(), [3, 8], rtol=0.08)
