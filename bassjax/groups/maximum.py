"""The largest of a curve's t statistics, where there is no difference.

T = Z/√V, where V is a sum of scaled χ² parts with a mean of 1. With M(s) = E exp(-sV/2),

    P(|T| > u) = (2/π) ∫ M(u²/sin²θ) dθ, over a quarter turn (Craig, 1991).

Along t, |T| passes u if it starts above it or crosses it. By Rice's formula the expected number of
crossings is (L/π) M(u²) √(1 + u²κ). L is the length of the path of the normalised residuals, and κ
allows for the changes of V: with one part it is 1/df, and the formula is exact (Worsley, 1994).
On a coarse grid, Bonferroni's bound may be lower.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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
