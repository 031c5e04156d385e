"""A result as plain named arrays, and long columns as curves."""

import numpy as np

from bassjax.results.fits import PerPoint
from bassjax.results.result import Result

PER_POINT = ("mean", "sd", "lower", "upper", "log_lambda", "noise_sd", "weight")
PER_CURVE = ("edf", "log_evidence", "status")


def as_columns(result: Result, level: float, names: tuple[str, ...]) -> dict[str, PerPoint]:
    band = result.band(level)._asdict()
    return {name: band[name] if name in band else getattr(result, name) for name in names}


def split_curves(values: np.ndarray, lengths: np.ndarray) -> np.ndarray | list[np.ndarray]:
    """A column of one curve after another, as `fit` takes curves."""
    if len(lengths) == 0 or np.all(lengths == lengths[0]):
        return values.reshape(len(lengths), lengths[0] if len(lengths) else 0)
    return np.split(values, np.cumsum(lengths)[:-1])


def join_curves(values: PerPoint) -> np.ndarray:
    """The inverse of `split_curves`."""
    return np.concatenate(values) if isinstance(values, list) else np.ravel(values)
