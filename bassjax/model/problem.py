"""A model joined to one standardised curve: its cells, and its likelihood with the curve
integrated out."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bassjax.linalg import sweeps
from bassjax.linalg.cells import Cells, Kicks
from bassjax.linalg.sweeps import Schedule
from bassjax.model import basis
from bassjax.model.curve import Curve, Nodes, Scalar
from bassjax.model.field import Knots
from bassjax.model.priors import Prior
from bassjax.model.spec import Spec

# From a straight line through a billion points to interpolation, and inside float32's range.
LOG_RATE_LIMITS = (-80.0, 20.0)
_LOG_STRETCH_LIMIT = 12.0


class Hyper(NamedTuple):
    """Everything but τ that the curve's Gaussian posterior depends on."""

    level: Scalar
    field: Knots | None = None
    noise_field: Knots | None = None  # the log noise variance
    weight: Nodes | None = None  # ρ of Student errors
    df: Scalar | None = None  # and their degrees of freedom

    @property
    def log_rate(self) -> Knots:
        return self.level[None] if self.field is None else self.level + self.field


class Problem:
    """`size` is the length of the arrays of knots, and `segments + 1` of those are in use."""

    def __init__(
        self,
        spec: Spec,
        curve: Curve,
        schedule: Schedule = sweeps.SEQUENTIAL,
        size: int | None = None,
        segments: Scalar | None = None,
    ) -> None:
        self.spec, self.curve, self.schedule = spec, curve, schedule
        self.dtype = curve.y.dtype
        self.size = size or spec.knots or basis.knots_for(curve.y.shape[0])
        if segments is None:
            segments = (
                curve.per_lane(spec.knots - 1) if spec.knots else basis.default_segments(curve.n)
            )
        self.segments: Scalar = segments
        self.prior = Prior(spec, curve, self.size, self.segments)
        self._total_p = jnp.sum(curve.p, axis=0)
        self.mass = curve.h if curve.mass is None else curve.mass
        self.noise_basis = basis.linear(curve.position, self.segments, self.size)
        self.basis = self.basis_at(curve.position)

    def plain_hyper(self, level: Scalar) -> Hyper:
        """Constant λ, constant noise and no outliers."""
        knots = self.curve.zeros(self.size)
        return Hyper(
            level,
            knots if self.spec.adaptive else None,
            knots if self.spec.varying_noise else None,
            None if self.spec.df is None else jnp.ones_like(self.curve.y),
            None if self.spec.df is None else self.curve.zeros() + self.spec.df,
        )

    def basis_at(self, position: Nodes) -> basis.Basis:
        if self.spec.knots_by_rank:
            place = (self.curve.rank.astype(self.dtype) - 0.5) / (self.curve.n - 1)
            return basis.linear(place, self.segments, self.size)
        smooth = self.spec.model == "sde2" and self.spec.mesh == "cubic"
        return (basis.quadratic if smooth else basis.linear)(position, self.segments, self.size)

    def log_rate(self, hyper: Hyper) -> Nodes:
        """level + field in each cell."""
        if hyper.field is None:
            return jnp.broadcast_to(hyper.level, self.curve.y.shape)
        return self.basis.expand(hyper.log_rate)

    def log_stretch(self, hyper: Hyper, position: Nodes | None = None) -> Nodes | None:
        """-log λ of SDE II, where the sweeps run on λf. None for the other models."""
        if self.spec.model != "sde2" or hyper.field is None:
            return None
        at = self.basis if position is None else self.basis_at(position)
        return jnp.clip(at.expand(hyper.field) / 2, -_LOG_STRETCH_LIMIT, _LOG_STRETCH_LIMIT)

    def noise_shape(self, hyper: Hyper) -> Nodes | float:
        """Each point's noise variance, relative to 1/τ, at a weight of 1."""
        if hyper.noise_field is None:
            return 1.0
        return jnp.exp(self.noise_basis.expand(hyper.noise_field))

    def precision(self, hyper: Hyper) -> Nodes:
        p = self.curve.p if hyper.noise_field is None else self.curve.p / self.noise_shape(hyper)
        return p if hyper.weight is None else p * hyper.weight

    def rate(self, hyper: Hyper) -> Array:
        """The kicks' variance per unit of mass."""
        constant = hyper.field is None or self.spec.model == "sde2"
        return jnp.exp(
            jnp.clip(hyper.level if constant else self.log_rate(hyper), *LOG_RATE_LIMITS)
        )

    def cells(self, hyper: Hyper) -> Cells:
        p, y = self.precision(hyper), self.curve.y
        if (log_stretch := self.log_stretch(hyper)) is not None:
            p, y = p * jnp.exp(2 * log_stretch), y * jnp.exp(-log_stretch)
        return Cells(self.curve.h, self.mass * self.rate(hyper), p, y)

    def smooth(self, hyper: Hyper) -> sweeps.Smoothed:
        return sweeps.smooth(*self.cells(hyper), self.spec.kicks, self.schedule)

    def marginals(self, hyper: Hyper) -> sweeps.Marginals:
        return sweeps.marginals(*self.cells(hyper), self.spec.kicks, self.schedule)

    def with_rounding(self, hyper: Hyper, misfit: Scalar) -> Scalar:
        """Without this, a run of equal readings would drive the noise level to zero."""
        plain = hyper.noise_field is None and hyper.weight is None
        return misfit + self.curve.rounding * (
            self._total_p if plain else self.precision(hyper).sum(axis=0)
        )

    def noise_variance(self, hyper: Hyper, misfit: Scalar) -> Scalar:
        return self.prior.noise_variance(hyper.level, self.with_rounding(hyper, misfit))

    def log_joint_from(self, hyper: Hyper, log_det: Scalar, misfit: Scalar) -> Scalar:
        """log p(y, level | the rest of hyper) - `log_constant`, from the results of the sweeps."""
        total = self.prior.integrate_tau(hyper.level, self.with_rounding(hyper, misfit))
        if hyper.noise_field is not None or hyper.weight is not None:
            total += (
                jnp.sum(jnp.log(jnp.where(self.curve.observed, self.precision(hyper), 1)), axis=0)
                / 2
            )
        if (log_stretch := self.log_stretch(hyper)) is not None:
            total += self.sde2_normaliser(log_stretch)
        return total - log_det / 2

    def log_joint(self, hyper: Hyper) -> Scalar:
        """`log_joint_from` one pair of sweeps, which gives its gradient too."""
        terms = _sweep_terms(self.spec.kicks, self.schedule, *self.cells(hyper))
        return self.log_joint_from(hyper, *terms)

    def sde2_normaliser(self, log_stretch: Nodes) -> Scalar:
        """½ log det(N'Λ⁻²N)/det(N'N), with N = [1, t]. |Λ|² cancels against the sweeps on λw."""
        return (self._line_log_det(jnp.exp(2 * log_stretch)) - self._line_log_det(1.0)) / 2

    def _line_log_det(self, weight: Nodes | float) -> Scalar:
        weight = (weight * self.curve.observed).astype(self.dtype)
        x = jnp.where(self.curve.observed, self.curve.position, 0) * self.curve.extent
        total = jnp.sum(weight, axis=0)
        centred = x - jnp.sum(weight * x, axis=0) / total
        return jnp.log(total) + jnp.log(jnp.sum(weight * centred**2, axis=0))

    def log_constant(self) -> Scalar:
        """What makes `log_joint` a density of n - 2 orthonormal contrasts of y, in y's units."""
        per_contrast = 0.5 * math.log(2 * math.pi) + self.curve.log_scale
        return self._line_log_det(1.0) / 2 - (self.curve.n - 2) * per_contrast


