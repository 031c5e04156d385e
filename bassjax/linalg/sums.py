"""Sums and maxima along the points, in the forms that XLA runs fastest."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import Schedule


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
