"""The questions that can be put to a finished fit, one class each.

A question is hashable, and equal ones share their compiled code. It says how to answer for one
standardised curve, and how to take a batch of answers back to the data's order and units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bassjax.batch.kernel import Answer, Demand, Kernel
from bassjax.batch.standardise import Scaling
from bassjax.kernels import memory
from bassjax.kernels.fit import restore_points
from bassjax.linalg.schedule import Schedule
from bassjax.linalg.steps import State
from bassjax.model import basis
from bassjax.model.curve import Curve
from bassjax.model.mixture import Mixture
from bassjax.model.problem import Problem
from bassjax.model.spec import Spec
from bassjax.posterior.draws import DRAWS_AT_ONCE, Draws, draws
from bassjax.posterior.envelope import envelope
from bassjax.posterior.hyperparameters import hyperparameters
from bassjax.posterior.leave_one_out import leave_one_out
from bassjax.posterior.moments import Pointwise, bandwidth, joint_state, summarise
from bassjax.posterior.quantiles import quantiles
from bassjax.support.arrays import AnyArray, curve_key, namespace


class Given(NamedTuple):
    """What a question knows of a curve, besides its data."""

    mixture: Mixture
    number: Array  # its place in the batch, which seeds its draws
    argument: Array  # a vector that compiled code must not depend on


class Wanted(NamedTuple):
    """Which of the points an answer is for, and in what precision."""

    start: int
    stop: int
    dtype: str
    tail: float = 0.025  # on each side of an interval

    def of(self, values: AnyArray, scaling: Scaling) -> AnyArray:
        return scaling.restore(values, slice(self.start, self.stop), self.dtype)

    def of_curve(self, values: AnyArray, scaling: Scaling, deriv: int) -> AnyArray:
        return self.of(scaling.to_data_units(values, deriv, shift=True), scaling)


class Question(ABC, Generic[Answer]):
    stored = 0  # draws, where they come from the extended sweeps

    def demand(self, components: int) -> Demand:
        return Demand(components, work=0.3)

    def values_held(self, components: int, width: int) -> int:
        """Besides the mixture and one pair of sweeps."""
        return 0

    def prepare(self, argument: AnyArray, scaling: Scaling, dtype: str) -> AnyArray:
        return argument

    @abstractmethod
    def answer(self, problem: Problem, given: Given) -> Answer: ...

    @abstractmethod
    def restore(self, found: Answer, scaling: Scaling, wanted: Wanted) -> Answer: ...


@dataclass(frozen=True)
class QuestionKernel(Kernel[Given, Answer]):
    spec: Spec
    dtype: str
    question: Question[Answer]
    components: int

    @property
    def demand(self) -> Demand:
        own = self.question.demand(self.components)
        if not self.spec.structured:
            return own
        copies = max(
            own.copies * (own.lanes == 1), self.question.stored // 8, memory.EXTENDED_COPIES
        )
        return Demand(copies, own.lanes, work=self.components / 30)

    def values_held(self, width: int) -> int:
        own = self.question.values_held(self.components, width)
        own += self.spec.structured * 8 * self.question.stored * width
        return (
            own
            + memory.of_sweeps(self.spec, width)
            + memory.of_mixture(self.spec, width, self.components)
        )

    def prepare(self, extras: Given, scaling: Scaling, width: int) -> Given:
        argument = self.question.prepare(extras.argument, scaling, self.dtype)
        return Given._make((extras.mixture.resized(self.spec, width), extras.number, argument))

    def __call__(self, curve: Curve, extras: Given, schedule: Schedule) -> Answer:
        return self.question.answer(extras.mixture.problem_on(self.spec, curve, schedule), extras)


@dataclass(frozen=True)
class RestoreAnswer(Generic[Answer]):
    question: Question[Answer]
    wanted: Wanted

    def __call__(self, found: Answer, scaling: Scaling) -> Answer:
        return self.question.restore(found, scaling, self.wanted)


class Local(NamedTuple):
    points: Pointwise
    bandwidth: AnyArray


@dataclass(frozen=True)
class AskMoments(Question[Local]):
    deriv: int

    def demand(self, components: int) -> Demand:
        return Demand(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: Given) -> Local:
        points, _ = summarise(problem, given.mixture, self.deriv)
        return Local(points._replace(weight=None), bandwidth(problem, given.mixture))

    def restore(self, found: Local, scaling: Scaling, wanted: Wanted) -> Local:
        keep = slice(wanted.start, wanted.stop)
        points = restore_points(found.points, scaling, self.deriv, keep, wanted.dtype)
        return Local(points, wanted.of(found.bandwidth * scaling.spacing, scaling))


@dataclass(frozen=True)
class AskState(Question[State]):
    """The value and the slope jointly, with a link."""

    def demand(self, components: int) -> Demand:
        return Demand(broadcasts=True, work=components / 12)

    def answer(self, problem: Problem, given: Given) -> State:
        return joint_state(problem, given.mixture)

    def restore(self, found: State, scaling: Scaling, wanted: Wanted) -> State:
        slopes = zip(found[1:], (1, 0, 1, 2), strict=True)
        scaled = (wanted.of(x / scaling.spacing**power, scaling) for x, power in slopes)
        return State._make([wanted.of_curve(found.w, scaling, 0), *scaled])


@dataclass(frozen=True)
class AskJumps(Question[tuple[AnyArray, ...]]):
    """In the order of t: each observation's place, and the probability and the mean size of a jump
    in the gap that follows. NaN in place of any other point."""

    def answer(self, problem: Problem, given: Given) -> tuple[AnyArray, ...]:
        curve, latent = problem.curve, given.mixture.mean_hyper(problem).latent
        found = curve.position * curve.extent, latent["jump_probability"], latent["jump_mean"]
        return tuple(jnp.where(curve.observed, x, jnp.nan) for x in found)

    def restore(
        self, found: tuple[AnyArray, ...], scaling: Scaling, wanted: Wanted
    ) -> tuple[AnyArray, ...]:
        t, probability, mean = (scaling.blank(x[:, : wanted.stop]) for x in found)
        return scaling.first + t * scaling.spacing, probability, mean * scaling.scale


@dataclass(frozen=True)
class AskQuantiles(Question[AnyArray]):
    """The argument holds the probabilities."""

    deriv: int

    def values_held(self, components: int, width: int) -> int:
        return 8 * components * width

    def answer(self, problem: Problem, given: Given) -> AnyArray:
        return quantiles(problem, given.mixture, self.deriv, given.argument)

    def restore(self, found: AnyArray, scaling: Scaling, wanted: Wanted) -> AnyArray:
        return wanted.of_curve(found, scaling, self.deriv)


@dataclass(frozen=True)
class AskEnvelope(AskQuantiles):
    """The argument holds each component's half-width, in sds."""

    def answer(self, problem: Problem, given: Given) -> AnyArray:
        return envelope(problem, given.mixture, given.argument[0])