def _plain_terms(kicks: Kicks, schedule: Schedule, *cells: Nodes) -> tuple[Scalar, Scalar]:
    smoothed = sweeps.smooth(*Cells(*cells), kicks, schedule)
    return smoothed.log_det, smoothed.misfit


_sweep_terms = jax.custom_jvp(_plain_terms, nondiff_argnums=(0, 1))


@partial(_sweep_terms.defjvp, symbolic_zeros=True)
def _sweep_terms_jvp(
    kicks: Kicks, schedule: Schedule, primals: tuple[Nodes, ...], tangents: tuple[Any, ...]
) -> Any:
    # ∂log_det = dof ∂log q + variance ∂p, and since the mean minimises the misfit,
    # ∂misfit = -roughness ∂log q + (y - w)² ∂p + 2p(y - w) ∂y.
    gaps_move = not isinstance(tangents[0], SymbolicZero)
    tangents = tuple(
        jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx
        for x, dx in zip(primals, tangents, strict=True)
    )
    if gaps_move:
        return jax.jvp(partial(_plain_terms, kicks, schedule), primals, tangents)
    (h, q, p, y), (_, dq, dp, dy) = primals, tangents
    smoothed = sweeps.smooth(h, q, p, y, kicks, schedule)
    dlog_q, residual = dq / jnp.where(q > 0, q, 1), y - smoothed.mean
    dlog_det = jnp.sum(smoothed.dof * dlog_q + smoothed.variance * dp)
    dmisfit = jnp.sum(residual * (residual * dp + 2 * p * dy) - smoothed.roughness * dlog_q)
    return (smoothed.log_det, smoothed.misfit), (dlog_det, dmisfit)
