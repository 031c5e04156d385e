"""Run a kernel on NumPy arrays, chunk by chunk through a pool of threads, so that working memory
does not grow with the batch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np

from bassjax.batch.compiling import Family
from bassjax.batch.devices import turn_on
from bassjax.batch.kernel import (
    Answer,
    Extras,
    Restore,
    sharing_in,
    split_shared,
)
from bassjax.batch.plan import Plan
from bassjax.batch.progress import Advance
from bassjax.batch.standardise import Rows, Scaling, standardise
from bassjax.support.arrays import (
    AnyArray,
    pad_curves,
    pad_last,
    some_curves,
    without_repeats,
)
from bassjax.support.pipeline import side_by_side


def _rows_from(start: int, count: int, x: AnyArray) -> AnyArray:
    return x if len(x) == 1 else x[start : start + count]


@contextmanager
def _calls_for(
    family: Family[Extras, Answer], plan: Plan, rows: Rows, extras: Extras
) -> Iterator[tuple[list[Callable[[], Answer]], Scaling]]:
    """Calls of compiled code that cover these curves in order, and the way back to their units."""
    kernel, layout = family.kernel, plan.layout
    padded = -(-len(rows.y) // plan.per_call) * plan.per_call
    once = jax.tree.map(without_repeats, (rows.t, rows.weights, rows.repeat))
    rows = Rows(once[0], pad_curves(rows.y, padded), *once[1:])
    rows = jax.tree.map(lambda x: x if len(x) == 1 else pad_curves(x, padded), rows)
    rows = jax.tree.map(lambda x: pad_last(np.asarray(x, np.float64), layout.width), rows)
    extras = jax.tree.map(lambda x: pad_curves(x, padded), extras)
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
        yield [partial(code, shared, *chunk) for chunk in chunks], scaling


def compile_for(family: Family[Extras, Answer], plan: Plan, rows: Rows, extras: Extras) -> None:
    """Have the code of the first task at hand, without running it."""
    task = some_curves((rows, extras), slice(plan.per_call * plan.calls_per_task))
    with _calls_for(family, plan, *task):
        pass


def _run_task(
    family: Family[Extras, Answer],
    restore: Restore[Answer],
    plan: Plan,
    rows: Rows,
    extras: Extras,
    deliver: Callable[[int, Answer], None],
) -> None:
    """Each call's results are delivered while they are in the cache, with their first row."""
    count = len(rows.y)
    with _calls_for(family, plan, rows, extras) as (calls, scaling):
        for call, start in zip(calls, range(0, count, plan.per_call), strict=True):
            own_scaling = jax.tree.map(partial(_rows_from, start, plan.per_call), scaling)
            with turn_on(plan.devices[0]):
                found = jax.tree.map(np.asarray, call())
            found = restore(found, own_scaling)
            deliver(
                start,
                found
                if start + plan.per_call <= count
                else some_curves(found, slice(count - start)),
            )


def run_from_host(
    family: Family[Extras, Answer],
    restore: Restore[Answer],
    plan: Plan,
    rows: Rows,
    extras: Extras,
    advance: Advance,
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
        _run_task(family, restore, plan, *some_curves((rows, extras), part), partial(deliver, part))

    # Threads also keep a caller's trace away from concrete work, and Ctrl-C responsive.
    for part, _ in zip(
        parts, side_by_side(work, parts, plan.threads, 2 * plan.threads), strict=True
    ):
        advance(part.stop - part.start)
    return output[0]
