"""Independent references, and ways to keep the number of compiled shapes small."""

import numpy as np

import bassjax
from bassjax.api import fit_quietly

ONE_BY_ONE = bassjax.Compute(chunk_size=1, threads=1)


def fit(t, y, **options):
    """One curve at a time, so that batches of any size share the code of a lone curve."""
    return fit_quietly(t, y, **{"compute": ONE_BY_ONE} | options)


def noisy_curve(n=100, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(size=n))
    return t, np.sin(6 * t) + 2 * np.exp(-200 * (t - 0.6) ** 2) + 0.2 * rng.normal(size=n)


def dense_h(t):
    h, matrix = np.diff(t), np.zeros((len(t), len(t)))
    for i in range(1, len(t) - 1):
        matrix[i, i - 1 : i + 2] = 1 / h[i - 1], -1 / h[i - 1] - 1 / h[i], 1 / h[i]
    return matrix


def dense_mass(t):
    return np.convolve(np.diff(t), [0.5, 0.5])


def wiener_covariance(t, rate):
    """Of the levels and then the slopes at t, for white noise of this rate in each gap."""
    n = len(t)
    covariance = np.zeros((2 * n, 2 * n))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    for i, h in enumerate(np.diff(t)):
        for node, weight in zip(t[i] + h * (nodes + 1) / 2, weights * h / 2, strict=True):
            effect = np.concatenate([np.maximum(t - node, 0), t > node])
            covariance += rate[i] * weight * np.outer(effect, effect)
    return covariance


def dense_posterior(t, rate, p, y):
    """Kriging with a flat prior on a line: the mean and covariance of levels and slopes, and the
    log density of orthonormal contrasts of y, all at a noise variance of 1/p."""
    n, seen = len(t), np.flatnonzero(p > 0)
    prior = wiener_covariance(t, rate)
    line = np.block([[np.ones((n, 1)), t[:, None]], [np.zeros((n, 1)), np.ones((n, 1))]])
    data = prior[np.ix_(seen, seen)] + np.diag(1 / p[seen])
    system = np.block([[data, line[seen]], [line[seen].T, np.zeros((2, 2))]])
    cross = np.hstack([prior[:, seen], line])
    gain = np.linalg.solve(system, cross.T).T
    contrasts = np.linalg.svd(line[seen])[0][:, 2:]
    spread, z = contrasts.T @ data @ contrasts, contrasts.T @ y[seen]
    evidence = -(np.linalg.slogdet(2 * np.pi * spread)[1] + z @ np.linalg.solve(spread, z)) / 2
    return gain[:, :-2] @ y[seen], prior - gain @ cross.T, evidence


def covers(band, truth):
    return (band[0] <= truth) & (truth <= band[1])


def median_mse(result, truth):
    return np.median(np.mean((result.mean - truth) ** 2, axis=-1))
