"""A computation on one standardised curve, and how it is laid over a chunk of curves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from bassjax.batch.standardise import Rows, Scaling, standardise
from bassjax.linalg.fusing import together
from bassjax.linalg.schedule import Schedule
from bassjax.model.curve import Curve
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, namespace, pad_last, some_curves, without_repeats

# Pytrees of arrays: what a kernel takes besides the curve, and what it returns.
Extras = TypeVar("Extras")
Answer = TypeVar("Answer")
# Takes a batch of a kernel's results back to the caller's terms, in NumPy or under a trace.
Restore = Callable[[Answer, Scaling], Answer]


class PaddedRestore(ABC, Generic[Answer]):
    """A `Restore` in two steps, of which the first can be compiled for curves of any length."""

    @abstractmethod
    def padded(self, width: int) -> Restore[Answer]: ...

    @abstractmethod
    def trimmed(self, answer: Answer) -> Answer: ...


class Workload(NamedTuple):
    """What a kernel asks of the plan."""

    copies: int = 1  # of the curve that it holds at once, as chains or draws
    lanes: int | None = None  # the curves per call on a CPU, where the kernel knows best
    chains: bool = False  # which amplify rounding, so a curve's arrays must not depend on the batch
    broadcasts: bool = False  # it takes a last axis of lanes as it is, without `vmap`
    work: float = 1.0  # per point, in default fits
    heavy: bool = False  # so much work for each curve that small calls cost the host nothing
    keyed: bool = False  # it draws from a JAX key, whose generator is most of what XLA compiles


class Kernel(ABC, Generic[Extras, Answer]):
    """Kernels with the same `repr` share their compiled code, in this process and later ones."""

    spec: Spec
    dtype: str

    @property
    @abstractmethod
    def workload(self) -> Workload: ...

    @abstractmethod
    def values_held(self, width: int) -> int:
        """The most numbers that one curve keeps in an accelerator's memory at once."""

    def prepare(self, extras: Extras, scaling: Scaling, width: int) -> Extras:
        """A batch of extras in standardised units, in shapes that depend on the width alone."""
        return extras

    @abstractmethod
    def __call__(self, curve: Curve, extras: Extras, schedule: Schedule) -> Answer:
        """One curve's results, standardised and sorted."""


class Sharing(IntEnum):
    """What the curves of a chunk have in common. Each degree is faster, and is compiled apart."""

    NOTHING = 0
    COUNTS = 1  # which turns the gathers and scatters of Ω into copies of whole rows
    DESIGN = 2


_OF_Y = ("y", "rounding", "log_scale", "terms_of_y")
_SHARED = {
    Sharing.NOTHING: (),
    Sharing.COUNTS: ("rank", "n"),
    Sharing.DESIGN: tuple(name for name in Curve._fields if name not in _OF_Y),
}


def sharing_in(curve: Curve) -> Sharing:
    fields = curve._asdict()

    def holds(names: tuple[str, ...]) -> bool:
        arrays = jax.tree.leaves([fields[name] for name in names])
        return all(len(without_repeats(x)) == 1 for x in arrays)

    return next(degree for degree in reversed(Sharing) if holds(_SHARED[degree]))


def split_shared(curve: Curve, sharing: Sharing) -> tuple[Curve, Curve]:
    """Each field is in one of the two, and None in the other."""
    count, fields, names = len(curve.y), curve._asdict().items(), _SHARED[sharing]
    shared = Curve._make(some_curves(x, 0) if name in names else None for name, x in fields)
    rest = Curve._make(None if name in names else x for name, x in fields)
    return shared, jax.tree.map(
        lambda x: x if len(x) == count else namespace(x).broadcast_to(x, (count, *x.shape[1:])),
        rest,
    )


@jax.default_matmul_precision("highest")  # a GPU would keep only 10 bits of a float32
def over_chunk(
    kernel: Kernel[Extras, Answer],
    schedule: Schedule,
    shared: Curve,
    separate: Curve,
    extras: Extras,
) -> Answer:
    """The curves lie in the first axis of `separate`, of `extras` and of the result."""

    def one_curve(separate: Curve, extras: Extras, shared: Curve = shared) -> Answer:
        curve = separate._replace(
            **{name: x for name, x in shared._asdict().items() if x is not None}
        )
        return kernel(curve, extras, schedule)

    if len(separate.y) == 1:
        results = one_curve(*jax.tree.map(lambda x: x[0], (separate, extras)))
        return jax.tree.map(lambda x: x[None], results)
    # With curves in the last axis, each step of a sweep works on contiguous memory.
    in_lanes, extras = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (separate, extras))
    if not kernel.workload.broadcasts:
        return jax.vmap(one_curve, in_axes=-1)(in_lanes, extras)
    results = together(one_curve(in_lanes, extras, jax.tree.map(lambda x: x[..., None], shared)))
    if schedule.whole_loops:  # fused with the transposition, the last gathers would be slow
        results = lax.optimization_barrier(results)
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (len(separate.y), *x.shape[:-1])),
        results,
    )


def in_turns(
    kernel: Kernel[Extras, Answer],
    schedule: Schedule,
    shared: Curve,
    separate: Curve,
    extras: Extras,
) -> Answer:
    """`over_chunk`, on as many curves at a time as a CPU's cache holds. Calls that small would cost
    the host more than they save."""
    count, lanes = len(separate.y), schedule.lanes
    if not (kernel.workload.broadcasts and lanes and count > lanes and count % lanes == 0):
        return over_chunk(kernel, schedule, shared, separate, extras)
    turns = jax.tree.map(
        lambda x: x.reshape(count // lanes, lanes, *x.shape[1:]), (separate, extras)
    )
    answer = lax.map(lambda turn: over_chunk(kernel, schedule, shared, *turn), turns)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), answer)


@jax.default_matmul_precision("highest")
def from_rows(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    schedule: Schedule,
    width: int,
    least_dtype: str,
    rows: Rows,
    extras: Extras,
) -> Answer:
    """A chunk from the caller's terms to the caller's terms, under a trace."""

    def widened(x: jax.Array) -> AnyArray:
        x = jnp.broadcast_to(x, rows.y.shape).astype(jnp.result_type(x, least_dtype))
        return pad_last(x, width)

    curve, scaling = standardise(jax.tree.map(widened, rows), kernel.spec, kernel.dtype)
    prepared = kernel.prepare(extras, scaling, width)
    answer = over_chunk(kernel, schedule, *split_shared(curve, Sharing.NOTHING), prepared)
    return restore(answer, scaling)
