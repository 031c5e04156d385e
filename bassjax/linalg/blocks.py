"""Parallel in n: what enters each block of cells, so that all blocks can be swept at once.

Given its own data and the state x at its start, a block ends at Ax + c + N(0, V). One pass over
all blocks at once finds (A, c, V) and the block's own information. A short scan over the blocks
then joins them, with the same moves as a cell makes. Determinants stay sums of non-negative terms.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bassjax.linalg import steps
from bassjax.linalg.cells import Cells, Kicks, backward_step, cross
from bassjax.linalg.steps import Information, State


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


def _shifted(A: Passage, h: Array) -> Passage:
    return A._replace(A12=A.A12 + h * A.A11, A22=A.A22 + h * A.A21)


def _kick_passage(info: Information, gain: steps.Gain, q: Array, v: Array) -> Passage:
    """A kick given the data beyond it, from the results of `steps.kick`."""
    noise = State(v * info.z1, q * info.z2, v * gain.level, -v * (q * info.b), q * gain.slope)
    return Passage(gain.level, -v * info.b, -q * info.b, gain.slope, noise)


def _summarise(kicks: Kicks, unroll: int, block: Cells) -> tuple[Information, Passage]:
    def step(
        carry: tuple[Information, Passage], cell: Cells
    ) -> tuple[tuple[Information, Passage], None]:
        info, kept = backward_step(kicks, carry[0], cell)
        v = cell.q * cell.h * cell.h * kicks.spread
        A = _shifted(carry[1], cell.h * (1 - kicks.position))
        G = _kick_passage(kept.at_kick, kept.gain, cell.q, v)
        joined = Passage(
            A.A11 * G.A11 + A.A12 * G.A21,
            A.A11 * G.A12 + A.A12 * G.A22,
            A.A21 * G.A11 + A.A22 * G.A21,
            A.A21 * G.A12 + A.A22 * G.A22,
            _through(A, G.noise),
        )
        return (info, _shifted(joined, cell.h * kicks.position)), None

    zero = jnp.zeros_like(block.q[0])
    identity = Passage(zero + 1, zero, zero, zero + 1, State(*(zero,) * 5))
    start = (steps.no_information(zero), identity)
    return lax.scan(step, start, block, reverse=True, unroll=unroll)[0]


def _ratio(x: Array, y: Array) -> Array:
    return jnp.where(y > 0, x / jnp.where(y > 0, y, 1), 0)


def _split(info: Information) -> tuple[Array, Array]:
    """Write J as a·(1, μ)(1, μ)' + diag(0, e), and return μ and e."""
    return _ratio(info.b, info.a), jnp.where(info.a > 0, _ratio(info.D, info.a), info.d)


def _add_rank_one(info: Information, p: Array, u1: Array, u2: Array) -> Information:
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
    own, A = block
    # V is a slope kick at this distance before the block's end, and a level kick.
    reach = _ratio(A.noise.ws, A.noise.ss)
    q, v = A.noise.ss, jnp.maximum(A.noise.ww - reach * A.noise.ws, 0)
    info, gain = steps.kick(steps.shift(beyond, reach), q, v)
    zero = jnp.zeros_like(q)
    centre = State(A.noise.w - reach * A.noise.s, A.noise.s, zero, zero, zero)
    A = Passage(A.A11 - reach * A.A21, A.A12 - reach * A.A22, A.A21, A.A22, centre)

    mu, e = _split(info)
    total = _add_rank_one(own, info.a, A.A11 + mu * A.A21, A.A12 + mu * A.A22)
    total = _add_rank_one(total, e, A.A21, A.A22)
    r1 = info.z1 - info.a * centre.w - info.b * centre.s
    r2 = info.z2 - info.b * centre.w - info.d * centre.s
    total = total._replace(z1=own.z1 + A.A11 * r1 + A.A21 * r2, z2=own.z2 + A.A12 * r1 + A.A22 * r2)
    return total, (beyond, A, _kick_passage(info, gain, q, v), reach)


def _pass(state: State, block: tuple[Passage, Passage, Array]) -> tuple[State, State]:
    to_kick, through_kick, reach = block
    return steps.advance(_through(through_kick, _through(to_kick, state)), reach), state


def cut(cells: Cells) -> Cells:
    """Shape (n,) to (length, blocks), both about √n, padded with cells that do nothing."""
    n = len(cells.h)
    length = math.ceil(math.sqrt(n))
    return jax.tree.map(lambda x: jnp.pad(x, (0, -n % length)).reshape(-1, length).T, cells)


def entering_from_left(blocks: Cells, kicks: Kicks, unroll: int) -> Information:
    """What all earlier cells say about each block's first node, with the slope's sign reversed."""

    def before(x: Array) -> Array:
        return jnp.concatenate([jnp.pad(x[-1:, :-1], ((0, 0), (1, 0))), x[:-1]])

    shifted = blocks._replace(h=before(blocks.h), q=before(blocks.q))
    _, entering, _ = boundaries(jax.tree.map(jnp.flip, shifted), kicks.mirrored(), unroll)
    first_gaps = jax.tree.map(lambda x: x[0], shifted)
    return cross(kicks.mirrored(), jax.tree.map(jnp.flip, entering), first_gaps).at_node


def boundaries(blocks: Cells, kicks: Kicks, unroll: int) -> tuple[Information, Information, State]:
    """For cells shaped (length, blocks): the information at the first node, the information that
    enters each block from its right, and the posterior state at each block's first node."""
    summaries = jax.vmap(partial(_summarise, kicks, unroll), in_axes=1)(blocks)
    start = steps.no_information(blocks.q[0, 0])
    first, (entering, *passages) = lax.scan(_join, start, summaries, reverse=True)
    _, states = lax.scan(_pass, steps.to_state(first), tuple(passages))
    return first, entering, states
