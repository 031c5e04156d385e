"""Run a kernel written for one standardised curve on a whole batch.

Concrete input goes chunk by chunk through a pool of threads, so working memory does not grow with
the batch. Traced input goes through `lax.map`, with the same standardisation.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bassjax.batch.compiling import Family
from bassjax.batch.kernel import (
    Answer,
    Extras,
    Kernel,
    Restore,
    Sharing,
    over_chunk,
    sharing_in,
    split_shared,
)
from bassjax.batch.plan import Layout, Plan, Size, make_plan, thrifty_plan
from bassjax.batch.standardise import Rows, standardise
from bassjax.options.settings import Compute
from bassjax.support.arrays import (
    AnyArray,
    is_traced,
    namespace,
    pad_last,
    some_curves,
    without_repeats,
)

Advance = Callable[[int], object]


def _pad_curves(x: AnyArray, count: int) -> AnyArray:
    if len(x) == count:
        return x
    xp = namespace(x)
    return xp.concatenate([x, xp.broadcast_to(x[-1:], (count - len(x), *x.shape[1:]))])


def _rows_from(start: int, count: int, x: AnyArray) -> AnyArray:
    return x if len(x) == 1 else x[start : start + count]


def _run_task(
    family: Family[Extras, Answer],
    restore: Restore[Answer],
    plan: Plan,
    rows: Rows,
    extras: Extras,
    deliver: Callable[[int, Answer], None],
) -> None:
    """Each call's results are delivered while they are in the cache, with their first row."""
    kernel, layout, count = family.kernel, plan.layout, len(rows.y)
    padded = -(-count // plan.per_call) * plan.per_call
    t, weights = jax.tree.map(without_repeats, (rows.t, rows.weights))
    rows = Rows(t, _pad_curves(rows.y, padded), weights)
    rows = jax.tree.map(lambda x: x if len(x) == 1 else _pad_curves(x, padded), rows)
    rows = jax.tree.map(lambda x: pad_last(np.asarray(x, np.float64), layout.width), rows)
    extras = jax.tree.map(lambda x: _pad_curves(x, padded), extras)
    # Both settings hold for this thread alone.
    with jax.enable_x64(kernel.dtype == "float64"), np.errstate(all="ignore"):
        curve, scaling = standardise(rows, kernel.spec, kernel.dtype)
        if layout.sharing:
            layout = layout._replace(sharing=min(layout.sharing, sharing_in(curve)))
        shared, own = split_shared(curve, layout.sharing)
        extras = kernel.prepare(extras, scaling, layout.width)
        starts = range(0, padded, plan.per_call)
        chunks = [some_curves((own, extras), slice(i, i + plan.per_call)) for i in starts]
        code = family.code_for(layout, shared, *chunks[0])
        for chunk, start in zip(chunks, starts, strict=True):
            own_scaling = jax.tree.map(partial(_rows_from, start, plan.per_call), scaling)
            found = restore(jax.tree.map(np.asarray, code(shared, *chunk)), own_scaling)
            deliver(
                start,
                found
                if start + plan.per_call <= count
                else some_curves(found, slice(count - start)),
            )


def _in_order(work: Callable[[slice], None], parts: list[slice], threads: int) -> Iterator[None]:
    """Threads also keep a caller's trace away from concrete work, and Ctrl-C responsive."""
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[None]]()
    try:
        for part in parts:
            waiting.append(pool.submit(work, part))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _run_on_host(
    task: Callable[[Rows, Extras, Callable[[int, Answer], None]], None],
    plan: Plan,
    rows: Rows,
    extras: Extras,
    advance: Advance | None,
) -> Answer:
    count, size = len(rows.y), plan.per_call * plan.calls_per_task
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
        task(*some_curves((rows, extras), part), partial(deliver, part))

    for part, _ in zip(parts, _in_order(work, parts, plan.threads), strict=True):
        if advance:
            advance(part.stop - part.start)
    return output[0]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_traced(
    kernel: Kernel[Extras, Answer], restore: Restore[Answer], plan: Plan, rows: Rows, extras: Extras
) -> Answer:
    count, (width, lanes, *_) = len(rows.y), plan.layout
    padded = -(-count // lanes) * lanes
    rows = jax.tree.map(lambda x: pad_last(x.astype(jnp.result_type(x, kernel.dtype)), width), rows)
    chunks = jax.tree.map(
        lambda x: _pad_curves(x, padded).reshape(-1, lanes, *x.shape[1:]), (rows, extras)
    )

    def one_chunk(chunk: tuple[Rows, Extras]) -> Answer:
        curve, scaling = standardise(chunk[0], kernel.spec, kernel.dtype)
        prepared = kernel.prepare(chunk[1], scaling, width)
        found = over_chunk(kernel, plan.schedule, *split_shared(curve, Sharing.NOTHING), prepared)
        return restore(found, scaling)

    if padded == lanes:
        return some_curves(one_chunk(some_curves(chunks, 0)), slice(count))
    results = lax.map(jax.checkpoint(one_chunk, prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:count], results)


def _likely_sharing(rows: Rows) -> Sharing:
    """From a few curves. A task whose curves share less says so itself."""
    some = some_curves(rows, slice(None, None, max(1, len(rows.y) // 64)))
    t, missing, *weights = jax.tree.leaves(some._replace(y=np.isnan(some.y)))
    if all(
        np.array_equal(x, np.broadcast_to(x[0], x.shape), equal_nan=True)
        for x in (t, missing, *weights)
    ):
        return Sharing.DESIGN
    return Sharing.NOTHING if missing.any() else Sharing.COUNTS


def map_curves(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    rows: Rows,
    extras: Extras,
    compute: Compute,
    in_groups: bool = False,
    advance: Advance | None = None,
) -> Answer:
    """Every leaf of `rows`, of `extras` and of the result has the curves in its first axis.

    `in_groups` says that these are some of a ragged batch, whose longer curves came first.
    """
    count, length = rows.y.shape
    if count == 0:
        # One empty curve gives the results their shapes.
        rows, extras = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), (rows, extras))
        return some_curves(map_curves(kernel, restore, rows, extras, compute), slice(0))
    plan = make_plan(compute, count, length, kernel.dtype, kernel.demand)
    if is_traced(rows, extras):
        # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
        lanes = 1 if plan.layout.lanes == 1 else -(-count // -(-count // plan.layout.lanes))
        plan = plan._replace(layout=Layout(max(length, 8), lanes))
        return _run_traced(kernel, restore, plan, rows, extras)
    family = Family(kernel, plan.schedule, plan.devices)
    if plan.may_change:
        size = Size(count, length, _likely_sharing(rows), in_groups)
        plan = thrifty_plan(plan, size, kernel.demand, family.at_hand(), family.lose)
    return _run_on_host(partial(_run_task, family, restore, plan), plan, rows, extras, advance)
