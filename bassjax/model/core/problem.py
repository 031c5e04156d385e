"""A model joined to one standardised curve: its stages, and its likelihood with the curve
integrated out."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from bassjax.backend.loops.scans import for_each, in_any_curve
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule
from bassjax.linalg import sweeps
from bassjax.linalg.stages import Kicks, Stages
from bassjax.linalg.sums import total, totals
from bassjax.model import corrections
from bassjax.model.assembly import model_of
from bassjax.model.core import basis
from bassjax.model.core.curve import Curve, Points, Scalar
from bassjax.model.core.field import Knots
from bassjax.model.core.priors import Prior
from bassjax.model.parts import Latent, Scores
from bassjax.model.spec import Spec

# From a straight line through a billion points to interpolation, and inside float32's range.
LOG_RATE_LIMITS = (-80.0, 20.0)
_LOG_STRETCH_LIMIT = 12.0
# How many plain sweeps an accelerator runs side by side: of a search, and of a large mixture.
TRIALS_AT_ONCE, COMPONENTS_AT_ONCE = 8, 128
Swept = TypeVar("Swept")


class Hyper(NamedTuple):
    """Everything but τ that the curve's Gaussian posterior depends on."""

    level: Scalar
    field: Knots | None
    latent: Latent  # of the model's parts
    # The noise floor over the likelihood's estimate of the noise. See `stages`.
    noise_floor_ratio: Scalar | None = None

    @property
    def log_rate(self) -> Knots:
        return self.level[None] if self.field is None else self.level + self.field


