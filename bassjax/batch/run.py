"""Run a kernel written for one standardised curve on a whole batch.

Concrete input goes chunk by chunk through a pool of threads, so working memory does not grow with
the batch. Traced input goes through `lax.map`, with the same standardisation.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from itertools import chain
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bassjax.batch.plan import Demand, Plan, make_plan
from bassjax.batch.standardise import Rows, Scaling, standardise
from bassjax.linalg.sweeps import Schedule
from bassjax.model.curve import Curve
from bassjax.model.spec import Spec
from bassjax.options.settings import Compute
from bassjax.support.arrays import (
    AnyArray,
    Device,
    is_traced,
    namespace,
    pad_last,
    some_curves,
    without_repeats,
)

# Level 1 compiles a third faster than the default, and its code runs as fast.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}

Advance = Callable[[int], object]


# Pytrees of arrays: what a kernel takes besides the curve, and what it returns.
Extras = TypeVar("Extras")
Answer = TypeVar("Answer")


class Kernel(ABC, Generic[Extras, Answer]):
    """A computation on one standardised curve. Equal kernels share their compiled code."""

    spec: Spec
    dtype: str

    @property
    @abstractmethod
    def demand(self) -> Demand: ...

    @abstractmethod
    def __call__(self, curve: Curve, extras: Extras, schedule: Schedule) -> Answer:
        """One curve's results, standardised and sorted."""


# Takes a batch of a kernel's results back to the caller's terms, in NumPy or under a trace.
Restore = Callable[[Answer, Scaling], Answer]
_started: set[tuple[Hashable, Plan]] = set()


def _lanes_last(
    kernel: Kernel[Extras, Answer], schedule: Schedule, shared: Curve, own: Curve, extras: Extras
) -> Answer:
    """Each field of the curves is in `shared` or in `own`, and None in the other."""

    def one_curve(own: Curve, extras: Extras, shared: Curve = shared) -> Answer:
        curve = own._replace(**{name: x for name, x in shared._asdict().items() if x is not None})
        return kernel(curve, extras, schedule)

    if len(own.y) == 1:
        results = one_curve(*jax.tree.map(lambda x: x[0], (own, extras)))
        return jax.tree.map(lambda x: x[None], results)
    # With curves in the last axis, each step of a sweep works on contiguous memory.
    own_last, extras = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (own, extras))
    if not kernel.demand.broadcasts:
        return jax.vmap(one_curve, in_axes=-1)(own_last, extras)
    results = one_curve(own_last, extras, jax.tree.map(lambda x: x[..., None], shared))
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.moveaxis(x, -1, 0), (len(own.y), *x.shape[:-1])), results
    )


def _split_shared(curve: Curve, plan: Plan, random: bool) -> tuple[Curve, Curve]:
    """Sharing the mesh turns the gathers and scatters of Ω into copies of whole rows."""
    count, may_share = len(curve.y), plan.lanes > 1 and not random
    shared: list[AnyArray | None] = [
        x[0] if x is not None and len(x) < count and may_share else None for x in curve
    ]
    own: list[AnyArray | None] = [
        None
        if x is None or kept is not None
        else namespace(x).broadcast_to(x, (count, *x.shape[1:]))
        for x, kept in zip(curve, shared, strict=True)
    ]
    return Curve._make(shared), Curve._make(own)


