"""From an effect and its variance's parts to t statistics, pointwise and for the whole curve.

Where there is no difference, T = Z/√V, where V is a sum of scaled χ² parts with a mean of 1.
With M(s) = E exp(-sV/2),

    P(|T| > u) = (2/π) ∫ M(u²/sin²θ) dθ, over a quarter turn (Craig, 1991).

Along t, |T| passes u if it starts above it or crosses it. By Rice's formula the expected number of
crossings is (L/π) M(u²) √(1 + u²κ). L is the length of the path of the normalised residuals, and κ
allows for the changes of V: with one part it is 1/df, and the formula is exact (Worsley, 1994).
On a coarse grid, Bonferroni's bound may be lower.

Variances borrow from the other comparisons, as in limma (Smyth, 2004). At each t the true ones are
taken to be scaled inverse χ², with a scale and degrees of freedom from the log estimates' moments.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from bassjax.groups.regression import COMPARED, CONTROL, PAIRED, AtEachT, Effect, Parts

Each = Float[np.ndarray, " comparisons"]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_SINES = np.sin(np.pi / 4 * (1 + _NODES))
_LOG_LIMITS = np.log([0.01, 1e9])


class Null(NamedTuple):
    share: Float[np.ndarray, "guesses parts comparisons"]  # of V. The least favourable guess counts
    df: Float[np.ndarray, "parts comparisons"]
    length: Each
    points: Each

    def tail(self, u: Each) -> Each:
        """The chance that |T| passes u anywhere."""
        used = np.any(self.share > 0, axis=(0, 2))
        share, df = self.share[:, used], self.df[used]
        growth = share / df * u**2

        def transform(times: float) -> np.ndarray:
            return np.exp(-np.sum(df / 2 * np.log1p(growth * times), axis=1))

        single = sum(w / 2 * transform(s**-2) for s, w in zip(_SINES, _WEIGHTS, strict=True))
        tilted = share / (1 + growth)  # each part's mean, given that T is at u
        speed = np.sqrt(1 + np.sum(growth * tilted, axis=1) / tilted.sum(axis=1))
        rice = single + self.length / np.pi * transform(1) * speed
        return np.minimum(np.minimum(rice, self.points * single).max(axis=0), 1)

    def critical(self, chance: float) -> Each:
        """The u that has this tail, by bisection."""
        low, high = (np.full(len(self.length), x) for x in _LOG_LIMITS)
        for _ in range(24):
            middle = (low + high) / 2
            above = self.tail(np.exp(middle)) > chance
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return np.exp(high)


def with_other_df(statistic: np.ndarray, df: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The |t| that is about as rare with `other` degrees of freedom (Wallace, 1959)."""
    df, other = np.maximum(df, 1), np.maximum(other, 1)
    return np.sqrt(other * np.expm1(np.log1p(statistic**2 / df) * (df - 0.5) / (other - 0.5)))


FEWEST = 10  # comparisons, and variances at a t
_HALF_DF = np.geomspace(50, 0.05, 200)  # the prior's, from the most that is believed


class VariancePrior(NamedTuple):
    """The scaled inverse χ² prior of a unit's variance."""

    variance: Parts
    df: Parts  # 0 where nothing is borrowed


def no_prior(effect: Effect) -> VariancePrior:
    nothing = np.zeros((3, 1, effect.estimate.shape[1]))
    return VariancePrior(nothing, nothing)


def _log_bias(df: np.ndarray) -> np.ndarray:
    """The mean of log(χ²/df)."""
    return special.digamma(df / 2) - np.log(df / 2)


def _trigamma(x: np.ndarray) -> np.ndarray:
    """It is right to 1e-4, from two steps of the recurrence. SciPy's is far slower."""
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


def borrows(pairs: np.ndarray) -> bool:
    return len(pairs) >= FEWEST


@np.errstate(all="ignore")
def prior_of(effect: Effect, pairs: Int[np.ndarray, "comparisons 2"]) -> VariancePrior:
    """The controls, the other groups and the differences within pairs each get their own. Where
    there are too few of the first or the second, those take the prior of both together."""
    if not borrows(pairs):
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


class Statistics(NamedTuple):
    """All but the estimate are NaN where there is no test."""

    estimate: AtEachT
    sd: AtEachT
    df: AtEachT  # Welch's
    # The whole curve's test takes the parts' shares as the same at every t. Their degrees of
    # freedom still change, as where some replicates have ended.
    local_df: AtEachT
    usual_df: Float[np.ndarray, "comparisons 1"]
    null: Null
    cautious_df: AtEachT  # under the least favourable guess at the parts' shares

    @np.errstate(all="ignore")
    def pointwise_p(self) -> AtEachT:
        return 2 * special.stdtr(self.df, -np.abs(self.estimate / self.sd))

    @np.errstate(all="ignore")
    def half_width(self, tail: float, simultaneous: bool) -> AtEachT:
        pointwise = -special.stdtrit(self.df, tail)
        if not simultaneous:
            return pointwise * self.sd
        critical = with_other_df(
            self.null.critical(2 * tail)[:, None], self.usual_df, self.local_df
        )
        return critical * self.sd


def _satterthwaite(share: np.ndarray, df: np.ndarray) -> np.ndarray:
    return 1 / np.sum(share**2 / df, axis=0, where=share > 0)


@np.errstate(all="ignore")
def statistics_of(effect: Effect, prior: VariancePrior) -> Statistics:
    tested = effect.variance.sum(axis=0) > 0
    points, own = tested.sum(axis=1), effect.df / (effect.df + prior.df)
    variance = own * effect.variance + (1 - own) * prior.variance * effect.size
    total = np.where(tested, variance.sum(axis=0), np.nan)

    def with_prior(share: Parts, from_data: Parts) -> Parts:
        """What was borrowed is one further part."""
        return np.concatenate([from_data, np.sum(share - from_data, axis=0, keepdims=True)])

    def along_t(x: np.ndarray) -> np.ndarray:
        return np.sum(x, axis=-1, where=tested, keepdims=True) / points[:, None]

    borrowed = (1 - own) * effect.size
    prior_df = np.sum(borrowed * prior.df, axis=0) / borrowed.sum(axis=0)
    df = np.concatenate([effect.df, np.where(prior_df > 0, prior_df, 1)[None]])
    welch = _satterthwaite(with_prior(variance / total, own * effect.variance / total), df)
    # A small group whose spread is low by luck would hide how little is known of it. So there are
    # further guesses at the shares: with more for a part of few df, and with equal spreads.
    doubted = along_t(variance * (1 + 2 / (effect.df + prior.df)))
    guesses = (x / x.sum(axis=0) for x in (variance, doubted, effect.size))
    shares = np.stack([along_t(with_prior(x + 0 * own, own * x)) for x in guesses])
    usual = along_t(df)
    length = np.sum(effect.arc[:, 1:], axis=1, where=tested[:, 1:] & tested[:, :-1])
    length += np.pi / 2 * (np.sum(np.diff(tested, prepend=False) & tested, axis=1) - 1)
    return Statistics(
        effect.estimate,
        np.sqrt(total),
        np.where(tested, welch, np.nan),
        _satterthwaite(shares[0], df),
        _satterthwaite(shares[0], usual),
        Null(shares[..., 0], usual[..., 0], length, points),
        np.min([_satterthwaite(x, df) for x in shares], axis=0),
    )
