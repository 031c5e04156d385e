"""The Matérn field of log λ on its knots, and Newton's steps for it and for other log variances.

With unit spacing its precision is R = (κ²B̃ + G)B̃⁻¹(κ²B̃ + G)/(4κ³σ²), and

    4κ³σ² γ'Rγ = κ⁴ Σ B̃γ² + 2κ² Σ (slopes)² + Σ (changes of slope)² + 2 Σ (both end slopes)².

That is a spline prior with pseudo-observations of values and slopes, so the subtraction-free moves
factorise R + diag(c). The textbook Cholesky fails in float32 once the range spans many knots.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.scans import scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg import dense, steps
from bassjax.linalg.steps import Information, State
from bassjax.model.core.curve import Scalar
from bassjax.model.matrices import gram

Knots = Float[Array, "m *#lanes"]
KAPPA_TIMES_RANGE = math.sqrt(12)


class Field(NamedTuple):
    """The prior on a curve's knots. Knots beyond `segments` are padding, and stay at 0."""

    knot: Knots  # 0, 1, 2, ...
    segments: Scalar
    kappa: Scalar  # per knot spacing
    scale: Scalar  # 1/(4κ³σ²)
    used: Array
    inner: Array
    mass: Knots
    gap: Knots  # to the next knot
    ends: Knots  # 1 for the first gap and for the last
    frequency: Knots  # of the cosines, squared

    @property
    def slope_precision(self) -> Knots:
        return 2 * self.scale * (self.kappa**2 * self.gap + self.ends)

    @property
    def spectrum(self) -> Knots:
        """The eigenvalues of B̃⁻¹(κ²B̃ + G). Its eigenvectors are cosines."""
        return self.kappa**2 + self.frequency

    def log_det(self) -> Scalar:
        terms = jnp.log(self.scale) + 2 * jnp.log(self.spectrum)
        return jnp.sum(jnp.where(self.used, terms, 0), axis=0) - math.log(4)

    def energy(self, gamma: Knots) -> Scalar:
        """γ'Rγ."""
        slopes = jnp.diff(gamma, axis=0, append=0) * self.gap
        bends = jnp.diff(slopes, axis=0, prepend=0) * self.inner
        smoothness = self.scale * (self.kappa**4 * self.mass * gamma**2 + bends**2)
        return jnp.sum(smoothness + self.slope_precision * slopes**2, axis=0)

    def diagonals(self) -> Float[Array, "3 m"]:
        """R for `bassjax.linalg`, with the identity in place of padding."""
        left, right = jnp.pad(self.gap[:-1], (1, 0)), self.gap
        root = jnp.stack([-left, left + right + self.kappa**2 * self.mass, -right])
        weight = self.scale / jnp.where(self.used, self.mass, 1)
        return gram(root, weight).at[0].add(~self.used * 1.0)

    def cosines(self) -> Float[Array, "m m"]:
        """The eigenvectors, in columns. They are orthogonal under the lumped mass."""
        angles = jnp.pi * self.knot[:, None] * self.knot / self.segments
        return jnp.cos(angles) * self.used[:, None]

    def cosine_sd(self) -> Knots:
        variance = 2 * self.mass / (self.segments * self.scale)
        return jnp.sqrt(jnp.where(self.used, variance, 1)) * self.used / self.spectrum

    def root(self) -> Float[Array, "m m"]:
        """A matrix S with SS' = R⁻¹."""
        return self.cosines() * self.cosine_sd()

    def colour(self, white: Knots) -> tuple[Knots, Scalar]:
        """The field that these standard normal coordinates stand for, and its mean."""
        amplitudes = self.cosine_sd() * white
        return self.cosines() @ amplitudes, amplitudes[0]

    def whiten(self, values: Knots) -> tuple[Knots, Scalar]:
        """The inverse of `colour`, and the same mean."""
        root = self.root()
        white = (self.mass * values) @ root / jnp.where(self.used, self.mass @ root**2, 1)
        return white, root[0, 0] * white[0]


def matern(size: int, segments: Array, range_: ArrayLike, sd: ArrayLike) -> Field:
    """The field on `size` knots, with its range as a share of the `segments` in use."""
    kappa = KAPPA_TIMES_RANGE / (range_ * segments)
    index = jnp.arange(size, dtype=segments.dtype).reshape(size, *(1,) * segments.ndim)
    used, gap = index <= segments, (index < segments).astype(index.dtype)
    inner = (index > 0) & (index < segments)
    ends = (index == 0).astype(index.dtype) + (index == segments - 1)
    frequency = (2 * jnp.sin(jnp.pi / 2 * index / segments)) ** 2
    mesh = fuse((used, inner, (used.astype(index.dtype) + inner) / 2, gap, ends, frequency))
    return Field(index, segments, *fuse((kappa, 1 / (4 * kappa**3 * sd**2))), *mesh)


class FieldSolution(NamedTuple):
    solutions: tuple[Knots, ...]
    variance: Knots  # the diagonal of (R + diag(c))⁻¹
    log_det_ratio: Scalar  # log|R + diag(c)| - log|R|


