"""What every question about a finished fit has in common, and the kernel that runs one.

A query is hashable, and equal ones share their compiled code. It says how to answer for one
standardised curve, and how to take a batch of answers back to the data's order and units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple

from jax import Array

from bassjax.backend import memory
from bassjax.backend.kernel import Answer, Kernel, Workload
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.standardise import Scaling
from bassjax.model.assembly import model_of
from bassjax.model.core.curve import Curve
from bassjax.model.core.mixture import Mixture
from bassjax.model.core.problem import Problem
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray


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
