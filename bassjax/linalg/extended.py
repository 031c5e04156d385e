"""The cubic sweeps, with what `sweeps.py` leaves out to be fast.

A gap may hold a jump, the noise may be correlated, and several columns of y share one
factorisation. The backward sweep makes the posterior a Markov chain, and the forward sweep carries
means, covariances or draws along it.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import correlated_noise, steps
from bassjax.linalg.blocks import kick_passage
from bassjax.linalg.correlated_noise import CorrelatedNoise, Row
from bassjax.linalg.stages import CUBIC
from bassjax.linalg.steps import Gain, Information
from bassjax.linalg.sums import Product, empty_product

Entry: TypeAlias = Array | int
Vector: TypeAlias = tuple[Array, ...]
Matrix: TypeAlias = Sequence[Sequence[Entry]]


def dot(xs: Sequence[Entry], ys: Sequence[Entry]) -> Array:
    def plain(x: Entry, value: int) -> bool:
        return isinstance(x, int) and x == value

    terms = [
        y if plain(x, 1) else x if plain(y, 1) else x * y
        for x, y in zip(xs, ys, strict=True)
        if not (plain(x, 0) or plain(y, 0))
    ]
    return jnp.asarray(sum(terms[1:], terms[0]) if terms else 0)


def times(A: Matrix, x: Sequence[Entry]) -> Vector:
    return tuple(dot(row, x) for row in A)


def sandwich(A: Matrix, C: Matrix) -> tuple[Vector, ...]:
    """ACA', for a symmetric C."""
    size, halves = range(len(A)), [times(C, row) for row in A]
    upper = {(i, j): dot(A[i], halves[j]) for i in size for j in size if i <= j}
    return tuple(tuple(upper[min(i, j), max(i, j)] for j in size) for i in size)


def plus(A: Matrix, B: Matrix, factor: Entry = 1) -> tuple[Vector, ...]:
    """A + factor B."""
    return tuple(
        tuple(dot((1, factor), pair) for pair in zip(a, b, strict=True))
        for a, b in zip(A, B, strict=True)
    )


def outer(x: Vector, y: Vector) -> tuple[Vector, ...]:
    return tuple(tuple(a * b for b in y) for a in x)


def root(C: Sequence[Vector]) -> Matrix:
    """A lower triangular L with LL' = C, where C may be singular."""
    L: list[list[Entry]] = [[0] * len(C) for _ in C]
    for j in range(len(C)):
        pivot = C[j][j] - dot(L[j], L[j])
        diagonal = jnp.sqrt(jnp.where(pivot > 0, pivot, 1))
        for i in reversed(range(j, len(C))):
            L[i][j] = jnp.where(pivot > 0, (C[i][j] - dot(L[i], L[j])) / diagonal, 0)
    return L


Shared = Float[Array, "n 1 *#lanes"]
Columns = Float[Array, "n columns *#lanes"]
_CERTAIN = 1e20  # a precision


class System(NamedTuple):
    h: Shared
    q: Shared
    p: Shared
    y: Columns
    jump: Shared | None = None  # a further variance of the value's kick
    correlated: CorrelatedNoise | None = None

    @property
    def bend(self) -> Shared:
        """The part of the value's kick that comes with the slope's."""
        return self.q * self.h * self.h * CUBIC.spread

    @property
    def variances(self) -> Vector:
        """The variance of each state's kick."""
        value = self.bend if self.jump is None else self.bend + self.jump
        return (
            (value, self.q) if self.correlated is None else (value, self.q, self.correlated.fresh)
        )


class _Kept(NamedTuple):
    info: Information
    gain: Gain
    rows: tuple[Row, Row] | None  # after the kick, and before it


class _Gaussian(NamedTuple):
    mean: Vector
    covariance: tuple[Vector, ...]


class Means(NamedTuple):
    """All that is linear in y."""

    value: Columns
    slope: Columns
    residual: Columns  # y less the value and the correlated noise
    scores: Vector  # each state's mean kick, over its variance
    last_value: Float[Array, "1 columns"]  # after the last gap
    first_noise: Float[Array, "1 columns"]
    third: Vector  # the third state, if there is one


