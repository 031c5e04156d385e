"""Where in a period or a season each point lies."""

import numpy as np
from jax import lax

from bassjax.support.arrays import AnyArray, is_traced, masked

_FLOAT32_PHASES = 1 << 14


def turns(t: AnyArray, observed: AnyArray, length: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The first observed t, and how far round from it each point is, from 0 to 1."""
    first = masked(t, observed, np.inf).min(axis=1, keepdims=True)
    share = (t - first) / length % 1
    if share.dtype == np.float32 and is_traced(share):
        # Rounding must not split points of one phase into clusters.
        share += lax.stop_gradient((share * _FLOAT32_PHASES).round() / _FLOAT32_PHASES - share)
    return first, share - (share > 1 - 1e-9) * share
