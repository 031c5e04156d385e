import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests.helpers import fit
from tests.tiny import TINY, T, Y, dense_given


def brute_force(model):
    sd = (2.0 if model == "sde2" else 3.8) * 0.25 * (np.sqrt(12) / 3) ** -0.1
    root = 9 * np.eye(2) / 2 + np.array([[1, -1], [-1, 1]])
    prior = stats.multivariate_normal(cov=np.linalg.inv(2 * root @ root) * 4 * 27 * sd**2)
    levels, values = np.arange(-8, 6, 0.5), np.arange(-5, 5.1, 0.5)
    points = np.array(list(itertools.product(levels, values, values)))
    log_mass, means, variances = map(
        np.array, zip(*(dense_given(model, x[0], x[1:]) for x in points), strict=True)
    )
    log_mass += prior.logpdf(points[:, 1:]) + 3 * np.log(0.5)
    weight = special.softmax(log_mass)
    mean = weight @ means
    return mean, np.sqrt(weight @ (variances + (means - mean) ** 2)), special.logsumexp(log_mass)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"),
    [
        ("sde1", "inla"),
        pytest.param("sde1", "gibbs", marks=pytest.mark.exhaustive),
        ("sde2", "laplace"),
        pytest.param("sde2", "inla", marks=pytest.mark.exhaustive),
        pytest.param("sde2", "nuts", marks=pytest.mark.exhaustive),
    ],
)
def test_a_tiny_problem_matches_brute_force(model, method):
    mean, sd, evidence = brute_force(model)
    result = fit(T, Y, model=model, method=method, **TINY)
    assert result.status == 0
    assert np.abs((result.mean - mean) / sd).max() < (0.15 if method == "laplace" else 0.06)
    assert_allclose(result.sd, sd, rtol=0.05)
    assert_allclose(result.log_evidence, evidence, atol=0.5 if method == "gibbs" else 0.1)
