"""One grid for curves that each have their own t."""

import numpy as np
from jaxtyping import Float, Int

_LEAST_GRID, _LARGEST_GRID = 128, 2048  # where the curves have more distinct t than that


def bins_of(t: Float[np.ndarray, " points"], longest: int) -> Int[np.ndarray, " points"]:
    """Each t's bin. Distinct t keep their own, unless there are too many for the longest curve."""
    distinct = np.unique(t)
    place, size = np.searchsorted(distinct, t), np.clip(2 * longest, _LEAST_GRID, _LARGEST_GRID)
    if len(distinct) <= size:
        return place
    # Half of the bins are even in rank and half in t, so that none is crowded and none is wide.
    share = np.arange(len(distinct)) / len(distinct) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.unique(np.floor(share * (size / 2 - 0.37)), return_inverse=True)[1][place]
