"""Ω: from values at knots to values at points, and back."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from bassjax.linalg.fusing import together
from bassjax.model.curve import Points, Scalar
from bassjax.model.field import Knots

POINTS_PER_SEGMENT = 8
FEWEST_SEGMENTS = 24
MOST_SEGMENTS = 1024


def default_segments(count: Scalar | int, xp: ModuleType = jnp) -> Scalar:
    """How many stretches between knots a curve of `count` observations gets."""
    wanted = xp.clip(xp.ceil((count - 1) / POINTS_PER_SEGMENT), FEWEST_SEGMENTS, MOST_SEGMENTS)
    return xp.maximum(xp.minimum(wanted, count - 1), 1)


def knots_for(width: int) -> int:
    """Room for the default knots of any curve of up to `width` points."""
    return int(default_segments(width, np)) + 1


def _at(index: Int[Array, "n *#lanes"]) -> Array | tuple[Array, Array]:
    """Where lanes share their indices, gathers and scatters move whole rows."""
    if index.size == len(index):
        return index.ravel()
    return index, jnp.arange(index.shape[1], dtype=index.dtype)


class Basis(NamedTuple):
    """Each point's value is a weighted sum of a few knots' values."""

    indices: tuple[Int[Array, "n *#lanes"], ...]
    weights: tuple[Points, ...]
    size: int

    def expand(self, values: Knots) -> Points:
        """Ω values."""
        first, *rest = (
            values.at[_at(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)
            * weight
            for index, weight in zip(self.indices, self.weights, strict=True)
        )
        return sum(rest, first)

    def reduce(self, values: Points) -> Knots:
        """Ω' values."""
        total = jnp.zeros((self.size, *values.shape[1:]), values.dtype)
        for index, weight in zip(self.indices, self.weights, strict=True):
            total = total.at[_at(index)].add(
                values * weight, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return total

    def gram(self, values: Points) -> Float[Array, "3 m"]:
        """Ω' diag(values) Ω of a `linear` basis, as diagonals."""
        main = self._replace(weights=tuple(w**2 for w in self.weights)).reduce(values)
        below = Basis(self.indices[:1], self.weights[:1], self.size).reduce(
            values * self.weights[1]
        )
        return jnp.stack([main, below, jnp.zeros_like(main)])


def linear(place: Points, segments: Scalar, size: int) -> Basis:
    """Hat functions on even knots over 0 ≤ place ≤ 1, constant beyond."""
    along = jnp.clip(place, 0, 1) * segments
    left = jnp.clip(jnp.floor(along), 0, segments - 1)
    index = jnp.clip(left.astype(jnp.int32), 0, size - 2)
    return Basis(*together(((index, index + 1), (1 - (along - left), along - left))), size)


def quadratic(place: Points, segments: Scalar, size: int) -> Basis:
    """Quadratic B-splines, mirrored at both ends: the slope is continuous, and 0 beyond them."""
    along = jnp.clip(place, 0, 1) * segments
    nearest = jnp.round(along)
    u = along - nearest
    mirrored = (segments - jnp.abs(segments - jnp.abs(nearest + step)) for step in (-1, 0, 1))
    indices = tuple(jnp.clip(knot.astype(jnp.int32), 0, size - 1) for knot in mirrored)
    return Basis(indices, ((0.5 - u) ** 2 / 2, 0.75 - u**2, (0.5 + u) ** 2 / 2), size)
