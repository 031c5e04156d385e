"""The curves that a population is learnt from: a bounded sample, on one grid."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from bassjax.data.ragged import bins_of
from bassjax.data.standardise import Rows, classify
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.declared import INPUTS
from bassjax.support.arrays import pad_last, some_curves

FEWEST_CURVES = 8
_MOST_CURVES, _MOST_POINTS = 1024, 1 << 18
_WILD = 100  # times as far from the batch's median as nine in ten curves ever are
_CURVES_AT_ONCE = 4096
Table = Float[np.ndarray, "curves grid"]


class NothingToShare(Exception):
    """The curves are too few or too sparse to learn from. The text says why."""


class Binned(NamedTuple):
    t: Float[np.ndarray, " grid"]
    y: Table  # the weighted mean in each bin, and 0 in an empty one
    weight: Table
    n: Table  # observations
    scatter: Table  # their weighted sum of squares about that mean

    def of(self, curves: np.ndarray) -> "Binned":
        return Binned(self.t, *(x[curves] for x in self[1:]))


def _observations(rows: Rows, spec: Spec) -> Rows:
    """The rows with NaN for each y that is no observation, or whose curve has a status."""
    rows = jax.tree.map(lambda x: np.asarray(x, float), rows)
    with np.errstate(all="ignore"):
        observed, _, status = classify(rows, spec)
    return rows._replace(y=np.where(observed & (status == 0), rows.y, np.nan))


def sort_keys(rows: Rows, spec: Spec) -> Float[np.ndarray, " curves"]:
    """About each curve's mean, or NaN for a curve that cannot be fitted. The weights only break
    ties, in a way that depends on no unit and on no order."""
    keys = [np.zeros(0)]
    for start in range(0, len(rows.y) if rows.y.size else 0, _CURVES_AT_ONCE):
        t, y, *_ = _observations(some_curves(rows, slice(start, start + _CURVES_AT_ONCE)), spec)
        t = np.where(np.isnan(y), np.nan, t)
        with np.errstate(all="ignore"):
            t -= np.fmin.reduce(t, axis=1, keepdims=True)
            along = np.nan_to_num(t / np.fmax.reduce(t, axis=1, keepdims=True))
            weight = ~np.isnan(y) * (10 + np.sin(97 * along))
            keys.append(np.nansum(weight * y, axis=1) / weight.sum(axis=1))
    return np.concatenate(keys) if rows.y.size else np.full(len(rows.y), np.nan)


def evenly(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    taken = min(count, most)
    return ((np.arange(taken) + 0.5) * count / max(taken, 1)).astype(int)


def choose(keys: np.ndarray, longest: int) -> Int[np.ndarray, " chosen"]:
    """A systematic sample of the sound curves, in the order of their keys."""
    order = np.argsort(keys, kind="stable")[: np.count_nonzero(~np.isnan(keys))]
    most = np.clip(_MOST_POINTS // max(longest, 1), _MOST_CURVES // 8, _MOST_CURVES)
    return order[evenly(len(order), int(most))]


def gathered(parts: list[tuple[Rows, np.ndarray]], chosen: np.ndarray) -> Rows:
    """The chosen curves, in that order, from groups of curves and their numbers."""
    picked = [(some_curves(rows, np.isin(x, chosen)), x[np.isin(x, chosen)]) for rows, x in parts]
    width = max(rows.y.shape[1] for rows, _ in picked)
    numbers = np.concatenate([x for _, x in picked])
    order = np.argsort(numbers)[np.searchsorted(np.sort(numbers), chosen)]
    return jax.tree.map(
        lambda *arrays: np.concatenate([pad_last(x, width) for x in arrays])[order],
        *(rows for rows, _ in picked),
    )


def _common_range(first: np.ndarray, last: np.ndarray) -> tuple[float, float]:
    """What three curves or more reach, and a little beyond."""
    spread = first < last
    if spread.sum() < FEWEST_CURVES:
        raise NothingToShare(
            f"it takes {FEWEST_CURVES} curves of two points or more, and there are {spread.sum()}"
        )
    overlaps = (first[spread, None] < last[spread]) & (first[spread] < last[spread, None])
    if np.median(overlaps.sum(axis=1)) < FEWEST_CURVES / 2:
        raise NothingToShare(
            "the curves have no t in common. If they should, count t from each one's start"
        )
    low, high = np.sort(first)[2], np.sort(last)[-3]
    return low - (high - low) / 7.3, high + (high - low) / 7.3


def on_grid(rows: Rows, spec: Spec) -> Binned:
    t, y, given = map(np.asarray, _observations(rows, spec)[:3])
    with np.errstate(all="ignore"):
        weight = (
            np.ones_like(y) if rows.weights is None else given ** INPUTS[spec.weights_name].power
        )
        y = y / weight if model_of(spec).likelihood.per_unit_size else y
    if len(y) >= FEWEST_CURVES:
        reach = np.fmax.reduce(np.abs(y - np.nanmedian(y)), axis=1)
        tame = reach <= (_WILD * np.quantile(reach, 0.9, method="lower") or np.inf)
        t, y, weight = t[tame], y[tame], weight[tame]
    t = np.where(np.isnan(y), np.nan, t)
    low, high = _common_range(*(x.reduce(t, axis=1, initial=np.nan) for x in (np.fmin, np.fmax)))
    seen = (t >= low) & (t <= high)
    t, y, weight, seen = (x[seen.any(axis=1)] for x in (t, y, weight, seen))
    place = bins_of(t[seen], seen.sum(axis=1).max())
    count, size, curve = len(y), place.max() + 1, np.nonzero(seen)[0]
    if size < 4:
        raise NothingToShare(f"it takes 4 different t in all, and there are {size}")

    def summed(values: np.ndarray) -> Table:
        return np.bincount(curve * size + place, values, count * size).reshape(count, size)

    y, weight, total = y[seen], weight[seen], summed(weight[seen])
    mean = summed(weight * y) / np.where(total > 0, total, 1)
    grid = low + np.bincount(place, t[seen] - low) / np.bincount(place)
    scatter = summed(weight * (y - mean[curve, place]) ** 2)
    return Binned(grid, mean, total, summed(np.ones_like(y)), scatter)
