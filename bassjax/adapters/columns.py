"""A result as plain named arrays, and long columns as curves."""

from typing import Any

import numpy as np

from bassjax.posterior.result import Result

PER_POINT = ("mean", "sd", "lower", "upper", "log_lambda", "noise_sd", "weight")
PER_CURVE = ("edf", "log_evidence", "status")


def as_columns(result: Result, level: float, names: tuple[str, ...]) -> dict[str, Any]:
    band = dict(zip(("lower", "upper"), result.band(level), strict=True))
    return {name: band[name] if name in band else getattr(result, name) for name in names}


def split_curves(values: np.ndarray, lengths: np.ndarray) -> Any:
    """A column of one curve after another, as `fit` takes curves."""
    if len(lengths) == 0 or np.all(lengths == lengths[0]):
        return values.reshape(len(lengths), lengths[0] if len(lengths) else 0)
    return np.split(values, np.cumsum(lengths)[:-1])


def join_curves(values: Any) -> np.ndarray:
    """The inverse of `split_curves`."""
    return np.concatenate(values) if isinstance(values, list) else np.ravel(values)