class Problem:
    """`size` is the length of the arrays of knots, and `segments + 1` of those are in use.

    Inference runs without `widen_long_gaps`: the data says next to nothing of λ inside a gap.
    """

    is_markov: ClassVar[bool] = True  # whether the posterior's value and slope are a Markov chain
    takes_noise_floor: ClassVar[bool] = True

    def __init__(
        self,
        spec: Spec,
        curve: Curve,
        schedule: Schedule = SEQUENTIAL,
        segments: Scalar | None = None,
        widen_long_gaps: bool = False,
    ) -> None:
        self.spec, self.curve, self.schedule = spec, curve, schedule
        self._widen_long_gaps = widen_long_gaps
        self.dtype = curve.y.dtype
        self.size = spec.knots or basis.knots_for(curve.y.shape[0])
        if segments is None:
            segments = (
                curve.per_lane(spec.knots - 1) if spec.knots else basis.default_segments(curve.n)
            )
        self.segments: Scalar = segments
        self.prior = Prior(spec, curve, self.size, self.segments, schedule)
        self._total_p = total(curve.p)
        self.mass = curve.h if curve.mass is None else curve.mass
        # A rate that goes as gap⁻³ keeps the bandwidth at the same number of points.
        self.offset = -3 * curve.log_local_gap if spec.follows_spacing else 0.0
        self._spacing_factor = jnp.exp(self.offset)
        self.model = model_of(spec)
        self.search, self.parts = self.model.search, self.model.on(self.prior)
        self.likelihood, self.noise, self.terms = self.parts
        self.basis = self.basis_at(curve.position)

    def for_each(self, sweep: Callable[[Array], Swept], values: Array, most: int) -> Swept:
        """Sweeps for each of some values, of which an accelerator holds at `most` so many at once.
        The extended sweeps fill it by themselves."""
        return for_each(sweep, values, self.schedule, 1 if self.model.extended else most)

    def plain_hyper(self, level: Scalar) -> Hyper:
        """Constant λ, constant noise and no outliers."""
        field = self.curve.zeros(self.size) if self.spec.adaptive else None
        return Hyper(level, field, self.parts.start())

    def basis_at(self, position: Points) -> basis.Basis:
        if self.spec.knots_by_rank:
            place = (self.curve.rank.astype(self.dtype) - 0.5) / jnp.maximum(self.curve.n - 1, 1)
            return basis.linear(place, self.segments, self.size, self.schedule)
        smooth = self.spec.model == "sde2" and self.spec.mesh == "cubic"
        return (basis.quadratic if smooth else basis.linear)(
            position, self.segments, self.size, self.schedule
        )

    def log_rate(self, hyper: Hyper) -> Points:
        """level + field in each stage, without the offset."""
        if hyper.field is None:
            return jnp.broadcast_to(hyper.level, self.curve.y.shape)
        return self.basis.expand(hyper.log_rate)

    def log_stretch(self, hyper: Hyper, position: Points | None = None) -> Points | None:
        """-log λ of SDE II, where the sweeps run on λf. None for the other models."""
        if self.spec.model != "sde2" or hyper.field is None:
            return None
        at = self.basis if position is None else self.basis_at(position)
        return jnp.clip(at.expand(hyper.field) / 2, -_LOG_STRETCH_LIMIT, _LOG_STRETCH_LIMIT)

    def precision(self, hyper: Hyper) -> Points:
        """The precision of the error in each y."""
        p = self.curve.p / self.noise.pattern.shape(hyper.latent)
        weight = self.noise.tails.weight(hyper.latent)
        return p if weight is None else p * weight

    def as_gaussian(self, hyper: Hyper) -> tuple[Points, Points]:
        """The precisions and the values that the sweeps observe."""
        p, working = self.precision(hyper), self.likelihood.working(hyper.latent)
        return (p, self.curve.y) if working is None else (p * working.factor, working.y)

    def squared_errors(self, hyper: Hyper, mean: Points) -> Points:
        """The squared errors of y about this spline, plus the variance that rounding hides."""
        if (working := self.likelihood.working(hyper.latent)) is None:
            return (self.curve.y - mean) ** 2 + self.curve.rounding
        squared = working.factor * (working.y - mean) ** 2 + self.curve.rounding
        return squared if working.rest is None else jnp.maximum(squared + working.rest, 0)

    def rate(self, hyper: Hyper) -> Array:
        """The kicks' variance per unit of mass."""
        constant = hyper.field is None or self.spec.model == "sde2"
        low, high = jnp.array(LOG_RATE_LIMITS, self.dtype)
        if not self.spec.adaptive and self.spec.spacing_prior:
            high += self.curve.densest
        rate = jnp.exp(jnp.clip(hyper.level if constant else self.log_rate(hyper), low, high))
        if self._widen_long_gaps:
            rate = corrections.rate_in_long_gaps(rate, self.curve, self.spec.typical_rate_in_gaps)
        return rate * self._spacing_factor

    def stages(self, hyper: Hyper) -> Stages:
        p, y = self.as_gaussian(hyper)
        if (log_stretch := self.log_stretch(hyper)) is not None:
            p, y = p * jnp.exp(2 * log_stretch), y * jnp.exp(-log_stretch)
        plain = Stages(self.curve.h, self.mass * self.rate(hyper), p, y)
        if (ratio := hyper.noise_floor_ratio) is None:
            return plain
        y = y + jnp.zeros_like(ratio)  # draws have a lane each, and share y

        # A larger noise variance must not enlarge the kicks, which are relative to it. So they
        # shrink by the ratio, and the residuals grow by it, which leaves the mean as it was.
        def stretched() -> Points:
            mean = sweeps.smooth(*plain, self.spec.kicks, self.schedule).mean
            return y + (ratio - 1) * (y - mean) * (p > 0)

        return plain._replace(
            q=plain.q / ratio, y=lax.cond(in_any_curve(ratio > 1), stretched, lambda: y)
        )

    def smooth(self, hyper: Hyper) -> sweeps.Smoothed:
        return sweeps.smooth(*self.stages(hyper), self.spec.kicks, self.schedule)

    def smooth_with_scores(self, hyper: Hyper) -> tuple[sweeps.Smoothed, Scores | None]:
        return self.smooth(hyper), None

    def marginals(self, hyper: Hyper) -> sweeps.Marginals:
        return sweeps.marginals(*self.stages(hyper), self.spec.kicks, self.schedule)

    def projected(self, hyper: Hyper, values: Array) -> Array:
        """Curves, or draws in further axes, as near as the model's constraints allow."""
        for term in self.terms:
            if term.constrains:
                values = term.projected(values, self.as_gaussian(hyper)[0])
        ties = self.likelihood.ties if self.spec.part == "whole" else None
        return values if ties is None else ties.clipped(values)

    def projected_with_slope(self, hyper: Hyper, value: Array, slope: Array) -> tuple[Array, Array]:
        """A curve that had to be moved is level there."""
        if not self.model.constrained:
            return value, slope
        allowed, sign = self.projected(hyper, value), self.spec.direction
        return allowed, jnp.where((allowed == value) & (sign * slope >= 0), slope, 0)

    def with_rounding(self, hyper: Hyper, misfit: Scalar) -> Scalar:
        """Without this, a run of equal readings would drive the noise level to zero."""
        total_p = total(self.precision(hyper)) if hyper.latent else self._total_p
        working = self.likelihood.working(hyper.latent)
        if working is not None and working.rest is not None:
            misfit = jnp.maximum(misfit + total(self.precision(hyper) * working.rest), 0)
        return misfit + self.curve.rounding * total_p

    def noise_variance(
        self, hyper: Hyper, misfit: Scalar, estimate: Scalar | None = None
    ) -> Scalar:
        misfit = self.with_rounding(hyper, misfit)
        return self.noise.level.variance(hyper.level, misfit, estimate)

    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        """The log integral over τ, with the level's prior included."""
        integral = self.noise.level.integrate_tau(level, misfit)
        return self.likelihood.level_log_density(level) + integral

    def log_joint_from(self, hyper: Hyper, log_det: Scalar, misfit: Scalar) -> Scalar:
        """log p(y, level | the rest of hyper) - `log_constant`, from the results of the sweeps."""
        log_joint = self.integrate_tau(hyper.level, self.with_rounding(hyper, misfit))
        if hyper.latent:
            precision = jnp.where(self.curve.observed, self.precision(hyper), 1)
            log_joint += total(jnp.log(precision)) / 2
        if (log_stretch := self.log_stretch(hyper)) is not None:
            log_joint += self.sde2_normaliser(log_stretch)
        return log_joint - log_det / 2

    def log_joint(self, hyper: Hyper) -> Scalar:
        """`log_joint_from` one pair of sweeps, which gives its gradient too."""
        terms = _sweep_terms(self.spec.kicks, self.schedule, *self.stages(hyper))
        return self.log_joint_from(hyper, *terms)

    def sde2_normaliser(self, log_stretch: Points) -> Scalar:
        """½ log det(N'Λ⁻²N)/det(N'N), with N = [1, t]. |Λ|² cancels against the sweeps on λw."""
        return (self._line_log_det(jnp.exp(2 * log_stretch)) - self._line_log_det(1.0)) / 2

    def _line_log_det(self, weight: Points | float) -> Scalar:
        weight = (weight * self.curve.observed).astype(self.dtype)
        x = jnp.where(self.curve.observed, self.curve.position, 0) * self.curve.extent
        mass, moment = totals(weight, weight * x)
        return jnp.log(mass) + jnp.log(total(weight * (x - moment / mass) ** 2))

    def log_constant(self) -> Scalar:
        """What makes `log_joint` a density of orthonormal contrasts of y, in y's units."""
        n, flat = self.curve.n, self.spec.flat_terms
        per_contrast = 0.5 * math.log(2 * math.pi) + self.curve.log_scale
        log_det = self._line_log_det(1.0) if flat == 2 else flat * jnp.log(n)
        return log_det / 2 - (n - flat) * per_contrast


def _plain_terms(kicks: Kicks, schedule: Schedule, *stages: Points) -> tuple[Scalar, Scalar]:
    smoothed = sweeps.smooth(*Stages(*stages), kicks, schedule)
    return smoothed.log_det, smoothed.misfit


_sweep_terms = jax.custom_jvp(_plain_terms, nondiff_argnums=(0, 1))


@partial(_sweep_terms.defjvp, symbolic_zeros=True)
def _sweep_terms_jvp(
    kicks: Kicks, schedule: Schedule, primals: tuple[Points, ...], tangents: tuple[Points, ...]
) -> tuple[tuple[Scalar, Scalar], tuple[Scalar, Scalar]]:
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
