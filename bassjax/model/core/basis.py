"""Ω: from values at knots to values at points, and back."""

import math
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg.sums import run_starts, running_sums
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import Knots

POINTS_PER_SEGMENT = 8
FEWEST_SEGMENTS = 24
MOST_SEGMENTS = 1024
_Sums = tuple[Array, list[Array]]  # a segment, and what its two knots have had from it
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def default_segments(count: Scalar | int, xp: ModuleType = jnp) -> Scalar:
    """How many stretches between knots a curve of `count` observations gets."""
    wanted = xp.clip(xp.ceil((count - 1) / POINTS_PER_SEGMENT), FEWEST_SEGMENTS, MOST_SEGMENTS)
    return xp.maximum(xp.minimum(wanted, count - 1), 1)


@lru_cache(maxsize=1024)
def knots_for(width: int) -> int:
    """Room for the default knots of any curve of up to `width` points."""
    return int(default_segments(width, np)) + 1


def _slots(index: Int[Array, "n terms *#lanes"]) -> tuple[Array, ...]:
    """Into an array of shape (knots, terms, *lanes)."""
    terms = jnp.arange(index.shape[1], dtype=index.dtype)
    if index.size == len(index) * len(terms):
        return index.reshape(index.shape[:2]), terms
    return index, terms[:, None], jnp.arange(index.shape[2], dtype=index.dtype)


@jax.custom_jvp
def _looked_up(values: Knots, index: Int[Array, "n terms *#lanes"]) -> Array:
    return _per_term(values, index)


