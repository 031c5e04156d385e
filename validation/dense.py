"""The extended sweeps' model as one dense Gaussian, built from its covariances."""

from typing import NamedTuple

import numpy as np

FLAT = 1e7  # a prior variance that stands for a flat prior


class Dense(NamedTuple):
    """Of the values, then the slopes, at the points."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: float  # but for the flat prior's own density


def posterior(
    h: np.ndarray,
    q: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray,
    jump: np.ndarray | float = 0,
    regressors: np.ndarray | None = None,
    closed: bool = False,
) -> Dense:
    """NaN in y is missing. `regressors` has rows for the values, then for the slopes."""
    n, t = len(h), np.append(0, np.cumsum(h))
    after = np.tril(np.ones((n + 1, n)), -1)
    value = np.hstack(
        [np.ones((n + 1, 1)), t[:, None], after * (t[:, None] - t[:-1] - h / 2), after]
    )
    slope = np.hstack([np.zeros((n + 1, 1)), np.ones((n + 1, 1)), after, 0 * after])
    kicks = np.diag(np.concatenate([[FLAT, FLAT], q, q * h**2 / 12 + jump]))
    if closed:
        ends = np.stack([value[-1] - value[0], slope[-1] - slope[0]])
        kicks -= kicks @ ends.T @ np.linalg.solve(ends @ kicks @ ends.T, ends @ kicks)
    both = np.vstack([value[:-1], slope[:-1]])
    prior = both @ kicks @ both.T + (0 if regressors is None else regressors @ regressors.T)
    seen = np.flatnonzero(~np.isnan(y))
    total = prior[np.ix_(seen, seen)] + noise[np.ix_(seen, seen)]
    gain = np.linalg.solve(total, prior[seen]).T
    log_det = np.linalg.slogdet(total)[1] - (2 - closed) * np.log(FLAT)
    log_likelihood = -(log_det + y[seen] @ np.linalg.solve(total, y[seen])) / 2
    return Dense(gain @ y[seen], prior - gain @ prior[seen], log_likelihood)