class Spread(NamedTuple):
    ww: Shared
    ws: Shared
    ss: Shared
    seen: Shared  # the variance of what an observation sees
    curvatures: Vector  # of minus the log likelihood in the value's and the slope's mean kicks
    with_third: Vector  # each state's covariance with the third


class Solved(NamedTuple):
    means: Means
    spread: Spread
    log_det: Float[Array, ""]
    first: _Gaussian
    kept: _Kept


_Ahead = tuple[Information, Row | None, Product]


def _backward_step(ahead: _Ahead, stage: System) -> tuple[_Ahead, _Kept]:
    (info, row, gains), half, (v, q, *_) = ahead, stage.h / 2, stage.variances
    kicked, gain = steps.kick(steps.shift(info, half), q, v)
    info, gains = steps.shift(kicked, half), gains.times(gain.g)
    if row is None or stage.correlated is None:
        info = steps.observe(info, stage.p, stage.p * stage.y)
        return (info, None, gains), _Kept(kicked, gain, None)
    after = correlated_noise.shift(row, half)
    before, noise_gain = correlated_noise.kick(
        after, kick_passage(kicked, gain, q, v), stage.correlated.fresh
    )
    row = correlated_noise.shift(before._replace(e=before.e * stage.correlated.decay), half)
    info, row = correlated_noise.observe(info, row, stage.p, stage.correlated.load, stage.y)
    return (info, row, gains.times(noise_gain)), _Kept(kicked, gain, (after, before))


def _first_state(info: Information, row: Row | None) -> tuple[_Gaussian, Array]:
    """The posterior of the first state, and its share of the log determinant."""
    if row is not None:
        info, gain = correlated_noise.begin(info, row)
    w, s, ww, ws, ss = steps.to_state(info)
    if row is None:
        return _Gaussian((w, s), ((ww, ws), (ws, ss))), jnp.log(info.D)
    pull, zero = gain * row.c * row.e, jnp.zeros_like(ww)
    A: Matrix = ((1, 0, 0), (0, 1, 0), (-pull * row.w, -pull * row.s, 1))
    covariance = sandwich(A, ((ww, ws, zero), (ws, ss, zero), (zero, zero, gain)))
    return _Gaussian(times(A, (w, s, pull * row.target)), covariance), jnp.log(info.D / gain)


def _half_gap(stage: System, decays: bool) -> Matrix:
    if stage.correlated is None:
        return (1, stage.h / 2), (0, 1)
    return (1, stage.h / 2, 0), (0, 1, 0), (0, 0, stage.correlated.decay if decays else 1)


def _kick(stage: System, kept: _Kept) -> tuple[Matrix, _Gaussian]:
    """x ↦ Ax + a Gaussian, given the data beyond."""
    v, q, *fresh = stage.variances
    A11, A12, A21, A22, (w, s, ww, ws, ss) = kick_passage(kept.info, kept.gain, q, v)
    if kept.rows is None:
        return ((A11, A12), (A21, A22)), _Gaussian((w, s), ((ww, ws), (ws, ss)))
    (after, before), noise = kept.rows, ((ww, ws, 0), (ws, ss, 0), (0, 0, fresh[0]))
    moved = times(noise, after.direction)
    gain = tuple(-before.c * x for x in moved)
    A = plus(((A11, A12, 0), (A21, A22, 0), (0, 0, 1)), outer(gain, before.direction))
    mean = plus([(w, s, 0)], [gain], -before.target)[0]
    return A, _Gaussian(mean, plus(noise, outer(gain, moved)))


def _scores(kept: _Kept, at: _Gaussian) -> tuple[Vector, Vector]:
    """r = z - Jx, and the first two of the diagonal of J - JCJ."""
    a, b, d, _, z1, z2 = kept.info
    J: Matrix = ((a, b), (b, d))
    w, s, *_ = at.mean
    r: Vector = (z1 - a * w - b * s, z2 - b * w - d * s)
    if kept.rows is not None:
        row = kept.rows[1]
        off = row.c * (row.target - dot(row.direction, at.mean))
        r = (r[0] + off * row.w, r[1] + off * row.s, off * row.e)
        J = plus(((a, b, 0), (b, d, 0)), outer((row.w, row.s), row.direction), row.c)
    return r, tuple(J[k][k] - dot(J[k], times(at.covariance, J[k])) for k in range(2))


