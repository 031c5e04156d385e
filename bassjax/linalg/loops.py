"""Loops along the points, in the forms that XLA runs fastest."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from bassjax.linalg.fusing import together
from bassjax.linalg.lane_scan import lane_scan
from bassjax.linalg.schedule import Schedule
from bassjax.support.jax_version import SLOW_CPU_LOOPS

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")


def _fused(step: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, x: X) -> tuple[Carry, Y]:
    return together(step(carry, x), apart=(carry, x))


def plain_scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    schedule: Schedule,
    reverse: bool = False,
) -> tuple[Carry, Y]:
    """For a step that treats each lane by itself, and closes over no array."""
    if schedule.kernel == "off":
        return lax.scan(step, start, inputs, reverse=reverse, unroll=schedule.unroll)
    return lane_scan(step, start, inputs, reverse, schedule.kernel == "interpreted")


def scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    schedule: Schedule,
    reverse: bool = False,
) -> tuple[Carry, Y]:
    """`plain_scan`, with a CPU's step fused. On older JAX, a lone curve's carry is stacked into one
    array instead, to keep a step under 1 kB."""
    if schedule.kernel != "off" or schedule.in_numpy:
        return plain_scan(step, start, inputs, schedule, reverse)
    leaves, structure = jax.tree.flatten(start)
    if not SLOW_CPU_LOOPS or not leaves or any(leaf.ndim for leaf in leaves):
        return plain_scan(partial(_fused, step), start, inputs, schedule, reverse)

    def stacked_step(carry: jax.Array, x: X) -> tuple[jax.Array, Y]:
        unpacked, output = step(jax.tree.unflatten(structure, list(carry)), x)
        return jnp.stack(jax.tree.leaves(unpacked)), output

    carry, outputs = plain_scan(stacked_step, jnp.stack(leaves), inputs, schedule, reverse)
    return jax.tree.unflatten(structure, list(carry)), outputs


def for_each(function: Callable[[X], Y], inputs: X, schedule: Schedule) -> Y:
    """In turn on a CPU, for its cache. An accelerator takes them as further lanes, since it pays
    for every launch."""
    return lax.map(function, inputs) if schedule.lanes else jax.vmap(function)(inputs)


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
    """Under `vmap` too it is one answer for all, so that a `cond` on it still skips a branch."""
    return jnp.any(condition)


@in_any_curve.def_vmap
def _in_any_mapped(size: int, mapped: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_curve(condition), False
