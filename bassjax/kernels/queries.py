"""The queries that can be put to a finished fit, one class each.

A query is hashable, and equal ones share their compiled code. It says how to answer for one
standardised curve, and how to take a batch of answers back to the data's order and units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bassjax.backend import memory
from bassjax.backend.kernel import Answer, Kernel, Workload
from bassjax.backend.loops.schedule import Schedule
from bassjax.batch.standardise import Scaling
from bassjax.kernels.fit import restore_points
from bassjax.linalg.steps import State
from bassjax.model import basis
from bassjax.model.assembly import model_of
from bassjax.model.curve import Curve
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.spec import Spec
from bassjax.posterior.coefficients import coefficients
from bassjax.posterior.draws import DRAWS_AT_ONCE, Draws, draws
from bassjax.posterior.envelope import envelope, projected_band
from bassjax.posterior.hyperparameters import hyperparameters
from bassjax.posterior.leave_one_out import leave_one_out
from bassjax.posterior.moments import Pointwise, bandwidth, joint_state, summarise
from bassjax.posterior.quantiles import quantiles
from bassjax.support.arrays import AnyArray, curve_key


class QueryInputs(NamedTuple):
    """What a query knows of a curve, besides its data."""

    mixture: Mixture
    number: Array  # its place in the batch, which seeds its draws
    argument: Array  # a vector that compiled code must not depend on


class Selection(NamedTuple):
    """Which of the points an answer is for, and in what precision."""

    start: int
    stop: int
    dtype: str
    tail: float = 0.025  # on each side of an interval

    def of(self, values: AnyArray, scaling: Scaling) -> AnyArray:
        return scaling.restore(values, slice(self.start, self.stop), self.dtype)

    def of_curve(self, values: AnyArray, scaling: Scaling, deriv: int) -> AnyArray:
        return self.of(scaling.to_data_units(values, deriv, shift=True), scaling)


class Query(ABC, Generic[Answer]):
    stored = 0  # draws, where they come from the extended sweeps

    def workload(self, components: int) -> Workload:
        return Workload(components, work=0.3 * components)

    def values_held(self, components: int, width: int) -> int:
        """Besides the mixture and one pair of sweeps."""
        return 0

    def prepare(self, argument: AnyArray, scaling: Scaling, dtype: str) -> AnyArray:
        return argument

    @abstractmethod
    def answer(self, problem: Problem, given: QueryInputs) -> Answer: ...

    @abstractmethod
    def restore(self, answer: Answer, scaling: Scaling, selection: Selection) -> Answer: ...


@dataclass(frozen=True)
class QueryKernel(Kernel[QueryInputs, Answer]):
    spec: Spec
    dtype: str
    query: Query[Answer]
    components: int
    seldom_read = frozenset({"log_lambda", "noise_sd", "bandwidth"})

    @property
    def workload(self) -> Workload:
        plain, model = self.query.workload(self.components), model_of(self.spec)
        if not model.extended:
            return plain
        copies = max(plain.copies * (plain.lanes == 1), self.query.stored // 8)
        broadcasts = plain.broadcasts and model.broadcasts and not self.query.stored
        work = max(copies, memory.EXTENDED_COPIES) * self.components / 30
        copies = max(copies, memory.extended_copies(self.spec))
        return plain._replace(copies=copies, broadcasts=broadcasts, work=work, heavy=model.heavy)

    def values_held(self, width: int) -> int:
        held = self.query.values_held(self.components, width)
        held += model_of(self.spec).extended * 8 * self.query.stored * width
        return (
            held
            + memory.of_sweeps(self.spec, width)
            + memory.of_components(self.spec, width, self.components)
            + memory.of_mixture(self.spec, width, self.components)
        )

    def prepare(self, extras: QueryInputs, scaling: Scaling, width: int) -> QueryInputs:
        argument = self.query.prepare(extras.argument, scaling, self.dtype)
        return QueryInputs._make(
            (extras.mixture.resized(self.spec, width), extras.number, argument)
        )

    def __call__(self, curve: Curve, extras: QueryInputs, schedule: Schedule) -> Answer:
        return self.query.answer(extras.mixture.problem_on(self.spec, curve, schedule), extras)


@dataclass(frozen=True)
class RestoreAnswer(Generic[Answer]):
    query: Query[Answer]
    selection: Selection

    def __call__(self, answer: Answer, scaling: Scaling) -> Answer:
        return self.query.restore(answer, scaling, self.selection)


class Local(NamedTuple):
    points: Pointwise
    bandwidth: AnyArray


@dataclass(frozen=True)
class AskMoments(Query[Local]):
    deriv: int

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> Local:
        points, _ = summarise(problem, given.mixture, self.deriv)
        return Local(points._replace(weight=None), bandwidth(problem, given.mixture))

    def restore(self, answer: Local, scaling: Scaling, selection: Selection) -> Local:
        keep = slice(selection.start, selection.stop)
        points = restore_points(answer.points, scaling, self.deriv, keep, selection.dtype)
        return Local(points, selection.of(answer.bandwidth * scaling.spacing, scaling))


@dataclass(frozen=True)
class AskState(Query[State]):
    """The value and the slope jointly, with a link."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> State:
        return joint_state(problem, given.mixture)

    def restore(self, answer: State, scaling: Scaling, selection: Selection) -> State:
        slopes = zip(answer[1:], (1, 0, 1, 2), strict=True)
        scaled = (selection.of(x / scaling.spacing**power, scaling) for x, power in slopes)
        return State._make([selection.of_curve(answer.w, scaling, 0), *scaled])


