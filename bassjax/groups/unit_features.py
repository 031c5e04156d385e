"""Each replicate's features, and how far two groups' may differ by bias alone."""

import numpy as np
from jaxtyping import Bool

from bassjax.groups.design import Arrangement
from bassjax.groups.units import UnitCurves
from bassjax.posterior.drawn_features import EXTREMES

Columns = dict[str, np.ndarray]
ALIKE = 1.25  # the largest ratio of two groups' sds, or of their points
_BIAS_IN_SDS = 2.0


def _crossings(t: np.ndarray, above: np.ndarray) -> Columns:
    """`above` is the height over the level, or NaN outside the range."""
    before, after = above[..., :-1], above[..., 1:]
    places = np.where(before * after <= 0, t[:-1] + np.diff(t) * before / (before - after), np.nan)
    first, last = (f.reduce(places, axis=-1, initial=np.nan) for f in (np.fmin, np.fmax))
    return {"crossing_t": first, "last_crossing_t": last}


@np.errstate(all="ignore")
def unit_features(
    curves: UnitCurves,
    unit: np.ndarray,
    inside: Bool[np.ndarray, "comparisons t"],
    readable: Bool[np.ndarray, "units t"],
    crossing: tuple[float | None, bool],
) -> tuple[Columns, Columns]:
    """The features, and the extremes' sds. An extreme is placed by the unit's smooth fit, and
    measured there with the correction. `crossing` is a level, and whether that is a share of the
    range."""
    found, sds, t = {}, {}, curves.t - curves.t[0]
    value, smooth = curves.corrected[0], curves.fitted[0]
    for name, (deriv, sign) in EXTREMES.items():
        counts = inside & readable[unit] if deriv else inside
        place = np.argmax(np.where(counts, sign * curves.fitted[deriv][unit], -np.inf), axis=-1)
        unknown = np.where(counts.any(axis=-1), 0, np.nan)
        found[name] = curves.corrected[deriv][unit, place] + unknown
        found[f"{name}_t"] = t[place] + unknown
        correction = found[name] - curves.fitted[deriv][unit, place]
        sds[name] = np.hypot(curves.sd[deriv][unit, place], correction)
        if name == "max_slope":
            rise = smooth[unit, place] - smooth[unit, inside.argmax(axis=-1)]
            rate = curves.fitted[1][unit, place] + unknown
            onset = np.maximum(t[place] - rise / np.where(rate > 0, rate, np.nan), 0)
    gaps = np.diff(t) * (inside[:, 1:] & inside[:, :-1])
    found["area"] = np.sum(gaps * (value[unit][..., 1:] + value[unit][..., :-1]), axis=-1) / 2
    found["onset_t"] = onset
    if (level := crossing[0]) is not None:
        own = np.where(inside, smooth[unit], np.nan)
        low, high = (f.reduce(own, axis=-1, keepdims=True) for f in (np.fmin, np.fmax))
        found |= _crossings(t, own - (low + level * (high - low) if crossing[1] else level))
    return found, sds


def possible_bias(x: Arrangement, features: Columns, sds: Columns) -> np.ndarray:
    """Noise raises a maximum and smoothing lowers it, by up to a few of the fit's sds, and a place
    drifts by up to its own scatter. Where the groups are alike in those, the two biases cancel."""
    sides, biases = np.stack([x.filled * (1 - x.compared), x.compared])[..., 0], []

    def means(values: np.ndarray) -> np.ndarray:
        own = np.where(sides > 0, values, 0)
        return np.sum(sides * own, (1, 2), keepdims=True) / sides.sum((1, 2), keepdims=True)

    for name, values in features.items():
        if name.endswith("_t"):
            doubt = np.sqrt(means((values - means(values)) ** 2))
        else:
            doubt = _BIAS_IN_SDS * means(sds.get(name, 0 * values))
        biases.append(np.maximum(doubt.max(axis=0) - ALIKE * doubt.min(axis=0), 0)[0, 0])
    return np.stack(biases, axis=-1)
