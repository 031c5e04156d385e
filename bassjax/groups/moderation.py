"""Variances that borrow from the other comparisons, as in limma (Smyth, 2004).

At each t the true variances are taken to be scaled inverse χ², whose scale and degrees of freedom
come from the mean and the variance of the log estimates.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bassjax.groups.regression import COMPARED, CONTROL, PAIRED, Effect, Parts

FEWEST = 10  # comparisons, and variances at a t
_HALF_DF = np.geomspace(50, 0.05, 200)  # the prior's, from the most that is believed


class VariancePrior(NamedTuple):
    """For a unit's variance."""

    variance: Parts
    df: Parts  # 0 where nothing is borrowed


def no_prior(effect: Effect) -> VariancePrior:
    nothing = np.zeros((3, 1, effect.estimate.shape[1]))
    return VariancePrior(nothing, nothing)


def _log_bias(df: np.ndarray) -> np.ndarray:
    """The mean of log(χ²/df)."""
    return special.digamma(df / 2) - np.log(df / 2)


def _trigamma(x: np.ndarray) -> np.ndarray:
    """To 1e-4, from two steps of its recurrence. SciPy's is far slower."""
    return 1 / x**2 + 1 / (x + 1) ** 2 + (1 + (1 / 2 + 1 / (6 * (x + 2))) / (x + 2)) / (x + 2)


def _fit_prior(
    variance: np.ndarray, df: np.ndarray, weight: np.ndarray
) -> Float[np.ndarray, "2 1 t"]:
    usable = variance > 0
    weight = weight * usable

    def mean(x: np.ndarray) -> np.ndarray:
        return np.sum(weight * x, axis=(0, 1), where=usable) / count

    count, logs = weight.sum(axis=(0, 1)), np.log(variance) - _log_bias(df)
    if not (enough := count >= FEWEST - 0.01).any():
        return np.zeros((2, 1, len(count)))
    spread = mean((logs - mean(logs)) ** 2) * count / (count - 1)
    excess = spread - mean(_trigamma(df / 2))
    # An excess that is low at one t is more likely luck than fact. The scale has an error too.
    excess = np.maximum(excess, max(excess[enough].mean(), 0)) + spread / count
    prior_df = 2 * np.interp(excess, _trigamma(_HALF_DF), _HALF_DF)
    return np.where(enough, [np.exp(mean(logs) + _log_bias(prior_df)), prior_df], 0)[:, None]


@np.errstate(all="ignore")
def prior_of(effect: Effect, pairs: Int[np.ndarray, "comparisons 2"]) -> VariancePrior:
    """The controls, the other groups and the differences within pairs each get their own. Where
    there are too few of the first or the second, those take the prior of both together."""
    if len(pairs) < FEWEST:
        return no_prior(effect)
    variance = effect.variance / effect.size
    once = (
        1 / np.bincount(pairs.ravel())[pairs.T, None]
    )  # a control counts once, however often used
    weight = np.concatenate([once, once.max(axis=0, keepdims=True)])
    control, compared, paired, unpaired = (
        _fit_prior(variance[parts], effect.own_df[parts], weight[parts])
        for parts in ([CONTROL], [COMPARED], [PAIRED], [CONTROL, COMPARED])
    )
    control, compared = (np.where(x[1] > 0, x, unpaired) for x in (control, compared))
    return VariancePrior(*np.stack([control, compared, paired], axis=1))
