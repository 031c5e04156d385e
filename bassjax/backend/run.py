"""Run a kernel written for one standardised curve on a whole batch, by one of three routes.

Under a caller's trace it joins that trace. On a CPU, NumPy prepares chunks for compiled or
interpreted code. On a card, compiled code does all the work, unless the model holds data.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from bassjax.backend import jax_version
from bassjax.backend.compiling import KernelCode
from bassjax.backend.cuda import self_test
from bassjax.backend.cuda.launch import SHARDED, warn_of_scan
from bassjax.backend.cuda.self_test import uses_kernel
from bassjax.backend.devices import default_device, devices_of, is_out_of_memory, is_tuned_for_cpu
from bassjax.backend.from_host import run_from_host
from bassjax.backend.kernel import Answer, Check, Extras, Kernel, Restore, from_rows
from bassjax.backend.on_card import Checked, run_on_card
from bassjax.backend.plan import (
    ChunkShape,
    ExecutionPlan,
    Job,
    choose_on_accelerator,
    choose_on_cpu,
    interpreted_shape,
    make_plan,
    with_tasks,
)
from bassjax.data.ragged import bucket
from bassjax.data.standardise import Rows, with_anchors
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.settings import Compute
from bassjax.support.arrays import (
    AnyArray,
    Tree,
    is_shared,
    is_traced,
    local_device,
    pad_curves,
    some_curves,
)
from bassjax.support.deferred import fetched
from bassjax.support.process import has_threads
from bassjax.support.progress import Advance, Furthest


def traced_plan(
    kernel: Kernel[Extras, Answer], compute: Compute, count: int, length: int
) -> ExecutionPlan:
    """The caller decides later where the code runs, so this plans for the default device."""
    device = default_device()
    in_kernel = not is_tuned_for_cpu(compute) and uses_kernel(compute.kernel, device, kernel.dtype)
    if in_kernel and not jax.sharding.get_abstract_mesh().empty:
        warn_of_scan(SHARDED)
        in_kernel = False
    plan = make_plan(compute, count, length, kernel, in_kernel)
    # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
    lanes = 1 if plan.shape.lanes == 1 else -(-count // -(-count // plan.shape.lanes))
    return plan._replace(shape=ChunkShape(max(length, 8), lanes))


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
        return from_rows(kernel, restore, plan.schedule, width, False, kernel.dtype, *chunk)

    if padded == lanes:
        return some_curves(one_chunk(some_curves(chunks, 0)), slice(count))
    results = lax.map(jax.checkpoint(one_chunk, prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:count], results)


def by_size(
    run: Callable[[Spec, Tree], Answer],
    spec: Spec,
    sizes: Int[np.ndarray, "curves seasons"] | None,
    curves: Tree,
) -> Answer:
    """Under a trace, all get the largest."""
    if sizes is None:
        return run(spec, curves)
    distinct, which = np.unique(sizes, axis=0, return_inverse=True)
    if len(distinct) == 1 or is_traced(curves):
        return run(spec.with_harmonics(sizes.max(axis=0)), curves)
    members = [np.flatnonzero(which == i) for i in range(len(distinct))]
    answers = [
        run(spec.with_harmonics(size), some_curves(curves, places))
        for size, places in zip(distinct, members, strict=True)
    ]
    back = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda *x: np.concatenate(x)[back], *answers)


# By kernel, devices and width: the lanes that were left after running out of memory.
_lanes_that_fit: dict[object, int] = {}


@jax.jit
def _same_gaps_on_card(y: jax.Array) -> jax.Array:
    return jnp.all(jnp.isfinite(y).all(axis=0) | jnp.isnan(y).all(axis=0))


def _has_same_gaps(y: AnyArray) -> bool:
    """Whether each column is finite throughout, or missing throughout."""
    if isinstance(y, jax.Array):
        with jax.enable_x64(True):
            return bool(_same_gaps_on_card(y))
    with np.errstate(all="ignore"):
        finite = np.isfinite(y.sum(axis=0))
    return all(np.isnan(x[:, ~finite]).all() for x in (y[:1], y))


def _has_shared_design(rows: Rows, spec: Spec, on_cpu: bool) -> bool:
    """A CPU needs only a guess from a few curves, since each task tests its own."""
    if on_cpu:
        rows = some_curves(rows, slice(None, None, max(1, len(rows.y) // 64)))
    elif model_of(spec).has_impossible_values:
        return False  # A curve with an impossible value is replaced, with its design.

    def is_alike(x: AnyArray) -> bool:
        alike = (
            np.array_equal(part, np.broadcast_to(x[0], part.shape), True) for part in (x[:2], x)
        )
        return isinstance(x, np.ndarray) and (is_shared(x) or all(alike))

    others = jax.tree.leaves(rows._replace(y=None))  # type: ignore[arg-type]
    return all(map(is_alike, others)) and _has_same_gaps(rows.y)


def _interpreted_shape(kernel: Kernel[Extras, Answer], job: Job) -> ChunkShape | None:
    values = kernel.values_held(job.length)
    return interpreted_shape(job, values) if jax_version.TESTED else None


def _on_host_if_small(kernel: Kernel[Extras, Answer], compute: Compute, rows: Rows) -> Compute:
    """A card's compiler takes far longer than the interpreter needs for a small job."""
    chosen = compute.devices or compute.tuned_for or compute.kernel or compute.chunk_size
    if chosen or isinstance(rows.y, jax.Array) or is_tuned_for_cpu(compute):
        return compute
    if not _interpreted_shape(kernel, Job(*rows.y.shape, False, False, kernel.workload)):  # type: ignore[call-arg]
        return compute
    cpu = local_device("cpu", 0)  # JAX may have been started without one.
    return replace(compute, tuned_for="cpu", devices=cpu and [cpu])