@dataclass(frozen=True)
class AskDraws(Question[Draws]):
    """The argument holds the key's bits."""

    count: int
    in_order: bool = False  # one draw from each component

    def demand(self, components: int) -> Demand:
        return Demand(self.count, 1, work=0.1)

    def values_held(self, components: int, width: int) -> int:
        return (DRAWS_AT_ONCE * memory.SWEEPS // 2 + 8 * self.count) * width

    def answer(self, problem: Problem, given: Given) -> Draws:
        key = curve_key(given.argument, given.number)
        return draws(problem, given.mixture, key, self.count, self.in_order)

    def restore(self, found: Draws, scaling: Scaling, wanted: Wanted) -> Draws:
        return found._replace(
            value=wanted.of_curve(found.value, scaling, 0),
            slope=wanted.of_curve(found.slope, scaling, 1),
            noise_sd=scaling.blank(found.noise_sd),
        )


@dataclass(frozen=True)
class AskHyperparameters(Question[dict[str, Array]]):
    knots: int | None

    def answer(self, problem: Problem, given: Given) -> dict[str, Array]:
        return hyperparameters(problem, given.mixture)

    def restore(
        self, found: dict[str, Array], scaling: Scaling, wanted: Wanted
    ) -> dict[str, Array]:
        knots = self.knots or basis.knots_for(wanted.stop)
        return jax.tree.map(scaling.blank, found | {"log_lambda": found["log_lambda"][..., :knots]})


@dataclass(frozen=True)
class AskLeaveOneOut(Question[tuple[AnyArray, ...]]):
    linked: bool = False
    counts: bool = False  # whose probabilities have no unit

    def values_held(self, components: int, width: int) -> int:
        return (8 * components + 256) * width  # Student's density is a quadrature

    def answer(self, problem: Problem, given: Given) -> tuple[AnyArray, ...]:
        return leave_one_out(problem, given.mixture)

    def restore(
        self, found: tuple[AnyArray, ...], scaling: Scaling, wanted: Wanted
    ) -> tuple[AnyArray, ...]:
        residual, sd, log_density = found
        scale = (scaling.through_link() if self.linked else scaling).scale
        log_unit = 0 if self.counts else namespace(scale).log(scale)
        scaled = residual * scale, sd * scale, log_density - log_unit
        return tuple(wanted.of(x, scaling) for x in scaled)
