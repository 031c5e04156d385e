"""Parallel in n: what enters each block of stages, so that all blocks can be swept at once.

Given its own data and the state x at its start, a block ends at Ax + c + N(0, V). One pass over
all blocks at once finds (A, c, V) and the block's own information. A short scan over the blocks
then joins them, with the same moves as a stage makes. Determinants stay sums of non-negative terms.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bassjax.backend.loops.scans import plain_scan, scan
from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import steps
from bassjax.linalg.stages import Kicks, Stages, backward_step, cross
from bassjax.linalg.steps import Information, State

_CACHED_LENGTH = 100
Swept = TypeVar("Swept")


class Passage(NamedTuple):
    """x ↦ Ax + c + N(0, V), with `noise` holding c and V."""

    A11: Array
    A12: Array
    A21: Array
    A22: Array
    noise: State


def _through(A: Passage, x: State) -> State:
    m11, m12 = A.A11 * x.ww + A.A12 * x.ws, A.A11 * x.ws + A.A12 * x.ss
    m21, m22 = A.A21 * x.ww + A.A22 * x.ws, A.A21 * x.ws + A.A22 * x.ss
    return State(
        A.noise.w + A.A11 * x.w + A.A12 * x.s,
        A.noise.s + A.A21 * x.w + A.A22 * x.s,
        A.noise.ww + m11 * A.A11 + m12 * A.A12,
        A.noise.ws + m11 * A.A21 + m12 * A.A22,
        A.noise.ss + m21 * A.A21 + m22 * A.A22,
    )


def shifted(A: Passage, h: Array) -> Passage:
    """A move by h along a straight line, and then A."""
    return A._replace(A12=A.A12 + h * A.A11, A22=A.A22 + h * A.A21)


def after_shift(A: Passage, h: Array) -> Passage:
    """A, and then a move by h."""
    return Passage(A.A11 + h * A.A21, A.A12 + h * A.A22, A.A21, A.A22, steps.advance(A.noise, h))


def kick_passage(info: Information, gain: steps.Gain, q: Array, v: Array) -> Passage:
    """A kick given the data beyond it, from the results of `steps.kick`."""
    noise = State(v * info.z1, q * info.z2, v * gain.value, -v * (q * info.b), q * gain.slope)
    return Passage(gain.value, -v * info.b, -q * info.b, gain.slope, noise)


def _summarise(kicks: Kicks, schedule: Schedule, block: Stages) -> tuple[Information, Passage]:
    def step(
        carry: tuple[Information, Passage], stage: Stages
    ) -> tuple[tuple[Information, Passage], None]:
        info, kept = backward_step(kicks, carry[0], stage)
        v = stage.q * stage.h * stage.h * kicks.spread
        A = shifted(carry[1], stage.h * (1 - kicks.position))
        G = kick_passage(kept.at_kick, kept.gain, stage.q, v)
        joined = Passage(
            A.A11 * G.A11 + A.A12 * G.A21,
            A.A11 * G.A12 + A.A12 * G.A22,
            A.A21 * G.A11 + A.A22 * G.A21,
            A.A21 * G.A12 + A.A22 * G.A22,
            _through(A, G.noise),
        )
        return (info, shifted(joined, stage.h * kicks.position)), None

    zero = jnp.zeros_like(block.q[0])
    identity = Passage(zero + 1, zero, zero, zero + 1, State(*(zero,) * 5))
    start = (steps.no_information(zero), identity)
    return plain_scan(step, start, block, schedule, reverse=True)[0]


def _ratio(x: Array, y: Array) -> Array:
    return jnp.where(y > 0, x / jnp.where(y > 0, y, 1), 0)


def _split(info: Information) -> tuple[Array, Array]:
    """Write J as a·(1, μ)(1, μ)' + diag(0, e), and return μ and e."""
    return _ratio(info.b, info.a), jnp.where(info.a > 0, _ratio(info.D, info.a), info.d)


def add_rank_one(info: Information, p: Array, u1: Array, u2: Array) -> Information:
    mu, e = _split(info)
    return info._replace(
        a=info.a + p * u1 * u1,
        b=info.b + p * u1 * u2,
        d=info.d + p * u2 * u2,
        D=info.D + p * (info.a * (u2 - mu * u1) ** 2 + e * u1 * u1),
    )


