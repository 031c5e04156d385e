"""Sums, maxima and products along the points, in the forms that XLA runs fastest."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bassjax.backend.loops.scans import plain_scan, scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule


def running_total(x: Array, schedule: Schedule) -> Array:
    """`cumsum`, which costs a CPU many additions a point."""
    if schedule.blocked or not schedule.whole_loops:
        return jnp.cumsum(x, dtype=x.dtype)
    return lax.scan(lambda so_far, term: (so_far + term,) * 2, jnp.zeros_like(x[0]), x)[1]


def total(x: Array | np.ndarray) -> Array:
    """The sum along the first axis. As a product, a CPU takes it faster than as a reduction."""
    return jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision=lax.Precision.HIGHEST)


def totals(*terms: Array) -> Array:
    """Each term's `total`, stacked. They take one kernel to compute, and one to add up."""
    return total(jnp.stack(jnp.broadcast_arrays(*terms), axis=1))


def _folded(
    join: Callable[[Array, Array], Array],
    terms: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    schedule: Schedule,
) -> list[Array]:
    def step(so_far: list[Array], row: Sequence[Array]) -> tuple[list[Array], None]:
        return list(map(join, so_far, terms(*row))), None

    zeros = [jnp.zeros_like(x) for x in terms(*(x[0] for x in arrays))]
    return scan(step, zeros, arrays, schedule)[0]


def totals_of(terms: Callable[..., Sequence[Array]], *arrays: Array, schedule: Schedule) -> Array:
    """The `totals` of an elementwise function's results. For a chunk of curves, a CPU adds them up
    as it goes, and never stores them."""
    if not (schedule.whole_loops and arrays[0].ndim > 1):
        return totals(*terms(*arrays))
    return jnp.stack(jnp.broadcast_arrays(*_folded(jnp.add, terms, arrays, schedule)))


def largest(x: Array, schedule: Schedule) -> Array:
    """Along the first axis, and at least 0. XLA's own reduction is slow for a chunk on a CPU."""
    if not (schedule.whole_loops and x.ndim > 1):
        return jnp.max(x, axis=0, initial=0)
    return _folded(jnp.maximum, lambda row: [row], [x], schedule)[0]


Rows = Float[Array, "n *#lanes"]
Marks = Bool[Array, "n *#lanes"]


def run_starts(index: Int[Array, "n *#lanes"]) -> Marks:
    return jnp.concatenate([jnp.ones_like(index[:1], bool), index[1:] != index[:-1]])


def running_sums(values: Rows, starts: Marks, schedule: Schedule = SEQUENTIAL) -> Rows:
    """Cumulative sums that begin afresh at each start.

    A GPU's scatter adds in whatever order its threads arrive, and a sampler would turn that
    rounding into other draws. If each run is summed first, a scatter has nothing left to reorder.
    """

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1] > 0, row[0], total + row[0])
        return total, total

    def join(left: tuple[Rows, Marks], right: tuple[Rows, Marks]) -> tuple[Rows, Marks]:
        return step(left[0], right)[0], left[1] | right[1]

    if not schedule.kernel or schedule.blocked:
        return lax.associative_scan(join, (values, starts))[0]
    rows = (values, starts.astype(jnp.int32))
    return plain_scan(step, jnp.zeros_like(values[0]), rows, schedule)[1]


class Product(NamedTuple):
    """mantissa × 2^exponent, which needs one logarithm in all. One at each point is a sixth of a
    sweep. The exponent is a float, so that it can share a carry's array."""

    mantissa: Array
    exponent: Array

    def times(self, factor: Array) -> "Product":
        """The factor must be positive."""
        value, number = self.mantissa * factor, jnp.finfo(factor.dtype)
        bias = number.maxexp - 1
        biased = lax.bitcast_convert_type(value, jnp.dtype(f"int{number.bits}")) >> number.nmant
        scale = lax.bitcast_convert_type((2 * bias - biased) << number.nmant, value.dtype)
        # Through 32 bits, since vector units before AVX-512 cannot convert 64.
        return Product(value * scale, self.exponent + (biased.astype(jnp.int32) - bias))

    def log(self) -> Array:
        return jnp.log(self.mantissa) + math.log(2) * self.exponent


def empty_product(like: Array) -> Product:
    return Product(jnp.ones_like(like), jnp.zeros_like(like))
