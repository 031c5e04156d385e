"""Extremes, steepest slopes, area and crossings of a mean curve, with limits from its draws."""

import numpy as np
from jaxtyping import Bool, Float

Paths = Float[np.ndarray, "curves paths points"]  # the mean curve first, then the draws
Values = Float[np.ndarray, "curves paths"]
Mask = Bool[np.ndarray, "curves points"]
Table = dict[str, Float[np.ndarray, " curves"]]


def _at(values: np.ndarray, index: np.ndarray) -> Values:
    return np.take_along_axis(values, index[..., None], axis=-1)[..., 0]


def _summary(name: str, values: Values, tail: float, lowest: Values | None = None) -> Table:
    """The mean curve's value, and an interval that holds it."""
    estimate, below = values[:, 0], values if lowest is None else lowest
    lower = np.quantile(below[:, 1:], tail, axis=1, method="lower")
    upper = np.quantile(values[:, 1:], 1 - tail, axis=1, method="higher")
    return {
        name: estimate,
        f"{name}_lower": np.minimum(lower, estimate),
        f"{name}_upper": np.maximum(upper, estimate),
    }


def _maximum(name: str, t: Paths, paths: Paths, guess: Mask, tail: float) -> Table:
    # Rough draws overshoot the maximum of a smooth truth, so the lower limit is that of the value
    # at the mean curve's peak: the maximum is at least that.
    place = paths.argmax(axis=-1)
    place[:, 0] = np.where(guess, -np.inf, paths[:, 0]).argmax(axis=-1)
    height = _summary(name, _at(paths, place), tail, lowest=_at(paths, place[:, :1]))
    return height | _summary(f"{name}_t", _at(t, place), tail)


def _minimum(name: str, t: Paths, paths: Paths, guess: Mask, tail: float) -> Table:
    found, lower, upper = _maximum(name, t, -paths, guess, tail), f"{name}_lower", f"{name}_upper"
    return found | {name: -found[name], lower: -found[upper], upper: -found[lower]}


def _first_crossing(t: Paths, above: Paths) -> Values:
    """Infinite where a path never crosses."""
    crosses = np.sign(above[..., :-1]) * np.sign(above[..., 1:]) <= 0
    i = crosses.argmax(axis=-1)
    before, after = _at(above, i), _at(above, i + 1)
    share = np.divide(before, before - after, out=np.zeros_like(before), where=before != after)
    return np.where(crosses.any(axis=-1), _at(t, i) + share * (_at(t, i + 1) - _at(t, i)), np.inf)


def is_guess(
    sd: Float[np.ndarray, "curves points"],
    mean_at_data: Float[np.ndarray, "curves n"],
    sd_at_data: Float[np.ndarray, "curves n"],
) -> Mask:
    """Where the band is far wider than at any observation, and spans much of the curve's height."""
    height = np.fmax.reduce(mean_at_data, axis=1) - np.fmin.reduce(mean_at_data, axis=1)
    return sd > np.maximum(2 * np.fmax.reduce(sd_at_data, axis=1), height / 10)[:, None]


def features(
    grid: Float[np.ndarray, "curves points"],
    values: Paths,
    slopes: Paths,
    guess: Mask,
    crossing: Float[np.ndarray, " curves"] | None,
    tail: float,
) -> Table:
    """Estimates keep out of where the curve is a `guess`. Their limits allow for it."""
    t = grid[:, None]
    table = _maximum("max", t, values, guess, tail) | _minimum("min", t, values, guess, tail)
    table |= _maximum("max_slope", t, slopes, guess, tail) | _minimum(
        "min_slope", t, slopes, guess, tail
    )
    table |= _summary("area", np.asarray(np.trapezoid(values, t)), tail)
    if crossing is not None:
        table |= _summary("crossing_t", _first_crossing(t, values - crossing[:, None, None]), tail)
        after = np.argmax(grid >= table["crossing_t"][:, None], axis=1)
        crosses = np.isfinite(table["crossing_t"])
        table["crossing_guessed"] = 1.0 * (crosses & guess[np.arange(len(grid)), after])
    table["guessed"] = np.trapezoid(1.0 * guess, grid) / (grid[:, -1] - grid[:, 0])
    fitted = ~np.isnan(values[:, 0, 0])
    return {name: np.where(fitted & np.isfinite(x), x, np.nan) for name, x in table.items()}
