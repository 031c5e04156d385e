"""Sums over runs of equal indices, in an order that never changes.

A GPU's scatter adds in whatever order its threads arrive. A sampler would turn that rounding into
other draws. Here each run is summed first, so that a scatter has nothing left to reorder.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from bassjax.backend.loops.scans import plain_scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule

Rows = Float[Array, "n *#lanes"]
Marks = Bool[Array, "n *#lanes"]


def run_starts(index: Int[Array, "n *#lanes"]) -> Marks:
    return jnp.concatenate([jnp.ones_like(index[:1], bool), index[1:] != index[:-1]])


def running_sums(values: Rows, starts: Marks, schedule: Schedule = SEQUENTIAL) -> Rows:
    """Cumulative sums that begin afresh at each start."""

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1] > 0, row[0], total + row[0])
        return total, total

    def join(left: tuple[Rows, Marks], right: tuple[Rows, Marks]) -> tuple[Rows, Marks]:
        return step(left[0], right)[0], left[1] | right[1]

    if not schedule.kernel or schedule.blocked:
        return lax.associative_scan(join, (values, starts))[0]
    rows = (values, starts.astype(jnp.int32))
    return plain_scan(step, jnp.zeros_like(values[0]), rows, schedule)[1]
