"""The subtraction-free sweeps: the posterior of a smoothing spline in O(n).

The model is y_i ~ N(w_i, 1/p_i), with a flat prior on the first level and slope, and a kick of
variance q_i to the slope after node i. Assembling P + Q and factorising it would lose P to
rounding; these sweeps never subtract in the factorisation and never divide by a gap.
Every function takes one curve: use `jax.vmap` for more, fastest with curves in the last axis.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.linalg import blocks, steps
from bassjax.linalg.cells import CUBIC, Cells, Kept, Kicks, Local, backward_step, forward_step
from bassjax.linalg.steps import Information, State

Nodes = Float[Array, " n"]


class Schedule(NamedTuple):
    """How the sweeps are laid out. It changes the speed, and the answer only by rounding.

    With `blocked`, a pair of sweeps takes about 5√n sequential steps instead of 2n, for about
    twice the arithmetic. `unroll` is passed to `lax.scan`.
    """

    blocked: bool = False
    unroll: int = 1


SEQUENTIAL = Schedule()


class Smoothed(NamedTuple):
    """The result of `smooth`. The log likelihood is -(log_det + misfit)/2 up to a constant,
    and its gradient in log q is (roughness - dof)/2."""

    mean: Nodes
    variance: Nodes  # loses digits once qh²p nears 1/eps; that of `marginals` does not
    roughness: Nodes
    dof: Nodes
    log_det: Float[Array, ""]  # log|P + Q| - log|Q|₊, up to a term in the gaps alone
    misfit: Float[Array, ""]  # the penalised residual sum of squares


class Marginals(NamedTuple):
    """The result of `marginals`: each node's posterior, with and without its own observation."""

    state: State
    left_out: State
    pull: Nodes  # the mean's second derivative is this times q/h
    misfit: Float[Array, ""]


def _backward(
    cells: Cells, kicks: Kicks, unroll: int, start: Information
) -> tuple[Information, Kept]:
    return lax.scan(partial(backward_step, kicks), start, cells, reverse=True, unroll=unroll)


def _forward(cells: Cells, ahead: Information, kicks: Kicks, unroll: int, start: State) -> Local:
    return lax.scan(partial(forward_step, kicks), start, (cells, ahead), unroll=unroll)[1]


def _sweep(cells: Cells, kicks: Kicks, schedule: Schedule) -> tuple[Information, Kept, Local]:
    """Both sweeps. Callers that read nothing of the forward one do not pay for it."""
    unroll = schedule.unroll
    if not schedule.blocked:
        first, kept = _backward(cells, kicks, unroll, steps.no_information(cells.q[0]))
        return first, kept, _forward(cells, kept.at_kick, kicks, unroll, steps.to_state(first))

    n = cells.h.shape[0]
    length = math.ceil(math.sqrt(n))
    cut = jax.tree.map(lambda x: jnp.pad(x, (0, -n % length)).reshape(-1, length).T, cells)
    first, entering, states = blocks.boundaries(cut, kicks, unroll)

    def one_block(block: Cells, beyond: Information, start: State) -> tuple[Kept, Local]:
        _, kept = _backward(block, kicks, unroll, beyond)
        return kept, _forward(block, kept.at_kick, kicks, unroll, start)

    swept = jax.vmap(one_block, in_axes=(1, 0, 0))(cut, entering, states)
    kept, local = jax.tree.map(lambda x: x.reshape(-1)[:n], swept)
    return first, kept, local


def _as_cells(h: Nodes, q: Nodes, p: Nodes, y: Nodes) -> Cells:
    shapes = [jnp.shape(x) for x in (h, q, p, y)]
    if len(set(shapes)) > 1 or len(shapes[0]) != 1:
        raise ValueError(
            f"h, q, p and y need one shape (n,), but have {shapes}. End h with a 0 for the last "
            "node, and use jax.vmap for a batch."
        )
    dtype = jnp.result_type(h, q, p, y, float)
    return Cells(*(jnp.asarray(x, dtype) for x in (h, q, p, y)))


