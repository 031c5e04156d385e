"""With λ fixed the posterior has a closed form, so everything after the fit can be checked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.interpolate import make_smoothing_spline

from tests.helpers import fit, noisy_curve
from validation.references import dense_posterior

T, Y = noisy_curve(20)
T = 3 + 7 * T
YERR = np.random.default_rng(1).uniform(0.1, 0.4, 20)
LAM, NEW = 2.0, np.array([9.0, 2.0, 5.5, T[4], 11.0])


@pytest.fixture(scope="module")
def result():
    return fit(T, Y, model="oss", lam=LAM, yerr=YERR)


def kriged(t, p, y):
    order = np.argsort(t, kind="stable")
    mean, covariance, evidence = dense_posterior(
        t[order], np.full(len(t), 1 / LAM), p[order], y[order]
    )
    back = np.concatenate([np.argsort(order), len(t) + np.argsort(order)])
    return mean[back], covariance[np.ix_(back, back)], evidence


def test_it_is_scipys_spline_with_its_derivatives(result):
    spline, inside = make_smoothing_spline(T, Y, YERR**-2, LAM), np.linspace(T[0], T[-1], 12)
    assert_allclose(result.mean, spline(T), atol=1e-9)
    assert_allclose(result.log_lambda, np.log(LAM))
    assert_allclose(result.noise_sd, YERR)
    for deriv in (0, 1, 2):
        assert_allclose(result.predict(inside, deriv).mean, spline(inside, deriv), atol=1e-8)


def test_variances_evidence_and_draws_match_kriging(result):
    mean, covariance, evidence = kriged(
        np.append(T, NEW), np.append(YERR**-2, 0 * NEW), np.append(Y, NEW)
    )
    assert_allclose(result.log_evidence, evidence, atol=1e-8)
    assert_allclose(result.edf, np.sum(np.diag(covariance)[:20] / YERR**2))
    for deriv, new in [(0, slice(20, 25)), (1, slice(45, 50))]:
        prediction, sd = result.predict(NEW, deriv), np.sqrt(np.diag(covariance)[new])
        assert_allclose([prediction.mean, prediction.sd], [mean[new], sd], atol=1e-8)
        assert_allclose(prediction.band(0.8)[1], stats.norm.ppf(0.9, mean[new], sd), atol=1e-8)
        z = (prediction.sample(0, 8192) - mean[new]) / sd
        assert_allclose(z.T @ z / len(z), covariance[new, new] / np.outer(sd, sd), atol=0.06)


def test_leaving_one_out_matches_refitting(result):
    loo = result.loo()
    for i in (0, 7, 19):
        mean, covariance, _ = kriged(T, YERR**-2 * (np.arange(20) != i), Y)
        sd = np.sqrt(covariance[i, i] + YERR[i] ** 2)
        expected = Y[i] - mean[i], sd, stats.norm.logpdf(Y[i], mean[i], sd)
        assert_allclose([column[i] for column in loo], expected, atol=1e-8)


def test_the_linear_mesh_converges_to_scipys_spline():
    errors = []
    for n in (8, 32):
        t = np.linspace(0, 1, n)
        ours = fit(t, np.sin(5 * t), model="oss", lam=1e-3 * n, mesh="linear").mean
        errors.append(np.abs(ours - make_smoothing_spline(t, np.sin(5 * t), lam=1e-3 * n)(t)).max())
    assert 0 < errors[1] < errors[0] / 10 < 0.003


def test_gcv_finds_the_dense_minimum():
    def score(log_lam):
        mean, covariance, _ = dense_posterior(T, np.full(20, np.exp(-log_lam)), np.ones(20), Y)
        return np.sum((Y - mean[:20]) ** 2) / (20 - np.trace(covariance[:20, :20])) ** 2

    best = optimize.brute(lambda x: score(x[0]), [(-9, 3)], Ns=40)[0]
    assert_allclose(fit(T, Y, model="oss", lam="gcv").log_lambda, best, atol=0.01)


def test_the_laplace_evidence_matches_quadrature_over_lambda_and_the_noise():
    t, y = noisy_curve(30)
    spacing = np.ptp(t) / 29
    levels, log_variances = np.linspace(-12, 14, 53), np.linspace(-22, 1, 231)
    terms = []
    for level in levels:
        rate = np.full(30, np.exp(level) / spacing**3)
        at_zero, at_y = (dense_posterior(t, rate, np.ones(30), data)[2] for data in (0 * y, y))
        likelihood = at_zero - 14 * log_variances + (at_y - at_zero) * np.exp(-log_variances)
        terms.append(
            likelihood + stats.norm.logpdf(level, 0.5 - np.log(30) + 100 / 30, 1.3 * np.log(30))
        )
    assert_allclose(
        fit(t, y, model="oss").log_evidence, special.logsumexp(terms) + np.log(0.5 * 0.1), atol=0.5
    )


def test_gcv_can_interpolate_where_a_geometric_design_is_densest():
    t = np.geomspace(1e-6, 1, 20)
    y = np.sin(np.log(t))
    assert_allclose(fit(t, y, model="oss", lam="gcv").mean, y, atol=0.1)
