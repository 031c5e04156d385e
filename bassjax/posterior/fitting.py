"""The job that `fit` runs on each curve: inference, then the posterior at the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bassjax.batch.arrays import AnyArray, curve_key, namespace
from bassjax.batch.plan import Demand
from bassjax.batch.standardise import Frame, take
from bassjax.inference.diagnostics import Diagnostics
from bassjax.inference.dispatch import infer
from bassjax.inference.settings import Method
from bassjax.linalg.sweeps import Schedule
from bassjax.model.curve import Curve
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.spec import Spec
from bassjax.posterior.checks import Checks, check_residuals
from bassjax.posterior.moments import moments
from bassjax.status import Status


class Pointwise(NamedTuple):
    mean: AnyArray
    sd: AnyArray
    log_lambda: AnyArray
    noise_sd: AnyArray
    weight: AnyArray | None = None


class Fitted(NamedTuple):
    points: Pointwise
    edf: AnyArray
    log_evidence: AnyArray
    status: AnyArray
    checks: Checks
    diagnostics: Diagnostics | None
    mixture: Mixture


class FitExtras(NamedTuple):
    bits: AnyArray | None
    number: AnyArray
    log_lambda: AnyArray | None


def summarise(problem: Problem, mixture: Mixture, deriv: int = 0) -> tuple[Pointwise, Any]:
    """A curve's pointwise results, standardised, and the `Moments` behind them."""
    found, hyper, curve = (
        moments(problem, mixture, deriv),
        mixture.mean_hyper(problem),
        problem.curve,
    )
    log_lambda = curve.log_lambda_unit - problem.log_rate(hyper)
    weight = None if hyper.weight is None else jnp.where(curve.observed, hyper.weight, jnp.nan)
    noise_sd = jnp.sqrt(found.local_noise).reshape(-1, *curve.y.shape[1:])
    return Pointwise(found.mean, jnp.sqrt(found.variance), log_lambda, noise_sd, weight), found


def to_data_units(values: AnyArray, frame: Frame, deriv: int, shift: bool) -> AnyArray:
    middle = (slice(None), *(None,) * (values.ndim - 2))
    values = values * (frame.scale / frame.spacing**deriv)[middle]
    return values + frame.centre[middle] if shift and deriv == 0 else values


def restore_points(
    points: Pointwise, frame: Frame, deriv: int, keep: slice, dtype: str
) -> Pointwise:
    # Tied points share the λ of the gap that follows them.
    log_lambda = points.log_lambda
    scaled = Pointwise(
        to_data_units(points.mean, frame, deriv, shift=True),
        to_data_units(points.sd, frame, deriv, shift=False),
        log_lambda if frame.gap_after is None else take(log_lambda, frame.gap_after),
        namespace(points).broadcast_to(points.noise_sd * frame.noise_unit, points.mean.shape),
        points.weight,
    )
    return jax.tree.map(lambda x: frame.restore(x, keep, dtype), scaled)


@jax.custom_jvp
def _without_gradient(tree: Any) -> Any:
    return tree


@_without_gradient.defjvp
def _refuse_gradient(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError('Only method="laplace" can be differentiated.')


@dataclass(frozen=True)
class FitJob:
    spec: Spec
    method: Method
    dtype: str

    @property
    def demand(self) -> Demand:
        if self.method.samples:
            # A chain amplifies rounding, which differs with the number of curves in a call.
            return Demand(self.method.sampler.chains, 1, True)
        if self.method.name == "inla" or self.spec.model == "sde2":
            return Demand(16, 1)
        return Demand(broadcasts=not self.method.penalty)

    def kernel(self, curve: Curve, extras: FitExtras, schedule: Schedule) -> Fitted:
        if self.method.name != "laplace":
            curve = _without_gradient(curve)
        problem = Problem(self.spec, curve, schedule)
        key = None if extras.bits is None else curve_key(extras.bits, extras.number)
        mixture, log_evidence, diagnostics = infer(problem, self.method, key, extras.log_lambda)
        points, found = summarise(problem, mixture)

        status = jnp.zeros_like(found.edf, jnp.int32)
        if diagnostics is not None:
            sampler = self.method.sampler
            mixed = diagnostics.mixed(sampler.chains * sampler.draws)
            status = jnp.where(mixed, status, int(Status.NOT_MIXED))
        finite = jnp.isfinite(jnp.sum(points.mean + points.sd, axis=0))
        # Rounding across a gap grows as its square, in typical gaps.
        longest = jnp.max(curve.h * ((curve.rank > 0) & (curve.rank < curve.n)), axis=0)
        finite &= longest**2 * jnp.finfo(self.dtype).eps < 0.5
        status = jnp.where(finite, status, int(Status.FAILED))
        checks = check_residuals(problem, found.mean, found.variance, found.local_noise)
        mixture = mixture._replace(variance=found.noise_variances)
        return Fitted(points, found.edf, log_evidence, status, checks, diagnostics, mixture)


@dataclass(frozen=True)
class FinishFit:
    length: int
    dtype: str

    def __call__(self, fitted: Fitted, frame: Frame) -> Fitted:
        xp = namespace(fitted)
        status = xp.where(frame.fitted, fitted.status, frame.status[:, 0]).astype(np.int32)
        sound = (status == Status.OK) | (status == Status.NOT_MIXED)
        frame = frame._replace(status=~sound[:, None])
        points = restore_points(fitted.points, frame, 0, slice(self.length), self.dtype)
        edf, log_evidence, checks, diagnostics = jax.tree.map(
            frame.blank, (fitted.edf, fitted.log_evidence, fitted.checks, fitted.diagnostics)
        )
        return Fitted(points, edf, log_evidence, status, checks, diagnostics, fitted.mixture)
