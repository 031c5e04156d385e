"""Loops along the points, in the forms that XLA runs fastest."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bassjax.backend.jax_version import SLOW_CPU_LOOPS, SPREADS_LOOPS
from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.lane_scan import lane_scan
from bassjax.backend.loops.schedule import Schedule

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")


def _fused(step: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, x: X) -> tuple[Carry, Y]:
    return fuse(step(carry, x), apart=(carry, x))


def _is_one_operation(schedule: Schedule) -> bool:
    """Whether a loop becomes a `lane_scan`, which has no rules for sharded types."""
    on_cpu = SPREADS_LOOPS and not (schedule.ordered or schedule.in_numpy)
    return schedule.kernel or (on_cpu and jax.sharding.get_abstract_mesh().empty)


def plain_scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    schedule: Schedule,
    reverse: bool = False,
) -> tuple[Carry, Y]:
    """A scan of a step that treats each lane by itself, and closes over no array."""
    if _is_one_operation(schedule):
        return lane_scan(step, start, inputs, reverse, schedule.kernel)
    return lax.scan(step, start, inputs, reverse=reverse, unroll=schedule.unroll)


def scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    schedule: Schedule,
    reverse: bool = False,
) -> tuple[Carry, Y]:
    """`plain_scan`, with a CPU's step fused. On older JAX, a lone curve's carry is stacked into one
    array instead, to keep a step under 1 kB."""
    if _is_one_operation(schedule) or schedule.in_numpy:
        return plain_scan(step, start, inputs, schedule, reverse)
    leaves, structure = jax.tree.flatten(start)
    if not SLOW_CPU_LOOPS or not leaves or any(leaf.ndim for leaf in leaves):
        return plain_scan(partial(_fused, step), start, inputs, schedule, reverse)

    def stacked_step(carry: jax.Array, x: X) -> tuple[jax.Array, Y]:
        unpacked, output = step(jax.tree.unflatten(structure, list(carry)), x)
        return jnp.stack(jax.tree.leaves(unpacked)), output

    carry, outputs = plain_scan(stacked_step, jnp.stack(leaves), inputs, schedule, reverse)
    return jax.tree.unflatten(structure, list(carry)), outputs


def for_each(
    function: Callable[[X], Y], inputs: X, schedule: Schedule, most: int | None = None
) -> Y:
    """`lax.map`. A CPU takes the rows in turn, for its cache. An accelerator pays for every launch,
    so it takes them as further lanes, and at `most` so many at once."""
    count = len(jax.tree.leaves(inputs)[0])
    if not schedule.counts_launches or most == 1:
        return lax.map(function, inputs)
    if (turns := -(-count // (most or count))) == 1:
        return jax.vmap(function)(inputs)
    # The last row fills up the last turn, since a remainder would be compiled apart.
    rows = np.minimum(np.arange(turns * -(-count // turns)), count - 1).reshape(turns, -1)
    found = lax.map(jax.vmap(function), jax.tree.map(lambda x: x[rows], inputs))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)


def in_stretches(
    run: Callable[[Carry, X], tuple[Carry, Y]], start: Carry, inputs: X, longest: int
) -> tuple[Carry, Y]:
    """A scan, from a function that scans a stretch of the inputs."""
    n = len(jax.tree.leaves(inputs)[0])
    count = (n - 1) // longest
    head = n - count * longest
    carry, first = run(start, jax.tree.map(lambda x: x[:head], inputs))
    if not count:
        return carry, first
    stretches = jax.tree.map(lambda x: x[head:].reshape(count, longest, *x.shape[1:]), inputs)
    carry, rest = lax.scan(run, carry, stretches)
    return carry, jax.tree.map(
        lambda x, y: jnp.concatenate([x, lax.collapse(y, 0, 2)]), first, rest
    )


@jax.custom_batching.custom_vmap
def in_any_curve(condition: jax.Array) -> jax.Array:
    """Whether it holds for any curve under `vmap`, so that a `cond` on it still skips a branch."""
    return jnp.any(condition)


@in_any_curve.def_vmap
def _in_any_mapped(size: int, mapped: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_curve(condition), False


@jax.custom_batching.custom_vmap
def median_of_curves(value: jax.Array) -> jax.Array:
    """The median over the curves under `vmap`, so that a loop of that length needs no masks."""
    return value


@median_of_curves.def_vmap
def _median_of_lanes(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return median_of_curves(jnp.nanmedian(value, axis=0) if batched[0] else value), False