def _moved(A: Matrix, state: _Gaussian) -> _Gaussian:
    return _Gaussian(times(A, state.mean), sandwich(A, state.covariance))


def _forward_step(
    state: _Gaussian, inputs: tuple[System, _Kept]
) -> tuple[_Gaussian, tuple[Vector, Vector, Spread]]:
    stage, kept = inputs
    at_kick = _moved(_half_gap(stage, decays=True), state)
    (A, kick), (scores, curvatures) = _kick(stage, kept), _scores(kept, at_kick)
    mean, covariance = _moved(A, at_kick)
    kicked = _Gaussian(plus([mean], [kick.mean])[0], plus(covariance, kick.covariance))
    seen = (1, 0) if stage.correlated is None else (1, 0, stage.correlated.load)
    C, residual = state.covariance, stage.y - dot(seen, state.mean)
    spread = Spread(
        C[0][0], C[0][1], C[1][1], dot(seen, times(C, seen)), curvatures, sum(C[2:], ())
    )
    following = _moved(_half_gap(stage, decays=False), kicked)
    return following, ((residual, *state.mean), scores, spread)


@partial(jax.jit, static_argnames=("schedule", "flat"), inline=True)  # so that it is traced once
def solve(
    system: System,
    schedule: Schedule,
    forces: Float[Array, "2 columns"] | None = None,
    flat: bool = False,
) -> Solved:
    """`forces` pull the value and the slope up after the last gap, and down at the first point.
    A `flat` curve starts with a slope of 0."""
    shapes = [x.shape[1:] for x in jax.tree.leaves(system._replace(y=system.q))]
    zero = jnp.zeros(jnp.broadcast_shapes(*shapes), system.y.dtype)
    zeros = zero + jnp.zeros_like(system.y[0])
    z1, z2 = (zeros, zeros) if forces is None else forces
    beyond = steps.no_information(zero)._replace(z1=z1, z2=z2)
    row = None if system.correlated is None else Row(zero, zero, zero, zero, zeros)
    start: _Ahead = (beyond, row, empty_product(zero))
    (info, row, gains), kept = scan(_backward_step, start, system, schedule, reverse=True)
    if flat:
        info = info._replace(d=info.d + _CERTAIN, D=info.D + _CERTAIN * info.a)
    first, log_det = _first_state(info._replace(z1=info.z1 - z1, z2=info.z2 - z2), row)
    log_det = log_det - math.log(_CERTAIN) if flat else log_det
    outputs: tuple[Vector, Vector, Spread]
    last, outputs = scan(_forward_step, first, (system, kept), schedule)  # type: ignore[arg-type]
    (residual, value, slope, *third), scores, spread = outputs
    first_noise = zeros if row is None else first.mean[2]
    means = Means(
        value, slope, residual, scores, last.mean[0][None], first_noise[None], tuple(third)
    )
    return Solved(means, spread, (log_det - gains.log())[0], first, kept)


def _draw_step(state: Vector, inputs: tuple[System, _Kept, Vector]) -> tuple[Vector, Vector]:
    stage, kept, normals = inputs
    A, kick = _kick(stage, kept)
    mean = times(A, times(_half_gap(stage, decays=True), state))
    kicked = plus([mean], [times(root(kick.covariance), normals)])[0]
    return times(_half_gap(stage, decays=False), kicked), state


def deviations(
    system: System, solved: Solved, normals: Float[Array, "n+1 3 draws"], schedule: Schedule
) -> tuple[Vector, Vector]:
    """Draws of the states about their means: at the points, and after the last gap."""
    one_column = partial(jax.tree.map, lambda x: x[..., :1])
    system, kept, covariance = one_column((system, solved.kept, solved.first.covariance))
    by_state = tuple(normals[:, k] for k in range(len(covariance)))
    start = times(root(covariance), [x[0] for x in by_state])
    last, drawn = scan(_draw_step, start, (system, kept, tuple(x[1:] for x in by_state)), schedule)
    return drawn, last
