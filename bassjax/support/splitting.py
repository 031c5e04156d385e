"""One column that holds curve after curve, and the curves themselves."""

import numpy as np


def split_curves(values: np.ndarray, lengths: np.ndarray) -> np.ndarray | list[np.ndarray]:
    """As `fit` takes curves: a list only if their lengths differ."""
    if len(lengths) == 0 or np.all(lengths == lengths[0]):
        return values.reshape(len(lengths), lengths[0] if len(lengths) else 0)
    return np.split(values, np.cumsum(lengths)[:-1])
