"""Curves that each have their own t: groups of similar length, and one grid for all."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
from jaxtyping import Float, Int

from bassjax.support.arrays import AnyArray, namespace, pad_last

CurveList = Sequence[Sequence[float]]  # or arrays, or columns
_SMALLEST_WIDTH = 32


def bucket(length: int) -> int:
    """The power of two that holds so many points."""
    return max(_SMALLEST_WIDTH, 1 << max(length - 1, 0).bit_length())


def is_ragged(values: object) -> TypeGuard[CurveList]:
    """Whether this is a sequence of curves that no rectangular array can hold."""
    if getattr(getattr(values, "dtype", None), "kind", "") == "O" and isinstance(values, Iterable):
        values = list(values) if getattr(values, "ndim", 1) == 1 else None
    if not isinstance(values, list | tuple):
        return False
    if not values or not all(
        hasattr(row, "__len__") and not isinstance(row, str) for row in values
    ):
        return False
    return all(getattr(row, "ndim", 1) == 1 for row in values) and len(set(map(len, values))) > 1


@dataclass(frozen=True, eq=False)
class Ragged:
    members: tuple[np.ndarray, ...]  # for each group, the numbers of its curves
    lengths: np.ndarray

    @classmethod
    def by_length(cls, lengths: Sequence[int]) -> "Ragged":
        """The longest come first, so that the others can use their compiled code."""
        widths = np.array([bucket(length) for length in lengths])
        return cls(
            tuple(np.flatnonzero(widths == w) for w in np.unique(widths)[::-1]), np.array(lengths)
        )

    def pad(self, curves: Sequence[AnyArray]) -> list[AnyArray]:
        """One NaN-padded array for each group."""
        xp, groups = namespace(list(curves)), []
        for members in self.members:
            width = bucket(max(len(curves[i]) for i in members))
            groups.append(xp.stack([pad_last(curves[i], width) for i in members]))
        return groups

    def to_array(self, groups: Sequence[AnyArray]) -> AnyArray:
        """Values of one shape per curve, in the caller's order."""
        return namespace(list(groups)).concatenate(groups)[np.argsort(np.concatenate(self.members))]

    def to_list(self, groups: Sequence[AnyArray]) -> list[AnyArray]:
        rows = {
            i: row
            for members, group in zip(self.members, groups, strict=True)
            for i, row in zip(members.tolist(), group, strict=True)
        }
        return [rows[i][..., :length] for i, length in enumerate(self.lengths)]

    def select(self, chosen: np.ndarray) -> tuple["Ragged", dict[int, np.ndarray]]:
        """The layout of the chosen curves, and for each group that has some, their rows in it."""
        rows, members = {}, []
        for group, numbers in enumerate(self.members):
            places = np.flatnonzero(np.isin(chosen, numbers))
            if len(places) or (group == 0 and not len(chosen)):
                rows[group] = np.searchsorted(numbers, chosen[places])
                members.append(places)
        return Ragged(tuple(members), self.lengths[chosen]), rows


_LEAST_GRID, LARGEST_GRID = 128, 2048  # where the curves have more distinct t than that


_ROUNDING = 3e-7  # of the range


def bins_of(t: Float[np.ndarray, " points"], longest: int) -> Int[np.ndarray, " points"]:
    """Each t's bin. Distinct t keep their own, unless there are too many for the longest curve."""
    distinct = np.unique(t)
    # Times that differ only by rounding, even in float32, are the same time.
    gaps = np.diff(distinct, prepend=-np.inf)
    distinct = distinct[gaps > _ROUNDING * np.ptp(distinct)] if len(t) else distinct
    place = np.searchsorted(distinct, t, "right") - 1
    size = np.clip(2 * longest, _LEAST_GRID, LARGEST_GRID)
    if len(distinct) <= size:
        return place
    # Half of the bins are even in rank and half in t, so that none is crowded and none is wide.
    share = np.arange(len(distinct)) / len(distinct) + (distinct - distinct[0]) / np.ptp(distinct)
    return np.unique(np.floor(share * (size / 2 - 0.37)), return_inverse=True)[1][place]
