"""The model as one dense Gaussian, built from its covariances, and exact routes on top of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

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


def levels(n: float, count: int = 25) -> tuple[np.ndarray, np.ndarray]:
    """A grid over the default prior of the level, and its log weights."""
    z = np.linspace(-3.5, 3, count)
    return min(0.5 - np.log(n) + 100 / n, 6) + max(1.3 * np.log(n), 3.5) * z, -(z**2) / 2


def averaged(
    found: list[Dense], log_prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values' mean and sd over these hyperparameters, and the probability of each."""
    weight = special.softmax([x.log_likelihood for x in found] + np.ravel(log_prior))
    n = len(found[0].mean) // 2
    means = np.array([x.mean[:n] for x in found])
    variances = np.array([np.diag(x.covariance)[:n] for x in found])
    mean = weight @ means
    return mean, np.sqrt(weight @ (variances + (means - mean) ** 2)), weight


def by_importance(
    log_likelihood: Callable[[np.ndarray], np.ndarray], start: np.ndarray, rate: float
) -> Dense:
    """The posterior of a spline on the whole numbers under any likelihood, which gives each point's
    term, from draws of a Student's t that is fitted to it."""
    n, rng = len(start), np.random.default_rng(0)
    second = np.diff(np.eye(n), 2, axis=0)
    bends = rate * (2 / 3 * np.eye(n - 2) + (np.eye(n - 2, k=1) + np.eye(n - 2, k=-1)) / 6)
    precision = second.T @ np.linalg.solve(bends, second)

    def log_density(x: np.ndarray) -> np.ndarray:
        return np.sum(log_likelihood(x) - (x @ precision) * x / 2, axis=-1)

    mean, step = start, 1e-3
    for _ in range(40):
        low, middle, high = (log_likelihood(mean + k * step) for k in (-1, 0, 1))
        covariance = np.linalg.inv(
            precision + np.diag(np.maximum(2 * middle - low - high, 1e-9) / step**2)
        )
        mean = mean + np.clip(
            covariance @ ((high - low) / (2 * step) - precision @ mean), -0.5, 0.5
        )
    for _ in range(2):
        proposal = stats.multivariate_t(
            mean, (covariance + covariance.T) / 2, df=8, allow_singular=True
        )
        drawn = proposal.rvs(4000, random_state=rng)
        with np.errstate(over="ignore"):
            log_weight = np.nan_to_num(log_density(drawn) - proposal.logpdf(drawn), nan=-np.inf)
        weight = special.softmax(log_weight)
        mean, covariance = (
            weight @ drawn,
            np.cov(drawn.T, aweights=weight, ddof=0) + 1e-3 * covariance,
        )
    evidence = special.logsumexp(log_weight) - np.linalg.slogdet(bends)[1] / 2
    return Dense(np.pad(mean, (0, n)), np.pad(covariance, (0, n)), evidence)
