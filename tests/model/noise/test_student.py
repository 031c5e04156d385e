import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, stats

from bassjax.datasets import simulate
from bassjax.model.noise.student import Student
from tests.helpers import fit, median_mse


def test_student_errors_resist_and_list_outliers():
    t, y, truth = simulate("example1", 100, seed=2)
    gross = np.random.default_rng(0).uniform(size=y.shape) < 0.05
    base, robust = median_mse(fit(t, y), truth), fit(t, y + 9 * gross, errors="student")
    assert median_mse(robust, truth) < 1.5 * base < median_mse(fit(t, y + 9 * gross), truth)
    assert median_mse(fit(t, y, errors="student"), truth) < 1.15 * base
    assert np.mean((robust.weight < 0.15) == gross) > 0.995
    shuffled = np.random.default_rng(0).permutation(101)
    assert_allclose(robust[0].predict(t[shuffled]).mean, robust.mean[0, shuffled], atol=1e-9)


def test_student_intervals_are_quantiles_of_the_convolution():
    half = Student.half_interval(
        {"df": np.array([3.0])}, np.array([1e-9, 0.7]), np.array([2.0, 1.0]), 0.025
    )
    assert_allclose(half[0], 2 * stats.t.ppf(0.975, 3), rtol=1e-3)
    beyond = integrate.quad(
        lambda x: stats.norm.pdf(x, 0, 0.7) * stats.t.sf(half[1] - x, 3), -6, 6
    )[0]
    assert_allclose(beyond, 0.025, rtol=1e-3)