def solve(
    field: Field, c: Knots, right_sides: tuple[Knots, ...], schedule: Schedule = SEQUENTIAL
) -> FieldSolution:
    """(R + diag(c))⁻¹ times each right side. Entries at padding must be 0."""
    q = field.inner / field.scale
    p = c + field.scale * field.kappa**4 * field.mass

    def share(infos: list[Information]) -> list[Information]:
        # The matrix is the same for every right side; the compiler drops the copies.
        return [infos[0]._replace(z1=info.z1, z2=info.z2) for info in infos]

    def backward(
        infos: list[Information], stage: tuple[Array, ...]
    ) -> tuple[list[Information], tuple[list[Information], Array]]:
        h, q, p, slope_p, *values = stage
        kept, observed = [], []
        for info, value in zip(share(infos), values, strict=True):
            info = steps.shift(info, h)
            info = info._replace(d=info.d + slope_p, D=info.D + slope_p * info.a)
            info, gain = steps.kick(info, q, None)
            kept.append(info)
            observed.append(steps.observe(info, p, value))
        return observed, (kept, gain.g)

    def forward(
        states: list[State], stage: tuple[Array, Array, list[Information]]
    ) -> tuple[list[State], list[State]]:
        h, q, infos = stage
        kicked = [
            steps.condition(state, info, q, None)[0]
            for state, info in zip(states, share(infos), strict=True)
        ]
        return [steps.advance(state, h) for state in kicked], states

    schedule = schedule._replace(unroll=1)
    start = [steps.no_information(c[0])] * len(right_sides)
    q, p, slope_p, right_sides = fuse((q, p, field.slope_precision, right_sides), apart=c)
    stages = (field.gap, q, p, slope_p, *right_sides)
    firsts, left_behind = scan(backward, start, stages, schedule, reverse=True)
    kept, g = left_behind
    first_states = fuse([*map(steps.to_state, share(firsts))])
    _, states = scan(forward, first_states, (field.gap, q, kept), schedule)
    log_det = jnp.log(firsts[0].D) + jnp.sum(
        field.inner * jnp.log(field.scale) - jnp.log(g), axis=0
    )
    solutions = tuple(state.w * field.used for state in states)
    return FieldSolution(solutions, states[0].ww * field.used, log_det - field.log_det())


_sum = partial(jnp.sum, axis=0)
_VANISHED, _VAGUE_SD = -40.0, 3.0  # of a log variance


class NewtonStep(NamedTuple):
    """It is found by eliminating the field."""

    level_step: Scalar
    total_step: Knots  # of level + field
    variance: Knots  # of level + field
    log_det_ratio: Scalar


def newton_step(
    prior: Field | None,
    field: Knots | None,
    gradient: Knots,
    curvature: Knots,
    level_gradient: Scalar | float,
    level_curvature: Scalar | float,
    schedule: Schedule,
) -> NewtonStep:
    schur = _sum(curvature) + level_curvature
    pull = _sum(gradient) + level_gradient
    if prior is None or field is None:
        return NewtonStep(pull / schur, (pull / schur)[None], (1 / schur)[None], jnp.log(schur))
    solved = solve(prior, curvature, (curvature * field + gradient, curvature), schedule)
    target, absorbed = solved.solutions
    # The field takes up most of a change of level; rounding must not make the rest negative.
    schur = jnp.maximum(_sum(curvature * (1 - absorbed)), 1e-6) + level_curvature
    level_step = (pull - _sum(curvature * (target - field))) / schur
    return NewtonStep(
        level_step,
        (target - field + (1 - absorbed) * level_step) * prior.used,
        solved.variance + (1 - absorbed) ** 2 / schur,
        solved.log_det_ratio + jnp.log(schur),
    )


def capped(step: Array, largest: float = 2.5) -> Array:
    return jnp.clip(step, -largest, largest)


def variance_step(
    log_variance: Array,
    roughness: Array,
    dof: Array,
    prior_mean: np.ndarray,
    prior_covariance: np.ndarray,
    log_unit: Scalar,
) -> tuple[Array, Scalar]:
    """The new log variances, and what they add to the log evidence. The prior is of
    `log_variance` + `log_unit`."""
    dtype, dof = log_variance.dtype, jnp.maximum(dof, 0)
    precision, identity, mean = (
        jnp.asarray(x, dtype).reshape(x.shape + (1,) * log_unit.ndim)
        for x in (np.linalg.inv(prior_covariance), np.eye(len(prior_mean)), prior_mean)
    )
    off = log_variance + log_unit - mean
    factor = dense.factorise(precision + identity * (roughness + dof) / 4)
    step = capped(factor.solve((roughness - dof) / 2 - jnp.sum(precision * off, axis=1)))
    volume = -(factor.log_det + float(np.linalg.slogdet(prior_covariance)[1])) / 2
    off += step
    return log_variance + step, volume - _sum(off * jnp.sum(precision * off, axis=1)) / 2


def sparse_variance_step(
    log_variance: Array, roughness: Array, dof: Array, pull: Array | float
) -> tuple[Array, Array]:
    """The same for a variance that may well be zero. Its log prior falls with the slope `pull`, so
    it vanishes unless the log likelihood rises faster. The evidence pays for one that stays."""
    dof = jnp.maximum(dof, 0)
    curvature = (roughness + dof) / 4
    step = ((roughness - dof) / 2 - pull) / (curvature + _VAGUE_SD**-2)
    stepped = jnp.maximum(log_variance + jnp.minimum(step, 2.5), _VANISHED)
    return stepped, -jnp.log1p(curvature * _VAGUE_SD**2) / 2
