"""The posterior as a Markov chain from left to right: the state (w, s) at each point, given that
at the one before. Many draws can then share one backward sweep, and cost a few products each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg import steps
from bassjax.linalg.blocks import Passage, after_shift, kick_passage, shifted
from bassjax.linalg.stages import Kicks, Stages
from bassjax.linalg.steps import State
from bassjax.linalg.sweeps import Points, as_stages, backward


class Transitions(NamedTuple):
    """x ↦ Ax + (w, s) + N(0, LL'), into each point. Into the first, A is 0."""

    A11: Points
    A12: Points
    A21: Points
    A22: Points
    w: Points
    s: Points
    L11: Points
    L21: Points
    L22: Points


def transitions(stages: Stages, kicks: Kicks, schedule: Schedule = SEQUENTIAL) -> Transitions:
    stages, nothing = as_stages(*stages)
    first, _, kept, _ = backward(stages, kicks, schedule, nothing)
    h, q = stages.h, stages.q
    through = kick_passage(kept.at_kick, kept.gain, q, q * h * h * kicks.spread)
    across = after_shift(shifted(through, h * kicks.position), h * (1 - kicks.position))
    zero = jnp.zeros_like(first.z1)
    into = jax.tree.map(
        lambda start, x: jnp.concatenate(
            [(start + zero)[None], jnp.broadcast_to(x[:-1], (len(x) - 1, *zero.shape))]
        ),
        Passage(zero, zero, zero, zero, steps.to_state(first)),
        across,
    )
    noise = into.noise
    root = jnp.sqrt(jnp.maximum(noise.ww, 0))
    below = noise.ws / jnp.where(root > 0, root, 1)
    rest = jnp.sqrt(jnp.maximum(noise.ss - below**2, 0))
    return Transitions._make([*into[:4], noise.w, noise.s, root, below, rest])


def slope_covariance(chain: Transitions, state: State, ahead: Array) -> Points:
    """Of each point's slope with the slope `ahead` points later.

    Products of 1, 2, 4, ... transitions cover any distance. Dividing running products instead
    would fail, since they decay to 0.
    """

    def double(
        carry: tuple[tuple[Array, ...], Array, Array, Array], reach: Array
    ) -> tuple[tuple[tuple[Array, ...], Array, Array, Array], None]:
        (a, b, c, d), place, w, s = carry
        e, f, g, k = (jnp.take_along_axis(x, place, 0, mode="clip") for x in (a, b, c, d))
        goes = ahead & reach > 0
        moved = jnp.where(goes, e * w + f * s, w), jnp.where(goes, g * w + k * s, s)
        e, f, g, k = (jnp.roll(x, -reach, 0) for x in (a, b, c, d))
        doubled = e * a + f * c, e * b + f * d, g * a + k * c, g * b + k * d
        return (doubled, place + goes * reach, *moved), None

    n = len(ahead)
    following = lax.broadcasted_iota(ahead.dtype, state.ss.shape, 0) + 1
    reaches = 1 << jnp.arange(n.bit_length(), dtype=ahead.dtype)
    return lax.scan(double, (tuple(chain[:4]), following, state.ws, state.ss), reaches)[0][3]
