"""Each unit's observations on one grid. Unlike its fit, they have no bias that depends on when or
how precisely it was observed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from bassjax.data.standardise import is_observation
from bassjax.groups.design import GroupDesign
from bassjax.groups.units import at_observations, observations_of
from bassjax.model.assembly import model_of
from bassjax.model.likelihoods.interface import Logit
from bassjax.results.fits import Fits, Group
from bassjax.results.prediction import predict
from bassjax.results.scales import link_for, on_y_scale

Rows = Float[np.ndarray, "units t"]
_FULL_ENOUGH = 0.25  # of the times, that an average curve must have for them to be one grid
_MOST_BINS, _BINS_FOR_MANY = 256, 64
_OUTLYING = 0.4  # Under this robust weight, a point is drawn towards its fit.


class Observed(NamedTuple):
    t: Float[np.ndarray, " t"]
    value: Rows  # on y's scale, and 0 where it is not `seen`
    seen: Rows  # 1 or 0
    inverse_size: Rows | None  # of counts: a value's variance, over that of a count of size 1
    are_shares: bool
    on_one_grid: bool


def _mostly_in_common(place: np.ndarray, group: np.ndarray, pairs: np.ndarray) -> bool:
    """Whether in most pairs, half of the sparser group's times are the other's too."""
    has = np.zeros((max(group.max(), pairs.max()) + 1, place.max() + 1), bool)
    has[group, place] = True
    return bool(
        np.mean(2 * has[pairs].all(axis=1).sum(axis=1) >= has.sum(axis=1)[pairs].min(axis=1)) >= 0.5
    )


def _bins(t: np.ndarray, curve: np.ndarray, design: GroupDesign) -> tuple[np.ndarray, np.ndarray]:
    """The bins' times, and each observation's bin. Most are wide enough to hold both groups."""
    (distinct, place), counts = np.unique(t, return_inverse=True), np.bincount(curve)
    group = design.group_of_unit[design.unit_of_curve[curve]]
    few = len(distinct) <= min(counts.mean() / _FULL_ENOUGH, _MOST_BINS)
    if few and _mostly_in_common(place, group, design.pairs):
        return distinct, place
    size = max(counts.max(), min(np.median(np.bincount(group)) // 4, _BINS_FOR_MANY))
    size = min(size, max(len(distinct) // 2, 1))
    in_order, each = np.sort(t), len(t) / min(size, _MOST_BINS)
    middles = np.unique(in_order[np.arange(each / 2, len(t), each).astype(int)])
    return middles, np.searchsorted((middles[1:] + middles[:-1]) / 2, t)


@np.errstate(all="ignore")
def observed_units(fits: Fits, design: GroupDesign, t_range: tuple[float, float]) -> Observed:
    """`fits` holds the design's curves alone, with t in plain numbers."""
    spec, unit = fits.context.spec, design.unit_of_curve

    def residual(group: Group) -> object:
        rows, fitted, _ = on_y_scale(group, spec)
        weight = 1 if fitted.points.weight is None else fitted.points.weight
        return (rows.y - fitted.points.mean) * np.minimum(weight / _OUTLYING, 1)

    def size(group: Group) -> object:
        given = group.rows.weights
        return np.where(is_observation(group.rows), 1 if given is None else given, 1)

    curve, t = observations_of(fits)
    fitted = at_observations(fits, lambda x: on_y_scale(x, spec).fitted.points.mean)
    residuals, sizes = at_observations(fits, residual), at_observations(fits, size)
    inside = (t >= t_range[0]) & (t <= t_range[1])
    inside |= ~inside.any()
    curve, t, fitted, residuals, sizes = (x[inside] for x in (curve, t, fitted, residuals, sizes))
    times, place = _bins(t, curve, design)
    if not (on_one_grid := bool(np.all(times[place] == t))):
        # Its own fit carries each observation to the middle of its bin.
        fitted = np.asarray(predict(fits, times, 0).mean, float)[curve, place]

    def summed(values: np.ndarray | None) -> Rows:
        length = len(design.group_of_unit) * len(times)
        return np.bincount(unit[curve] * len(times) + place, values, length).reshape(-1, len(times))

    count = np.maximum(seen := summed(None), 1)
    of_counts = summed(1 / sizes) / count**2 if model_of(spec).likelihood.per_unit_size else None
    value, are_shares = summed(fitted + residuals) / count, isinstance(link_for(spec), Logit)
    return Observed(times, value, np.minimum(seen, 1.0), of_counts, are_shares, on_one_grid)
