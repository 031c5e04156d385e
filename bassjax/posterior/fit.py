"""The fit of one curve: inference, then the posterior at the data, its status and its checks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bassjax.backend import memory
from bassjax.backend.kernel import Kernel, PaddedRestore, Workload
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.standardise import Scaling
from bassjax.diagnostics.checks import Checks, check_residuals
from bassjax.inference.convergence import Diagnostics
from bassjax.inference.dispatch import Method, infer
from bassjax.linalg.sums import largest, total
from bassjax.model.assembly import model_of
from bassjax.model.core.curve import Curve, Scalar
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.model.core.structured import problem_class
from bassjax.model.spec import Spec
from bassjax.posterior.moments import Pointwise, restore_points, summarise
from bassjax.status import Status
from bassjax.support.arrays import AnyArray, Tree, curve_key, namespace

_MOST_ROUNDING, _NEGLIGIBLE_ROUNDING = 0.5, 0.005
# The limits of a search in float32: a standardised sd, and the extended sweeps' log rate.
_LEAST_SD, _HIGHEST_LOG_RATE = 1e-4, 5.0

_LANES_IN_LOCKSTEP = 16  # curves, whose chains then fill a CPU's vector units


class FitExtras(NamedTuple):
    bits: AnyArray | None  # of a sampler's key
    number: AnyArray  # the curve's place in its batch
    log_lambda: AnyArray | None  # if it is given


class Fitted(NamedTuple):
    points: Pointwise
    edf: AnyArray
    log_evidence: AnyArray
    status: AnyArray
    checks: Checks
    diagnostics: Diagnostics | None
    mixture: Mixture


@jax.custom_jvp
def _without_gradient(curve: Curve) -> Curve:
    return curve


@_without_gradient.defjvp
def _refuse_gradient(primals: tuple[Curve], tangents: tuple[Curve]) -> tuple[Curve, Curve]:
    raise NotImplementedError('Only method="laplace" can be differentiated.')


def _in_precision(tree: Tree, dtype: str) -> Tree:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, tree)


def _gap_rounding(problem: Problem, dtype: str) -> Scalar:
    """The rounding error across the longest gap grows as its square, in typical gaps."""
    curve = problem.curve
    longest = largest(curve.h * ((curve.rank > 0) & (curve.rank < curve.n)), problem.schedule)
    return longest**2 * float(jnp.finfo(dtype).eps)


def _within_float32(problem: Problem, mixture: Mixture, sd: AnyArray) -> AnyArray:
    curve = problem.curve
    sound = total((curve.observed & (sd < _LEAST_SD)).astype(problem.dtype)) == 0
    if not problem.is_markov:
        sound &= jnp.max(mixture.mean_hyper(problem).log_rate, axis=0) < _HIGHEST_LOG_RATE
    return sound & (_gap_rounding(problem, "float32") < _NEGLIGIBLE_ROUNDING)


@dataclass(frozen=True)
class FitKernel(Kernel[FitExtras, Fitted]):
    """With `searches_in_float32`, only the posterior given λ is in `dtype`, and a curve that needs
    more precision in the search too has `FAILED`."""

    spec: Spec
    method: Method
    dtype: str
    searches_in_float32: bool = False
    seldom_read = frozenset({"log_lambda", "noise_sd", "weight", "mixture"})

    @property
    def workload(self) -> Workload:
        if self.method.samples:
            chains, hmc = self.method.sampler.chains, self.method.name == "hmc"
            lanes = _LANES_IN_LOCKSTEP if hmc else 1
            return Workload(chains, lanes, chains=True, in_lockstep=hmc, keyed=True)
        if self.method.name == "inla" or self.spec.model == "sde2":
            return Workload(16, 1, work=20)
        model = model_of(self.spec)
        if model.extended:
            copies = memory.extended_copies(self.spec)
            return Workload(copies, broadcasts=model.broadcasts, work=model.work, heavy=model.heavy)
        return Workload(broadcasts=not self.method.penalty, work=model.work)

    def values_held(self, width: int) -> int:
        return memory.of_fit(self.spec, self.method, width)

    def __call__(self, curve: Curve, extras: FitExtras, schedule: Schedule) -> Fitted:
        if self.method.name != "laplace":
            curve = _without_gradient(curve)
        searched = _in_precision(curve, "float32") if self.searches_in_float32 else curve
        problem = problem_class(self.spec)(self.spec, searched, schedule)
        key = None if extras.bits is None else curve_key(extras.bits, extras.number)
        log_lambda = None if extras.log_lambda is None else jnp.asarray(extras.log_lambda)
        mixture, log_evidence, diagnostics = infer(problem, self.method, key, log_lambda)
        mixture, log_evidence = _in_precision((mixture, log_evidence), self.dtype)
        problem, priors = mixture.problem_on(self.spec, curve, schedule), self.spec.priors
        floored = not (self.method.penalty or priors.tau or priors.delta)
        floored &= problem.search.floors_noise
        points, posterior = summarise(problem, mixture, floored=floored)

        status = jnp.zeros_like(posterior.edf, jnp.int32)
        if diagnostics is not None:
            mixed = diagnostics.mixed(self.method.lengths.chains * self.method.lengths.draws)
            status = jnp.where(mixed, status, int(Status.NOT_MIXED))
        sound = jnp.isfinite(total(points.mean + points.sd))
        if self.searches_in_float32:
            sound &= _within_float32(problem, mixture, points.sd)
        else:
            sound &= _gap_rounding(problem, self.dtype) < _MOST_ROUNDING
        status = jnp.where(sound, status, int(Status.FAILED))
        checks = check_residuals(
            problem, mixture, posterior.mean, posterior.variance, posterior.local_noise
        )
        mixture = mixture._replace(
            variance=posterior.noise_variances,
            noise_floor_ratio=posterior.noise_floor_ratio
            if floored and problem.takes_noise_floor
            else None,
        )
        return Fitted(points, posterior.edf, log_evidence, status, checks, diagnostics, mixture)


@dataclass(frozen=True)
class RestoreFit(PaddedRestore[Fitted]):
    spec: Spec
    length: int
    dtype: str

    def padded(self, width: int) -> "RestoreFit":
        return replace(self, length=width)

    def trimmed(self, answer: Fitted) -> Fitted:
        points = jax.tree.map(lambda x: x[:, : self.length], answer.points)
        return answer._replace(
            points=points, mixture=answer.mixture.resized(self.spec, self.length)
        )

    def __call__(self, fitted: Fitted, scaling: Scaling) -> Fitted:
        xp = namespace(fitted)
        status = xp.where(scaling.fitted, fitted.status, scaling.status[:, 0]).astype(np.int32)
        sound = (status == Status.OK) | (status == Status.NOT_MIXED)
        scaling = scaling._replace(status=~sound[:, None])
        points = restore_points(fitted.points, scaling, 0, slice(self.length), self.dtype)
        edf, log_evidence, checks, diagnostics = jax.tree.map(
            scaling.blank, (fitted.edf, fitted.log_evidence, fitted.checks, fitted.diagnostics)
        )
        return Fitted(
            points,
            edf,
            log_evidence,
            status,
            checks,
            diagnostics,
            fitted.mixture.resized(self.spec, self.length),
        )
