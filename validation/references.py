"""The same answers by other routes: dense algebra and SciPy."""

import numpy as np
from scipy.interpolate import make_smoothing_spline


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


def scipy_spline(t: np.ndarray, y: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
    # Its search for λ runs from 0 to n, which suits gaps of about 1.
    unit = np.ptp(t) / len(t)
    return make_smoothing_spline(t / unit, y)((t if at is None else at) / unit)


def padded(values: np.ndarray, width: int) -> np.ndarray:
    """Curves of one width share their compiled code. Padding changes no fit."""
    return np.pad(
        values,
        [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])],
        constant_values=np.nan,
    )
