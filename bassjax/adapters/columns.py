"""A result as plain named arrays."""

import numpy as np

from bassjax.results.fits import PerPoint
from bassjax.results.result import Result

POINT_RESULTS = ("mean", "sd", "lower", "upper", "log_lambda", "noise_sd", "weight")
CURVE_RESULTS = ("edf", "log_evidence", "status")


def curve_results(shared: bool) -> tuple[str, ...]:
    return (*CURVE_RESULTS, "unusual", "scores") if shared else CURVE_RESULTS


def as_columns(result: Result, level: float, names: tuple[str, ...]) -> dict[str, PerPoint]:
    band = result.band(level)._asdict()
    return {name: band[name] if name in band else getattr(result, name) for name in names}


def join_curves(values: PerPoint) -> np.ndarray:
    """One curve after another."""
    return np.concatenate(values) if isinstance(values, list) else np.ravel(values)
