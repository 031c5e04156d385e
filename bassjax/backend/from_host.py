"""Run a kernel with NumPy to sort, scale and restore. Chunks go through a pool of threads, so that
working memory does not grow with the batch."""

import threading
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from bassjax.backend.compiling import KernelCode
from bassjax.backend.devices import turn_on
from bassjax.backend.kernel import (
    Answer,
    Extras,
    Restore,
    has_shared_design,
    split_shared,
)
from bassjax.backend.plan import ExecutionPlan
from bassjax.data.standardise import Rows, standardise
from bassjax.support.arrays import (
    AnyArray,
    pad_curves,
    pad_last,
    some_curves,
    without_repeats,
)
from bassjax.support.pipeline import side_by_side
from bassjax.support.progress import Advance

_FEW_POINTS = 2048


def _rows_from(start: int, count: int, x: AnyArray) -> AnyArray:
    return x if len(x) == 1 else x[start : start + count]


def _widened(rows: Rows, width: int) -> Rows:
    return jax.tree.map(lambda x: pad_last(np.asarray(x, np.float64), width), rows)


def _run_task(
    code: KernelCode[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
    deliver: Callable[[int, Answer], None],
) -> None:
    """Each call's results are delivered while they are in the cache, with their first row."""
    kernel, shape, count, size = code.kernel, plan.shape, len(rows.y), plan.per_call
    padded = -(-count // size) * size
    rows = jax.tree.map(without_repeats, rows._replace(y=rows.y[:1]))._replace(
        y=pad_curves(rows.y, padded)
    )
    rows = jax.tree.map(lambda x: x if len(x) == 1 else pad_curves(x, padded), rows)
    rows = _widened(rows, shape.width)
    extras = jax.tree.map(lambda x: pad_curves(x, padded), extras)
    # Both settings hold for this thread alone.
    with jax.enable_x64(kernel.dtype == "float64"), np.errstate(all="ignore"):
        curve, scaling = standardise(rows, kernel.spec, kernel.dtype)
        shape = shape._replace(shared_design=shape.shared_design and has_shared_design(curve))
        shared, separate = split_shared(curve, shape.shared_design)
        extras, starts = kernel.prepare(extras, scaling, shape.width), range(0, count, size)
        chunks = [some_curves((separate, extras), slice(i, i + size)) for i in starts]
        call = code.for_chunk(shape, shared, *chunks[0])
        for start, chunk in zip(starts, chunks, strict=True):
            with turn_on(plan.devices[0]):
                answer = jax.tree.map(np.asarray, call(shared, *chunk))
            answer = restore(answer, jax.tree.map(partial(_rows_from, start, size), scaling))
            if start + size > count:
                answer = some_curves(answer, slice(count - start))
            deliver(start, answer)


def run_from_host(
    code: KernelCode[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
    advance: Advance,
) -> Answer:
    count, size = len(rows.y), plan.per_call * plan.calls_per_task
    if rows.y.size <= _FEW_POINTS and count <= plan.per_call and code.is_loaded(plan.shape):
        # Nothing will be traced or take long, so a thread would only add its own cost.
        answers: list[Answer] = []
        with jax.core.eval_context():
            _run_task(code, restore, plan, rows, extras, lambda _, x: answers.append(x))
        advance(count)
        return jax.tree.map(np.array, answers[0])
    parts = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    output: list[Answer] = []
    first = threading.Lock()

    def deliver(part: slice, start: int, piece: Answer) -> None:
        with first:
            if not output:
                output.append(
                    jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), piece)
                )
        for whole, x in zip(*map(jax.tree.leaves, (output, piece)), strict=True):
            whole[part][start : start + len(x)] = x

    def work(part: slice) -> None:
        _run_task(code, restore, plan, *some_curves((rows, extras), part), partial(deliver, part))

    # Threads also keep a caller's trace away from concrete work, and Ctrl-C responsive.
    for part, _ in zip(
        parts, side_by_side(work, parts, plan.threads, 2 * plan.threads), strict=True
    ):
        advance(part.stop - part.start)
    return output[0]
