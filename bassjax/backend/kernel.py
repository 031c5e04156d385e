"""A computation on one standardised curve, and how it is laid over a chunk of curves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from bassjax.backend.loops.fusing import fuse
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.standardise import Rows, Scaling, standardise
from bassjax.model.core.curve import Curve
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, namespace, pad_last, some_curves, without_repeats

# Pytrees of arrays: what a kernel takes besides the curve, and what it returns.
Extras = TypeVar("Extras")
Answer = TypeVar("Answer")
# Takes a batch of a kernel's results back to the caller's terms, in NumPy or under a trace.
Restore = Callable[[Answer, Scaling], Answer]
# Tests a chunk's restored results under a trace, and gives values for each curve.
Check = Callable[[Rows, Extras, Answer], dict[str, AnyArray]]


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
    in_lockstep: bool = False  # its chains share their number of steps, and so may share a design
    broadcasts: bool = False  # it takes a last axis of lanes as it is, without `vmap`
    work: float = 1.0  # per point, in default fits
    heavy: bool = False  # so much work for each curve that small calls cost the host nothing
    keyed: bool = False  # it draws from a JAX key, whose generator is most of what XLA compiles


class Kernel(ABC, Generic[Extras, Answer]):
    """Kernels with the same `repr` share their compiled code, in this process and later ones."""

    spec: Spec
    dtype: str
    # The fields of its answer that stay on a card until somebody reads them.
    seldom_read: ClassVar[frozenset[str]] = frozenset()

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


_OF_Y = ("y", "rounding", "log_scale", "terms_of_y")
_DESIGN = tuple(name for name in Curve._fields if name not in _OF_Y)


def has_shared_design(curve: Curve) -> bool:
    arrays = jax.tree.leaves([getattr(curve, name) for name in _DESIGN])
    return all(len(without_repeats(x)) == 1 for x in arrays)


def split_shared(curve: Curve, shared_design: bool) -> tuple[Curve, Curve]:
    """What the curves share, and the rest. Each field is in one, and None in the other."""
    count, fields, names = len(curve.y), curve._asdict().items(), _DESIGN if shared_design else ()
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
    results = fuse(one_curve(in_lanes, extras, jax.tree.map(lambda x: x[..., None], shared)))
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
    shared_design: bool,
    least_dtype: str,
    rows: Rows,
    extras: Extras,
) -> Answer:
    """A chunk from the caller's terms to the caller's terms, under a trace."""
    rows = jax.tree.map(lambda x: pad_last(x.astype(jnp.result_type(x, least_dtype)), width), rows)
    if not shared_design:
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, rows.y.shape), rows)
    curve, scaling = standardise(rows, kernel.spec, kernel.dtype, shared_design)
    parts = split_shared(curve, shared_design and has_shared_design(curve))
    answer = over_chunk(kernel, schedule, *parts, kernel.prepare(extras, scaling, width))
    return restore(answer, scaling)
