"""From an effect and its variance's parts to t statistics, pointwise and for the whole curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from bassjax.groups.maximum import Each, Null, with_other_df
from bassjax.groups.moderation import VariancePrior
from bassjax.groups.regression import Along, Effect, Parts


class Statistics(NamedTuple):
    """All but the estimate are NaN where there is no test."""

    estimate: Along
    sd: Along
    df: Along  # Welch's
    # The whole curve's test takes the parts' shares as the same at every t. Their degrees of
    # freedom still change, as where some replicates have ended.
    local_df: Along
    usual_df: Float[np.ndarray, "comparisons 1"]
    null: Null

    @np.errstate(all="ignore")
    def pointwise_p(self) -> Along:
        return 2 * special.stdtr(self.df, -np.abs(self.estimate / self.sd))

    @np.errstate(all="ignore")
    def whole_curve_p(self) -> Each:
        statistic = with_other_df(self.estimate / self.sd, self.local_df, self.usual_df)
        return self.null.tail(np.minimum(np.fmax.reduce(statistic, axis=1), 1e100))

    @np.errstate(all="ignore")
    def half_width(self, tail: float, simultaneous: bool) -> Along:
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
    )
