"""Many p-values as one, and as false discovery rates."""

import numpy as np
from jaxtyping import Float


def cauchy_combination(
    p: Float[np.ndarray, "rows tests"], weights: np.ndarray | float = 1.0
) -> Float[np.ndarray, " rows"]:
    """Combine p-values so that small ones are valid however the tests depend (Liu and Xie, 2020). A
    NaN is left out. A p near 1 counts as 0.99, or it would cancel the others' evidence."""
    weights = np.where(np.isnan(p), 0, weights)
    with np.errstate(all="ignore"):
        terms = weights / np.tan(np.pi * np.clip(p, 1e-300, 0.99))
        return np.arctan2(1, np.nansum(terms, axis=1) / weights.sum(axis=1)) / np.pi


def combined_p(p: Float[np.ndarray, "rows tests"], weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The last step of a test. Cauchy's rule is exact in the far tail, but near 0.05 it can be too
    low by some 15%, which this makes up for."""
    return np.minimum(1.15 * cauchy_combination(p, weights), 1)


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, over the p-values that are not NaN."""
    from scipy.stats import false_discovery_control  # which is slow to import

    q, known = p.copy(), ~np.isnan(p)
    q[known] = false_discovery_control(p[known]) if known.any() else ()
    return q