def _with_reused_code(
    code: KernelCode[Extras, Answer], plan: ExecutionPlan, job: Job, on_cpu: bool
) -> ExecutionPlan:
    best = plan.shape
    if job.ragged:  # The batch's other groups can then use it too.
        best = ChunkShape(bucket(job.length) if on_cpu else best.width, best.lanes)
    if code.is_loaded(best) and has_threads("JAX"):
        shape = best
    elif not on_cpu:
        shape = choose_on_accelerator(best, job, code.cached_shapes())
    else:
        small = _interpreted_shape(code.kernel, job)
        shape = choose_on_cpu(repr(code.kernel), best, small, job, code.cached_shapes())
        can_compile = has_threads("JAX") and plan.devices[0].platform == "cpu"
        if small and not shape.interpreted and not can_compile:
            shape = small
    return with_tasks(plan._replace(shape=shape), job.curves, job.workload)


def _code_and_plan(
    kernel: Kernel[Extras, Answer], compute: Compute, rows: Rows, in_groups: bool
) -> tuple[KernelCode[Extras, Answer], ExecutionPlan]:
    (count, length), on_cpu = rows.y.shape, is_tuned_for_cpu(compute)
    device = devices_of(compute)[0]
    in_kernel = not on_cpu and self_test.uses_kernel(compute.kernel, device, kernel.dtype)
    plan = make_plan(compute, count, length, kernel, in_kernel)
    code = KernelCode(kernel, plan.schedule, plan.devices)
    shared = count == 1 or _has_shared_design(rows, kernel.spec, on_cpu)
    if not shared and (plan.may_change or not on_cpu):
        plan = plan._replace(shape=plan.shape._replace(shared_design=False))
    if (most := _lanes_that_fit.get((kernel, plan.devices, bucket(length)))) is not None:
        return code, plan._replace(shape=plan.shape._replace(lanes=min(plan.shape.lanes, most)))
    if not plan.may_change or isinstance(rows.y, jax.Array):
        return code, plan
    job = Job(count, length, shared, in_groups, kernel.workload)
    return code, _with_reused_code(code, plan, job, on_cpu)


def map_and_check(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    rows: Rows,
    extras: Extras,
    compute: Compute,
    in_groups: bool = False,
    advance: Advance | None = None,
    check: Check[Extras, Answer] | None = None,
) -> tuple[Answer, Checked]:
    """`map_curves`, and what `check` finds if the curves pass through a card. Otherwise nothing."""
    jax_version.warn_once_if_untested()
    if len(rows.y) == 0:
        # One empty curve gives the results their shapes.
        rows, extras = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), (rows, extras))
        return some_curves(map_curves(kernel, restore, rows, extras, compute), slice(0)), {}
    rows, extras = with_anchors(rows, kernel.spec), fetched(extras)
    count, length = rows.y.shape
    if is_traced(rows, extras):
        plan = traced_plan(kernel, compute, count, length)
        return run_traced(kernel, restore, plan, rows, extras), {}
    compute, done = _on_host_if_small(kernel, compute, rows), Furthest(advance)
    while True:
        code, plan = _code_and_plan(kernel, compute, rows, in_groups)
        job = code, restore, plan, rows, extras, done.from_the_start()
        try:
            if is_tuned_for_cpu(compute) or kernel.spec.holds_data:
                return run_from_host(*job), {}
            return run_on_card(*job, check)
        except Exception as error:
            if is_out_of_memory(error) and plan.shape.lanes > 1:
                _lanes_that_fit[kernel, plan.devices, bucket(length)] = -(-plan.shape.lanes // 2)
            elif plan.schedule.kernel and not (compute.kernel or is_out_of_memory(error)):
                self_test.give_up(plan.devices[0], kernel.dtype, error)
            else:
                raise


def map_curves(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    rows: Rows,
    extras: Extras,
    compute: Compute,
    in_groups: bool = False,
) -> Answer:
    """Every leaf of `rows`, of `extras` and of the result has the curves in its first axis.

    `in_groups` says that these are some of a ragged batch, whose longer curves came first.
    If y is a JAX array, it must be on the device that `compute` names, and the results stay there.
    """
    return map_and_check(kernel, restore, rows, extras, compute, in_groups)[0]