def _join(
    beyond: Information, block: tuple[Information, Passage]
) -> tuple[Information, tuple[Information, Passage, Passage, Array]]:
    block_info, A = block
    # V is a slope kick at this distance before the block's end, and a value kick.
    reach = _ratio(A.noise.ws, A.noise.ss)
    q, v = A.noise.ss, jnp.maximum(A.noise.ww - reach * A.noise.ws, 0)
    info, gain = steps.kick(steps.shift(beyond, reach), q, v)
    zero = jnp.zeros_like(q)
    centre = State(A.noise.w - reach * A.noise.s, A.noise.s, zero, zero, zero)
    A = Passage(A.A11 - reach * A.A21, A.A12 - reach * A.A22, A.A21, A.A22, centre)

    mu, e = _split(info)
    total = add_rank_one(block_info, info.a, A.A11 + mu * A.A21, A.A12 + mu * A.A22)
    total = add_rank_one(total, e, A.A21, A.A22)
    r1 = info.z1 - info.a * centre.w - info.b * centre.s
    r2 = info.z2 - info.b * centre.w - info.d * centre.s
    total = total._replace(
        z1=block_info.z1 + A.A11 * r1 + A.A21 * r2, z2=block_info.z2 + A.A12 * r1 + A.A22 * r2
    )
    return total, (beyond, A, kick_passage(info, gain, q, v), reach)


def _pass(state: State, block: tuple[Passage, Passage, Array]) -> tuple[State, State]:
    to_kick, through_kick, reach = block
    return steps.advance(_through(through_kick, _through(to_kick, state)), reach), state


def cut(stages: Stages, lanes: int | None) -> Stages:
    """Shape (n,) to (groups, lanes, length), padded with stages that do nothing.

    Without `lanes` there is one group of √n blocks, for the fewest steps. With it, the blocks are
    short enough for a group to stay in a CPU's cache.
    """
    n = len(stages.h)
    length = max(2, math.ceil(math.sqrt(n)))
    if lanes is not None:
        length = min(length, _CACHED_LENGTH)
    count = -(-n // length)
    groups = -(-count // (lanes or count))
    shape = (groups, min(lanes or count, count), length)
    return jax.tree.map(lambda x: jnp.pad(x, (0, math.prod(shape) - n)).reshape(shape), stages)


def over_blocks(
    run: Callable[..., Swept], blocks: Stages, *per_block: Information | State
) -> Swept:
    """Call `run` on each group, with its blocks in the last axis. Its results come back flat:
    one value per point, or one per block."""

    def one_group(group: tuple[Stages, tuple[Information | State, ...]]) -> Swept:
        return jax.tree.map(jnp.transpose, run(jax.tree.map(jnp.transpose, group[0]), *group[1]))

    grouped = jax.tree.map(lambda x: x.reshape(blocks.h.shape[:2]), per_block)
    return jax.tree.map(jnp.ravel, lax.map(one_group, (blocks, grouped)))


def boundaries(
    blocks: Stages, kicks: Kicks, schedule: Schedule
) -> tuple[Information, Information, State]:
    """The information at the first point, the information that enters each block from its right,
    and the posterior state at each block's first point."""
    summaries = over_blocks(partial(_summarise, kicks, schedule), blocks)
    start = steps.no_information(blocks.q[0, 0, 0])
    across = schedule._replace(unroll=1)
    first, joined = scan(_join, start, summaries, across, reverse=True)
    _, states = scan(_pass, steps.to_state(first), joined[1:], across)
    return first, joined[0], states


def entering_from_left(blocks: Stages, kicks: Kicks, schedule: Schedule) -> Information:
    """What earlier stages say about each block's first point, with the slope's sign reversed."""

    def before(x: Array) -> Array:
        return jnp.pad(x.ravel()[:-1], (1, 0)).reshape(x.shape)

    mirror = blocks._replace(h=before(blocks.h), q=before(blocks.q))
    _, entering, _ = boundaries(jax.tree.map(jnp.flip, mirror), kicks.mirrored(), schedule)
    first_gaps = jax.tree.map(lambda x: x[..., 0].ravel(), mirror)
    return cross(kicks.mirrored(), jax.tree.map(jnp.flip, entering), first_gaps).at_point
