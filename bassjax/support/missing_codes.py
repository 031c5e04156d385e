"""Numbers that stand for a missing value, such as -99.99."""

import numpy as np

_NINES = [10.0**k - last for k in range(2, 10) for last in (1, 0.1, 0.01, 0.001)] + [9.99, 9.999]
_CODES = np.sort([*_NINES, 32767, 32768, 65535, 2**31 - 1, 2**31])
_FILL_VALUES_FROM = 9e19  # netCDF's and float32's largest, among others


def is_usual_code(values: np.ndarray) -> np.ndarray:
    size = np.abs(values, dtype=float)
    nearest = _CODES.take(np.searchsorted(_CODES, size * (1 - 1e-7)), mode="clip")
    return (np.abs(size / nearest - 1) < 1e-7) | (size > _FILL_VALUES_FROM)


def stands_alone(code: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Whether each row of y has its code, and that lies far from all the rest."""
    is_code = y == code[:, None]
    distance = np.where(is_code, np.nan, np.abs(y - code[:, None], dtype=float))
    nearest, farthest = np.fmin.reduce(distance, axis=1), np.fmax.reduce(distance, axis=1)
    # Fill values are so large that they are told by their ratio to the rest.
    times = np.where(np.abs(code) > _FILL_VALUES_FROM, 1e6, 1)
    return (nearest > times * (farthest - nearest)) & is_code.any(axis=1)


def codes_by_curve(curve: np.ndarray, y: np.ndarray) -> dict[str, int]:
    """Among points that are sorted by curve, each code with a curve that has it."""
    starts, found = np.flatnonzero(np.diff(curve, prepend=-1)), dict[str, int]()
    stops = np.append(starts[1:], len(curve))
    for extreme in (np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)):
        for k in np.flatnonzero(is_usual_code(extreme) & np.isfinite(extreme))[:100]:
            own = y[None, starts[k] : stops[k]]
            if own.size > 4 and stands_alone(extreme[[k]], own).item():
                found.setdefault(str(extreme[k]).removesuffix(".0"), curve[starts[k]])
    return found
