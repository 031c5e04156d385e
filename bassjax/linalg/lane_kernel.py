"""A loop as one kernel on Pallas's Mosaic GPU back end, with a lane to each thread."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from bassjax.linalg.schedule import THREADS

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

_WELL_FILLED, _LEAST_FILLED = 0.75, 0.25


class Loop(NamedTuple):
    """Its operands are the carry, shaped (1, *lanes), and then the inputs, shaped (n, *lanes).
    So are its results. An operand has length 1 along the axes of lanes that share it."""

    step: "Jaxpr"  # on single numbers
    carried: int
    length: int
    reverse: bool
    interpreted: bool

    def apply(self, *values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.step, (), *values)

    def results(self, operands: Sequence[Array | ShapedArray]) -> list[ShapedArray]:
        lanes = np.broadcast_shapes(*(x.shape[1:] for x in operands))
        return [
            ShapedArray((1 if i < self.carried else self.length, *lanes), x.aval.dtype)  # type: ignore[attr-defined]
            for i, x in enumerate(self.step.outvars)
        ]


def _filled(lanes: int) -> float:
    return lanes / (THREADS * -(-lanes // THREADS))


def _arrangement(inputs: Sequence[Array], lanes: tuple[int, ...]) -> list[list[int]]:
    """The axes of lanes, in groups that act as one because the same inputs share them.

    The last group lies along a block's threads, and each place in the others gets blocks of its
    own. It is empty if there are so few lanes that padding would waste most of the memory.
    """
    by_sharing: dict[tuple[bool, ...], list[int]] = {}
    for axis in range(1, len(lanes) + 1):
        sharing = tuple(x.shape[axis] > 1 for x in inputs)
        by_sharing.setdefault(sharing, []).append(axis)
    groups = list(by_sharing.values())
    fills = [min(_filled(math.prod(lanes[i - 1] for i in x)), _WELL_FILLED) for x in groups]
    if max(fills, default=0) < _LEAST_FILLED:
        return [*groups, []]
    across = groups.pop(max(range(len(groups)), key=lambda k: (fills[k], k)))
    return [*groups, across]


def _launch(loop: Loop, operands: list[Array], results: list[ShapedArray]) -> list[Array]:
    """The last axis has length 1, or fills whole blocks."""
    from jax import pallas  # it takes half a second to import
    from jax.pallas import mosaic_gpu  # type: ignore[attr-defined]

    *outer, inner = results[0].shape[1:]
    grid = (*outer, -(-inner // THREADS))

    def body(*arrays: jax.Ref) -> None:
        place = list[Array]()
        rest = pallas.program_id(0) if loop.interpreted else lax.axis_index("block")
        for size in map(np.int32, reversed(grid)):
            place.insert(0, lax.rem(rest, size))
            rest = lax.div(rest, size)
        in_block = (*place[:-1], pallas.ds(place[-1] * THREADS, THREADS))

        def at(array: jax.Ref, row: Array | int) -> tuple[object, ...]:
            return (
                row,
                *(x if n > 1 else 0 for x, n in zip(in_block, array.shape[1:], strict=True)),
            )

        def read(array: jax.Ref, row: Array | int) -> Array:
            value = array[at(array, row)]
            if inner == 1 or value.ndim:
                return value
            # Left as one number for all threads, an integer would lose its sign in a select.
            value, layout = jnp.full(THREADS, value), mosaic_gpu.Layout.WG_STRIDED((THREADS,), 1)
            return value if loop.interpreted else mosaic_gpu.layout_cast(value, layout)

        given, written = arrays[: len(operands)], arrays[len(operands) :]
        apply = jax.vmap(loop.apply) if inner > 1 else loop.apply

        def step(count: Array, carry: list[Array]) -> list[Array]:
            row = loop.length - 1 - count if loop.reverse else count
            values = apply(*carry, *(read(x, row) for x in given[loop.carried :]))
            for array, value in list(zip(written, values, strict=True))[loop.carried :]:
                array[at(array, row)] = value
            return values[: loop.carried]

        start = [read(x, 0) for x in given[: loop.carried]]
        last = lax.fori_loop(np.int32(0), np.int32(loop.length), step, start)
        for array, value in zip(written, last, strict=False):
            array[at(array, 0)] = value

    # No array is both read and written, so threads never need to wait for each other.
    settings = mosaic_gpu.CompilerParams(
        unsafe_no_auto_barriers=True, lowering_semantics=mosaic_gpu.LoweringSemantics.Lane
    )
    return pallas.kernel(
        body,
        out_type=[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results],
        compiler_params=settings,
        mesh=mosaic_gpu.Mesh(grid=(math.prod(grid),), grid_names=("block",)),
        name="sweep",
        interpret=loop.interpreted,
    )(*operands)


def in_kernel(*operands: Array, loop: Loop) -> list[Array]:
    lanes = loop.results(operands)[0].shape[1:]
    groups = _arrangement(operands[loop.carried :], lanes)
    order = [0, *(axis for group in groups for axis in group)]
    count = math.prod(lanes[axis - 1] for axis in groups[-1])

    def arranged(x: Array) -> Array:
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        padding = [(0, 0)] * len(sizes) + [(0, -count % THREADS if sizes[-1] > 1 else 0)]
        return jnp.pad(x.transpose(order).reshape(len(x), *sizes), padding)

    def restored(x: Array) -> Array:
        x = x[..., :count].reshape(len(x), *(lanes[axis - 1] for axis in order[1:]))
        return x.transpose(np.argsort(order).tolist())

    carry = [jnp.broadcast_to(x, (1, *lanes)) for x in operands[: loop.carried]]
    given = [arranged(x) for x in (*carry, *operands[loop.carried :])]
    return [restored(x) for x in _launch(loop, given, loop.results(given))]
