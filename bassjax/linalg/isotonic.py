"""Isotonic regression along the first axis, for any number of lanes.

Pooling adjacent violators needs a stack, which lanes cannot share. But they may be pooled in any
order, and one sweep pools all that lie ahead of a block. So sweeps go back and forth.
"""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import Schedule

Values = Float[Array, "n *#lanes"]
_Four = tuple[Array, Array, Array, Array]
_SWEEPS = 10  # an even number. It suffices for 5,000 points of white noise, the hardest case


def running_max(x: Values, schedule: Schedule) -> Values:
    """`cummax`, which costs a CPU many comparisons a point."""
    return scan(lambda most, value: (jnp.maximum(most, value),) * 2, x[0], x, schedule)[1]


def running_min_from_right(x: Values, schedule: Schedule) -> Values:
    return -running_max(-x[::-1], schedule)[::-1]


def _pool(carry: _Four, point: tuple[Array, ...]) -> tuple[_Four, tuple[Array, ...]]:
    """The sweep before went the other way, so a block's mean is known at its first point."""
    (value, mass, mean, ended), (earlier_mean, ends, weight) = carry, point
    value = jnp.where(ended > 0, earlier_mean, value)
    starts = (weight > 0) & ((value > mean) | (mass == 0))
    mass = jnp.where(starts, 0, mass) + weight
    mean = jnp.where(starts, value, mean + (value - mean) * weight / jnp.where(mass > 0, mass, 1))
    return (value, mass, mean, ends), (value, mean, starts.astype(mean.dtype))


def isotonic(y: Values, weight: Values, schedule: Schedule) -> Values:
    """The rising sequence that is nearest to y, wherever the weight is not 0. If the sweeps do not
    suffice, a few small falls remain."""
    y, weight = jnp.broadcast_arrays(jnp.where(weight > 0, y, 0), weight)
    zero = jnp.zeros_like(y[0])

    def sweep(state: _Four, _: None) -> tuple[_Four, None]:
        value, mean, starts = scan(_pool, (zero, zero, zero, zero + 1), state[1:], schedule)[1]
        # Mirrored in both axes, a rising sequence still rises.
        return (-value[::-1], -mean[::-1], starts[::-1], state[3][::-1]), None

    return lax.scan(sweep, (y, y, jnp.ones_like(y), weight), length=_SWEEPS)[0][0]