@cache
def _compiled(
    kernel: Kernel[Extras, Answer], schedule: Schedule, devices: tuple[Device, ...]
) -> Callable[..., Answer]:
    mesh, split = Mesh(np.array(devices), ("curves",)), PartitionSpec("curves")
    specs, function = (PartitionSpec(), split, split), partial(_lanes_last, kernel, schedule)
    if len(devices) > 1:
        function = jax.shard_map(
            function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return jax.jit(
        function,
        in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
        compiler_options=_CPU_OPTIONS if devices[0].platform == "cpu" else None,
    )


def _pad_curves(x: AnyArray, count: int) -> AnyArray:
    if len(x) == count:
        return x
    xp = namespace(x)
    return xp.concatenate([x, xp.broadcast_to(x[-1:], (count - len(x), *x.shape[1:]))])


def _run_task(
    kernel: Kernel[Extras, Answer], restore: Restore[Answer], plan: Plan, rows: Rows, extras: Extras
) -> Answer:
    count = len(rows.y)
    padded = -(-count // plan.per_call) * plan.per_call
    t, weights = jax.tree.map(without_repeats, (rows.t, rows.weights))
    rows = Rows(t, _pad_curves(rows.y, padded), weights)
    rows = jax.tree.map(lambda x: x if len(x) == 1 else _pad_curves(x, padded), rows)
    rows = jax.tree.map(lambda x: pad_last(np.asarray(x, np.float64), plan.width), rows)
    extras = jax.tree.map(lambda x: _pad_curves(x, padded), extras)
    # Both settings hold for this thread alone.
    with jax.enable_x64(kernel.dtype == "float64"), np.errstate(all="ignore"):
        curve, scaling = standardise(rows, kernel.spec, kernel.dtype)
        shared, own = _split_shared(curve, plan, kernel.demand.random)
        call, pieces = _compiled(kernel, plan.schedule, plan.devices), []
        for start in range(0, padded, plan.per_call):
            piece = some_curves((own, extras), slice(start, start + plan.per_call))
            pieces.append(jax.tree.map(np.asarray, call(shared, *piece)))
        results = (
            pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *pieces)
        )
        return some_curves(restore(results, scaling), slice(count))


def _in_order(
    work: Callable[[slice], Answer], parts: list[slice], threads: int
) -> Iterator[Answer]:
    """Threads also keep a caller's trace away from concrete work, and Ctrl-C responsive."""
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Answer]]()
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
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    plan: Plan,
    rows: Rows,
    extras: Extras,
    advance: Advance | None,
) -> Answer:
    count, size = len(rows.y), plan.per_call * plan.calls_per_task
    parts = [slice(start, min(start + size, count)) for start in range(0, count, size)]

    def work(part: slice) -> Answer:
        return _run_task(kernel, restore, plan, *some_curves((rows, extras), part))

    # A new kernel's first task runs alone, so that the threads do not all compile it.
    alone = int((kernel, plan) not in _started)
    _started.add((kernel, plan))
    tasks = chain(_in_order(work, parts[:alone], 1), _in_order(work, parts[alone:], plan.threads))
    output = None
    for part, piece in zip(parts, tasks, strict=True):
        if output is None:
            output = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), piece)
        jax.tree.map(lambda whole, x, part=part: whole.__setitem__(part, x), output, piece)
        if advance:
            advance(part.stop - part.start)
    return cast(Answer, output)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_traced(
    kernel: Kernel[Extras, Answer], restore: Restore[Answer], plan: Plan, rows: Rows, extras: Extras
) -> Answer:
    count = len(rows.y)
    padded = -(-count // plan.lanes) * plan.lanes
    rows = jax.tree.map(
        lambda x: pad_last(x.astype(jnp.result_type(x, kernel.dtype)), plan.width), rows
    )
    chunks = jax.tree.map(
        lambda x: _pad_curves(x, padded).reshape(-1, plan.lanes, *x.shape[1:]), (rows, extras)
    )

    def one_chunk(chunk: tuple[Rows, Extras]) -> Answer:
        curve, scaling = standardise(chunk[0], kernel.spec, kernel.dtype)
        shared, own = _split_shared(curve, plan, kernel.demand.random)
        return restore(_lanes_last(kernel, plan.schedule, shared, own, chunk[1]), scaling)

    if padded == plan.lanes:
        return some_curves(one_chunk(jax.tree.map(lambda x: x[0], chunks)), slice(count))
    results = lax.map(jax.checkpoint(one_chunk, prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:count], results)


def map_curves(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    rows: Rows,
    extras: Extras,
    compute: Compute,
    advance: Advance | None = None,
) -> Answer:
    """Every leaf of `rows`, of `extras` and of the result has the curves in its first axis."""
    count, length = rows.y.shape
    if count == 0:
        # One empty curve gives the results their shapes.
        rows, extras = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), (rows, extras))
        return some_curves(map_curves(kernel, restore, rows, extras, compute), slice(0))
    plan = make_plan(compute, count, length, kernel.dtype, kernel.demand)
    if not is_traced(rows, extras):
        return _run_on_host(kernel, restore, plan, rows, extras, advance)
    # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
    lanes = 1 if plan.lanes == 1 else -(-count // -(-count // plan.lanes))
    return _run_traced(
        kernel, restore, plan._replace(width=max(length, 8), lanes=lanes), rows, extras
    )