def _per_term(values: Knots, index: Array) -> Array:
    copies = jnp.repeat(values[:, None], index.shape[1], axis=1)
    return copies.at[_slots(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)


@_looked_up.defjvp
def _looked_up_jvp(
    primals: tuple[Knots, Array], tangents: tuple[Knots, Array]
) -> tuple[Array, Array]:
    """Written so that its transpose, a gradient's Ω', is ordered too."""
    starts = run_starts(primals[1])
    at_starts = jnp.where(starts, _per_term(tangents[0], primals[1]), 0)
    return _looked_up(*primals), running_sums(at_starts, starts)


class Basis(NamedTuple):
    """Each point's value is a weighted sum of a few knots' values."""

    indices: tuple[Int[Array, "n *#lanes"], ...]
    weights: tuple[Points, ...]
    size: int
    schedule: Schedule
    places: tuple[Int[Array, " places"], ...] | None = None  # the indices, in flattened lanes
    ends: Int[Array, " places"] | None = None  # each segment's last point, likewise, or -1

    def expand(self, values: Knots) -> Points:
        """Ω values."""
        if self.schedule.ordered:
            terms = _looked_up(values, jnp.stack(self.indices, axis=1))
            return jnp.sum(terms * jnp.stack(self.weights, axis=1), axis=1)
        flat, shape = values.ravel() if self.places else values, (-1, *values.shape[1:])
        first, *rest = (
            flat.at[index.ravel()].get(**_IN_BOUNDS).reshape(shape) * weight
            for index, weight in zip(self.places or self.indices, self.weights, strict=True)
        )
        return sum(rest, first)

    def reduce(self, values: Points) -> Knots:
        """Ω' values."""
        if self.ends is not None:
            return self._reduce_by_segment(values, self.ends)
        if self.schedule.ordered:
            return self._reduce_in_order(values)
        shape = (self.size, *values.shape[1:])
        total = jnp.zeros(math.prod(shape) if self.places else shape, values.dtype)
        for index, weight in zip(self.places or self.indices, self.weights, strict=True):
            terms = (values * weight).reshape(-1, *total.shape[1:])
            total = total.at[index.ravel()].add(terms, **_IN_BOUNDS)
        return total.reshape(shape)

    def _reduce_by_segment(self, values: Points, ends: Array) -> Knots:
        """Running sums take all the lanes at once, and in a fixed order. A scatter does neither."""

        def step(before: _Sums, row: tuple[Array, ...]) -> tuple[_Sums, list[Array]]:
            (index, value, *weights), same = row, row[0] == before[0]
            pairs = zip(before[1], weights, strict=True)
            sums = [jnp.where(same, so_far, 0) + weight * value for so_far, weight in pairs]
            return (index, sums), sums

        start: _Sums = self.indices[0][0], [jnp.zeros_like(values[0]) for _ in self.weights]
        rows = self.indices[0], values, *self.weights
        shape = (self.size, *values.shape[1:])

        def at_ends(sums: Points) -> Knots:
            if self.places:
                return jnp.where(ends < 0, 0, sums.ravel()[ends]).reshape(shape)
            return jnp.where(jnp.expand_dims(ends < 0, range(1, sums.ndim)), 0, sums[ends])

        left, *right = map(at_ends, scan(step, start, rows, self.schedule)[1])
        return sum((jnp.roll(x, 1, axis=0) for x in right), left)

    def _reduce_in_order(self, values: Points) -> Knots:
        """In each term, a knot has at most two runs of points, and a + b is b + a."""
        index = jnp.stack(self.indices, axis=1)
        starts, terms = run_starts(index), jnp.stack([values * x for x in self.weights], axis=1)
        sums = running_sums(terms, starts, self.schedule)
        at_ends = jnp.where(jnp.roll(starts, -1, axis=0), index, self.size)
        slots = jnp.zeros((self.size, *sums.shape[1:]), sums.dtype).at[_slots(at_ends)]
        return jnp.sum(slots.add(sums, mode="drop", wrap_negative_indices=False), axis=1)

    def gram(self, values: Points) -> Float[Array, "3 m"]:
        """Ω' diag(values) Ω of one curve's `linear` basis, as diagonals."""
        main = self._replace(weights=tuple(w**2 for w in self.weights)).reduce(values)
        below = self._replace(indices=self.indices[:1], weights=self.weights[:1]).reduce(
            values * self.weights[1]
        )
        return jnp.stack([main, below, jnp.zeros_like(main)])


def _basis(
    indices: tuple[Array, ...], weights: tuple[Points, ...], size: int, schedule: Schedule
) -> Basis:
    """Where lanes share their indices, gathers and scatters move whole rows. Otherwise they take
    one number at a time, which is twice as quick from a flat array."""
    lanes, places = indices[0].size // len(indices[0]), None
    if lanes > 1:
        places = tuple((x * lanes + jnp.arange(lanes, dtype=x.dtype)).ravel() for x in indices)
    return Basis(indices, weights, size, schedule, places)


def linear(place: Points, segments: Scalar, size: int, schedule: Schedule = SEQUENTIAL) -> Basis:
    """Hat functions on even knots over 0 ≤ place ≤ 1, constant beyond."""
    along = jnp.clip(place, 0, 1) * segments
    left = jnp.clip(jnp.floor(along), 0, segments - 1)
    index = jnp.clip(left.astype(jnp.int32), 0, size - 2)
    indices, weights = fuse(((index, index + 1), (1 - (along - left), along - left)))
    basis = _basis(indices, weights, size, schedule)
    if not (schedule.kernel and not schedule.blocked) and not (
        basis.places and schedule.whole_loops
    ):
        return basis
    none = jnp.full(size * index.size // len(index), -1, index.dtype)
    places = basis.places[0] if basis.places else index.ravel()
    ends = none.at[places].max(jnp.arange(index.size, dtype=index.dtype), **_IN_BOUNDS)
    return basis._replace(ends=ends)


def quadratic(place: Points, segments: Scalar, size: int, schedule: Schedule = SEQUENTIAL) -> Basis:
    """Quadratic B-splines, mirrored at both ends: the slope is continuous, and 0 beyond them."""
    along = jnp.clip(place, 0, 1) * segments
    nearest = jnp.round(along)
    u = along - nearest
    mirrored = (segments - jnp.abs(segments - jnp.abs(nearest + step)) for step in (-1, 0, 1))
    indices = tuple(jnp.clip(knot.astype(jnp.int32), 0, size - 1) for knot in mirrored)
    return _basis(indices, ((0.5 - u) ** 2 / 2, 0.75 - u**2, (0.5 + u) ** 2 / 2), size, schedule)