def smooth(
    h: Nodes, q: Nodes, p: Nodes, y: Nodes, kicks: Kicks = CUBIC, schedule: Schedule = SEQUENTIAL
) -> Smoothed:
    """The posterior mean, the likelihood and its gradient, from one pair of sweeps.

    `h` is the gap after each node (0 after the last), `q` the variance of the slope's change in
    that gap, and `p` the precision of `y`, which must be finite even where `p` is 0. With
    `q = h / lam`, the mean is the cubic smoothing spline with penalty `lam`.

    >>> h = jnp.array([1.0, 1.0, 0.0])
    >>> smooth(h, 0 * h, jnp.ones(3), jnp.array([0.0, 3.0, 0.0])).mean.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    cells = _as_cells(h, q, p, y)
    first, kept, local = _sweep(cells, kicks, schedule)
    mean = local.state.w
    return Smoothed(
        mean=mean,
        variance=local.state.ww,
        roughness=local.roughness,
        dof=local.dof,
        log_det=jnp.log(first.D) - jnp.sum(jnp.log(kept.gain.g)),
        # The backward sweep's form of this sum cancels; the forward one does not.
        misfit=jnp.sum(cells.p * (cells.y - mean) ** 2 + local.roughness),
    )


def marginals(
    h: Nodes, q: Nodes, p: Nodes, y: Nodes, kicks: Kicks = CUBIC, schedule: Schedule = SEQUENTIAL
) -> Marginals:
    """Each node's level and slope, from the information on its right and that on its left.

    It costs about twice what `smooth` does. In return the variances are ratios of sums of
    non-negative terms, and leaving an observation out needs no subtraction.
    """
    cells = _as_cells(h, q, p, y)

    def before(x: Nodes) -> Nodes:
        return jnp.pad(x[:-1], (1, 0))[::-1]

    mirror = Cells(before(cells.h), before(cells.q), cells.p[::-1], cells.y[::-1])
    right = _sweep(cells, kicks, schedule)[1].at_node
    left = jax.tree.map(jnp.flip, _sweep(mirror, kicks.mirrored(), schedule)[1].at_node)
    others = Information(
        right.a + left.a,
        right.b - left.b,
        right.d + left.d,
        right.D + left.D + right.a * left.d + left.a * right.d + 2 * right.b * left.b,
        right.z1 + left.z1,
        right.z2 - left.z2,
    )
    state = steps.to_state(steps.observe(others, cells.p, cells.p * cells.y))
    shear = right.z1 - right.a * state.w - right.b * state.s
    pull = right.z2 - right.b * state.w - right.d * state.s
    lever = cells.h * shear
    roughness = cells.q * ((pull - kicks.position * lever) ** 2 + kicks.spread * lever**2)
    misfit = jnp.sum(cells.p * (cells.y - state.w) ** 2 + roughness)
    return Marginals(state, steps.to_state(others), pull, misfit)


class Draw(NamedTuple):
    """The result of `draw`."""

    level: Nodes
    slope: Nodes
    roughness: Nodes  # each cell's squared kicks over their variances


def draw(
    h: Nodes, q: Nodes, p: Nodes, y: Nodes, normals: Float[Array, "n+1 2"], kicks: Kicks = CUBIC
) -> Draw:
    """One exact joint draw from the posterior, as a linear map of standard `normals`.

    Under `jax.vmap` over `normals` alone, all draws share one backward sweep.
    """
    cells = _as_cells(h, q, p, y)
    first, kept = _backward(cells, kicks, 1, steps.no_information(cells.q[0]))
    centre = steps.to_state(first)
    slope_noise = jnp.sqrt(centre.ss) * normals[0, 1]
    level_noise = (normals[0, 0] * jnp.sqrt(first.a) - first.b * slope_noise) / first.a

    def step(
        state: tuple[Array, Array], inputs: tuple[Cells, Kept, Array]
    ) -> tuple[tuple[Array, Array], Draw]:
        (w, s), (cell, (info, _, gain), normal) = state, inputs
        w = w + cell.h * kicks.position * s
        # The kicks in units of their prior sds, so that a gap of 0 needs no division.
        slope_sd = _root(cell.q)
        level_sd = slope_sd * cell.h * math.sqrt(kicks.spread)
        noise = jnp.sqrt(gain.slope) * normal[1]
        u2 = slope_sd * (info.z2 - info.b * w - info.d * s) + noise
        u1 = level_sd * (info.z1 - info.a * w - info.b * (s + slope_sd * noise / gain.slope))
        u1 = u1 + jnp.sqrt(gain.g / gain.slope) * normal[0]
        s = s + slope_sd * u2
        w = w + level_sd * u1 + cell.h * (1 - kicks.position) * s
        return (w, s), Draw(*state, u2**2 + u1**2 if kicks.spread else u2**2)

    start = (centre.w + level_noise, centre.s + slope_noise)
    return lax.scan(step, start, (cells, kept, normals[1:]))[1]


def _root(x: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)
