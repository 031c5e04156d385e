"""Run a kernel on arrays that are traced, or that stay on their device, standardising there."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.batch.standardise import Rows
from bassjax.runtime.compiling import KernelCode
from bassjax.runtime.devices import turn_on
from bassjax.runtime.kernel import Answer, Extras, Kernel, Restore, from_rows
from bassjax.runtime.plan import ExecutionPlan
from bassjax.runtime.progress import Advance
from bassjax.support.arrays import AnyArray, Tree, pad_curves, some_curves, without_repeats
from bassjax.support.forking import require_threads
from bassjax.support.pipeline import side_by_side


@partial(jax.jit, static_argnums=(0, 1, 2))
def run_traced(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
) -> Answer:
    count, (width, lanes, *_) = len(rows.y), plan.shape
    padded = -(-count // lanes) * lanes
    chunks = jax.tree.map(
        lambda x: pad_curves(x, padded).reshape(padded // lanes, lanes, *x.shape[1:]),
        (rows, extras),
    )

    def one_chunk(chunk: tuple[Rows, Extras]) -> Answer:
        return from_rows(kernel, restore, plan.schedule, width, kernel.dtype, *chunk)

    if padded == lanes:
        return some_curves(one_chunk(some_curves(chunks, 0)), slice(count))
    results = lax.map(jax.checkpoint(one_chunk, prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:count], results)


@jax.jit
def _picked(x: Array, places: Array) -> Array:
    return x[places]


@partial(jax.jit, static_argnums=1)
def _joined(pieces: list[Tree], count: int) -> Tree:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *pieces)


def run_on_device(
    code: KernelCode[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
    advance: Advance,
) -> Answer:
    count, (width, lanes, *_), device = len(rows.y), plan.shape, plan.devices[0]

    def one_chunk(start: int) -> Answer:
        places = np.minimum(np.arange(start, start + lanes, dtype=np.int32), count - 1)

        def picked(x: AnyArray) -> AnyArray:
            return _picked(x, places) if isinstance(x, jax.Array) else x[places]

        def picked_or_shared(x: AnyArray) -> AnyArray:
            return picked(x) if isinstance(x, jax.Array) or len(without_repeats(x)) > 1 else x[:1]

        with jax.enable_x64(True), jax.default_device(device):
            chunk = jax.tree.map(picked_or_shared, rows), jax.tree.map(picked, extras)
            call = code.for_rows(restore, width, *chunk)
            with turn_on(device):
                return jax.block_until_ready(call(*chunk))

    require_threads("JAX")
    pieces = list[Answer]()
    for piece in side_by_side(one_chunk, range(0, count, lanes), plan.threads, plan.threads):
        advance(min(lanes, count - lanes * len(pieces)))
        pieces.append(piece)
    with jax.enable_x64(True):
        return pieces[0] if count == lanes else _joined(pieces, count)
