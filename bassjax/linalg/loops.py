"""`lax.scan`, with a remedy for the CPU loops of older JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

# Before 0.11, XLA compiles a CPU loop as one kernel only if a step touches under 1 kB. Otherwise
# each step costs microseconds.
SLOW_CPU_LOOPS = jax.__version_info__ < (0, 11)


def scan(step: Callable[[Any, Any], Any], start: Any, inputs: Any, **options: Any) -> Any:
    """On older JAX, a lone curve's carry is stacked into one array, to keep a step under 1 kB."""
    leaves, structure = jax.tree.flatten(start)
    if not SLOW_CPU_LOOPS or not leaves or any(leaf.ndim for leaf in leaves):
        return lax.scan(step, start, inputs, **options)

    def stacked_step(carry: jax.Array, x: Any) -> tuple[jax.Array, Any]:
        unpacked, output = step(jax.tree.unflatten(structure, list(carry)), x)
        return jnp.stack(jax.tree.leaves(unpacked)), output

    carry, outputs = lax.scan(stacked_step, jnp.stack(leaves), inputs, **options)
    return jax.tree.unflatten(structure, list(carry)), outputs