@dataclass(frozen=True)
class AskJumps(Query[tuple[AnyArray, ...]]):
    """In the order of t: each observation's place, and the probability and the mean size of a jump
    in the gap that follows. NaN in place of any other point."""

    def answer(self, problem: Problem, given: QueryInputs) -> tuple[AnyArray, ...]:
        curve, latent = problem.curve, given.mixture.mean_hyper(problem).latent
        answer = curve.position * curve.extent, latent["jump_probability"], latent["jump_mean"]
        return tuple(jnp.where(curve.observed, x, jnp.nan) for x in answer)

    def restore(
        self, answer: tuple[AnyArray, ...], scaling: Scaling, selection: Selection
    ) -> tuple[AnyArray, ...]:
        t, probability, mean = (scaling.blank(x[:, : selection.stop]) for x in answer)
        return scaling.first + t * scaling.spacing, probability, mean * scaling.scale


@dataclass(frozen=True)
class AskQuantiles(Query[AnyArray]):
    """The argument holds the probabilities."""

    deriv: int

    def values_held(self, components: int, width: int) -> int:
        return 4 * components * width

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return quantiles(problem, given.mixture, self.deriv, given.argument)

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return selection.of_curve(answer, scaling, self.deriv)


@dataclass(frozen=True)
class AskEnvelope(AskQuantiles):
    """The argument holds each component's half-width, in sds."""

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return envelope(problem, given.mixture, given.argument[0])


@dataclass(frozen=True)
class AskProjectedBand(AskQuantiles):
    """The argument holds the free band's half-width, in sds."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return projected_band(problem, given.mixture, given.argument[0])


@dataclass(frozen=True)
class AskCoefficients(Query[AnyArray]):
    """The covariates' means, and then their sds."""

    def workload(self, components: int) -> Workload:
        return Workload(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: QueryInputs) -> AnyArray:
        return coefficients(problem, given.mixture)

    def restore(self, answer: AnyArray, scaling: Scaling, selection: Selection) -> AnyArray:
        return scaling.blank(scaling.to_data_units(answer, 0, shift=False).astype(selection.dtype))


@dataclass(frozen=True)
class AskDraws(Query[Draws]):
    """The argument holds the key's bits."""

    count: int
    in_order: bool = False  # one draw from each component

    def workload(self, components: int) -> Workload:
        return Workload(self.count, 1, work=0.1 * self.count, keyed=True)

    def values_held(self, components: int, width: int) -> int:
        return (DRAWS_AT_ONCE * memory.SWEEPS // 2 + 8 * self.count) * width

    def answer(self, problem: Problem, given: QueryInputs) -> Draws:
        key = curve_key(given.argument, given.number)
        return draws(problem, given.mixture, key, self.count, self.in_order)

    def restore(self, answer: Draws, scaling: Scaling, selection: Selection) -> Draws:
        return answer._replace(
            value=selection.of_curve(answer.value, scaling, 0),
            slope=selection.of_curve(answer.slope, scaling, 1),
            noise_sd=scaling.blank(answer.noise_sd),
        )


@dataclass(frozen=True)
class AskHyperparameters(Query[dict[str, Array]]):
    knots: int | None

    def answer(self, problem: Problem, given: QueryInputs) -> dict[str, Array]:
        return hyperparameters(problem, given.mixture)

    def restore(
        self, answer: dict[str, Array], scaling: Scaling, selection: Selection
    ) -> dict[str, Array]:
        knots = self.knots or basis.knots_for(selection.stop)
        return jax.tree.map(
            scaling.blank, answer | {"log_lambda": answer["log_lambda"][..., :knots]}
        )


@dataclass(frozen=True)
class AskLeaveOneOut(Query[tuple[AnyArray, ...]]):
    def values_held(self, components: int, width: int) -> int:
        return (8 * components + 256) * width  # Student's density is a quadrature

    def answer(self, problem: Problem, given: QueryInputs) -> tuple[AnyArray, ...]:
        return leave_one_out(problem, given.mixture)

    def restore(
        self, answer: tuple[AnyArray, ...], scaling: Scaling, selection: Selection
    ) -> tuple[AnyArray, ...]:
        residual, sd, log_density = answer
        scaled = residual * scaling.response_unit, sd * scaling.response_unit, log_density
        return tuple(selection.of(x, scaling) for x in scaled)
