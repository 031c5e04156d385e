"""Loops along the points, in the forms that XLA runs fastest."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bassjax.linalg.fusing import together

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")

# Before 0.11, XLA compiles a CPU loop as one kernel only if a step touches under 1 kB. Otherwise
# each step costs microseconds.
SLOW_CPU_LOOPS = jax.__version_info__ < (0, 11)


def _fused(step: Callable[[Carry, X], tuple[Carry, Y]], carry: Carry, x: X) -> tuple[Carry, Y]:
    return together(step(carry, x), apart=(carry, x))


def scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[Carry, Y]:
    """On older JAX, a lone curve's carry is stacked into one array, to keep a step under 1 kB."""
    leaves, structure = jax.tree.flatten(start)
    if not SLOW_CPU_LOOPS or not leaves or any(leaf.ndim for leaf in leaves):
        return lax.scan(partial(_fused, step), start, inputs, reverse=reverse, unroll=unroll)

    def stacked_step(carry: jax.Array, x: X) -> tuple[jax.Array, Y]:
        unpacked, output = step(jax.tree.unflatten(structure, list(carry)), x)
        return jnp.stack(jax.tree.leaves(unpacked)), output

    carry, outputs = lax.scan(
        stacked_step, jnp.stack(leaves), inputs, reverse=reverse, unroll=unroll
    )
    return jax.tree.unflatten(structure, list(carry)), outputs


def total(x: jax.Array | np.ndarray) -> jax.Array:
    """The sum along the first axis. As a product, a CPU takes it faster than as a reduction."""
    return jnp.tensordot(jnp.ones(len(x), x.dtype), x, 1, precision=lax.Precision.HIGHEST)


def totals(*terms: jax.Array) -> jax.Array:
    """Each term's `total`, stacked. They take one kernel to compute, and one to add up."""
    return total(jnp.stack(jnp.broadcast_arrays(*terms), axis=1))
