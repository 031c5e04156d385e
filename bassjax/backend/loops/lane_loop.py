"""A loop whose step is traced on single numbers, and is applied to each lane by itself."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from bassjax.backend.loops.fusing import fuse

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

Row = list[Array]
_LARGE_ARRAY = 1 << 17  # bytes
_SHORT_AXIS = 8
_read = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


@dataclass(frozen=True, eq=False)
class LaneLoop:
    """A loop whose operands are the carry, shaped (1, *lanes), and then the inputs, shaped (n,
    *lanes). So are its results. Either has length 1 along the axes of the lanes that share it."""

    step: "Jaxpr"
    carried: int
    length: int
    reverse: bool
    in_kernel: bool  # if it is compiled for an NVIDIA card

    @cached_property
    def sources(self) -> list[set[int]]:
        """For each result, the operands that it depends on after any number of steps."""
        known = {variable: {i} for i, variable in enumerate(self.step.invars)}

        def of(values: Sequence[object]) -> set[int]:
            return set().union(*(known[x] for x in values if not hasattr(x, "val")))  # type: ignore[index]

        for equation in self.step.eqns:
            known.update(dict.fromkeys(equation.outvars, of(equation.invars)))
        direct, found = [of([x]) for x in self.step.outvars], []
        for i, first in enumerate(direct):
            reached = first | {i} if i < self.carried else set(first)
            while more := {k for j in reached if j < self.carried for k in direct[j]} - reached:
                reached |= more
            found.append(reached)
        return found

    def results(self, operands: Sequence[Array | ShapedArray]) -> list[ShapedArray]:
        shared = (1,) * (operands[0].ndim - 1)
        lanes = (
            np.broadcast_shapes(shared, *(operands[k].shape[1:] for k in sources))
            for sources in self.sources
        )
        return [
            ShapedArray((1 if i < self.carried else self.length, *shape), x.aval.dtype)  # type: ignore[attr-defined]
            for i, (shape, x) in enumerate(zip(lanes, self.step.outvars, strict=True))
        ]

    def on_rows(self, operands: Sequence[Array]) -> tuple[Callable[[Row, Row], Row], Row]:
        """The step for whole rows, which computes once what lanes share, and its first carry."""
        shapes = [x.shape[1:] for x in self.results(operands)]
        given = shapes[: self.carried] + [x.shape[1:] for x in operands[self.carried :]]

        def apply(*values: Array) -> Row:
            return jax.core.eval_jaxpr(self.step, (), *values)

        for axis in reversed(range(len(given[0]))):
            into, out = ([None if x[axis] == 1 else 0 for x in side] for side in (given, shapes))
            apply = jax.vmap(apply, tuple(into), out) if 0 in into else apply

        def step(carry: Row, row: Row) -> Row:
            values = [jnp.squeeze(x) for x in (*carry, *row)]
            return list(map(jnp.reshape, fuse(apply(*values), apart=values), shapes))

        starts = zip(operands[: self.carried], shapes, strict=False)
        return step, [jnp.broadcast_to(x[0], shape) for x, shape in starts]


def by_scan(*operands: Array, loop: LaneLoop) -> list[Array]:
    """The reference, which every other form must equal."""
    on_rows, start = loop.on_rows(operands)

    def step(carry: Row, row: Row) -> tuple[Row, Row]:
        results = on_rows(carry, row)
        return results[: loop.carried], results[loop.carried :]

    last, rows = lax.scan(step, start, list(operands[loop.carried :]), loop.length, loop.reverse)
    return [x[None] for x in last] + rows


def _with_flat_lanes(operands: Sequence[Array], loop: LaneLoop, lanes: tuple[int, ...]) -> Row:
    """A short last axis, as of a curve's chains, leaves vectors half empty. With a long one, the
    copies of what lanes share would cost more than this saves."""
    full = (x if x.size == len(x) else jnp.broadcast_to(x, (len(x), *lanes)) for x in operands)
    results = by_ordered_loop(*(x.reshape(len(x), -1) for x in full), loop=loop)
    return [x.reshape(len(x), *lanes) for x in results]


def by_ordered_loop(*operands: Array, loop: LaneLoop) -> list[Array]:
    """`by_scan`, in which each row is read or written only after the one before.

    Where a step could touch two large arrays at once, XLA spreads it over a CPU's threads. That
    costs microseconds a step, for nanoseconds of work. So each index seems to depend on the array
    before it, through a test that LLVM knows to be false.
    """
    shapes = {x.shape[1:] for x in loop.results(operands)}
    axes = [size for size in min(shapes) if size > 1]
    if len(shapes) == 1 and len(axes) > 1 and axes[-1] <= _SHORT_AXIS:
        return _with_flat_lanes(operands, loop, *shapes)
    in_one_kernel = len(shapes) == 1 and operands[0].ndim <= 2  # as `fuse` fuses them
    itemsize = max(x.dtype.itemsize for x in operands)
    if in_one_kernel and loop.length * math.prod(*shapes) * itemsize < _LARGE_ARRAY:
        return by_scan(*operands, loop=loop)
    on_rows, start = loop.on_rows(operands)

    def step(count: Array, state: tuple[Row, Row]) -> tuple[Row, Row]:
        place = index = loop.length - 1 - count if loop.reverse else count

        def after(x: Array) -> Array:
            corner = x[(0,) * x.ndim]
            return place + ((corner > 0) & (corner < 0))

        row, written = [], []
        for x in operands[loop.carried :]:
            row.append(lax.optimization_barrier(_read(x, index)))
            index = after(row[-1])
        results = on_rows(state[0], row)
        for whole, x in zip(state[1], results[loop.carried :], strict=True):
            written.append(_write(whole, x, index))
            index = after(written[-1])
        return results[: loop.carried], written

    empty = [jnp.empty(x.shape, x.dtype) for x in loop.results(operands)[loop.carried :]]
    last, rows = lax.fori_loop(np.int32(0), np.int32(loop.length), step, (start, empty))
    return [x[None] for x in last] + rows
