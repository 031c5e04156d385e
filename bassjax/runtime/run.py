"""Run a kernel written for one standardised curve on a whole batch, by whichever route suits."""

import jax
import numpy as np

from bassjax.batch.ragged import bucket
from bassjax.batch.standardise import Rows, with_anchors
from bassjax.options.settings import Compute
from bassjax.runtime import code_reuse, gpu_kernel
from bassjax.runtime.compiling import KernelCode
from bassjax.runtime.devices import (
    default_device,
    devices_of,
    is_out_of_memory,
    is_tuned_for_cpu,
)
from bassjax.runtime.from_host import run_from_host
from bassjax.runtime.kernel import (
    Answer,
    Extras,
    Kernel,
    Restore,
    Sharing,
)
from bassjax.runtime.on_device import run_on_device, run_traced
from bassjax.runtime.plan import ChunkShape, ExecutionPlan, make_plan, with_tasks
from bassjax.runtime.progress import Advance, Furthest
from bassjax.support import jax_version
from bassjax.support.arrays import (
    is_traced,
    some_curves,
)
from bassjax.support.forking import has_threads

# By kernel, devices and width: the lanes that were left after running out of memory.
_lanes_that_fit: dict[object, int] = {}


def _likely_sharing(rows: Rows) -> Sharing:
    """From a few curves. A task whose curves share less says so itself."""
    if len(rows.y) == 1:
        return Sharing.DESIGN
    some = some_curves(rows, slice(None, None, max(1, len(rows.y) // 64)))
    t, missing, *weights = jax.tree.leaves(some._replace(y=np.isnan(some.y)))
    if all(
        np.array_equal(x, np.broadcast_to(x[0], x.shape), equal_nan=True)
        for x in (t, missing, *weights)
    ):
        return Sharing.DESIGN
    return Sharing.NOTHING if missing.any() else Sharing.COUNTS


def _traced_plan(
    kernel: Kernel[Extras, Answer], compute: Compute, count: int, length: int
) -> ExecutionPlan:
    # The caller decides later where the code runs, and how it is spread.
    devices = (default_device(), *jax.local_devices(backend=default_device().platform))
    spread = not jax.sharding.get_abstract_mesh().empty
    forced = False if spread or is_tuned_for_cpu(compute) else compute.kernel
    plan = make_plan(
        compute, count, length, kernel, gpu_kernel.kernel_mode(forced, devices, kernel.dtype)
    )
    # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
    lanes = 1 if plan.shape.lanes == 1 else -(-count // -(-count // plan.shape.lanes))
    return plan._replace(shape=ChunkShape(max(length, 8), lanes))


def _with_reused_code(
    code: KernelCode[Extras, Answer], plan: ExecutionPlan, job: code_reuse.Job, on_cpu: bool
) -> ExecutionPlan:
    best = plan.shape._replace(sharing=min(plan.shape.sharing, job.sharing))
    if job.ragged:  # so that the batch's other groups can use it too
        best = ChunkShape(bucket(job.length) if on_cpu else best.width, best.lanes)
    if code.is_loaded(best) and has_threads("JAX"):
        shape = best
    elif not on_cpu:
        shape = code_reuse.choose_on_accelerator(best, job, code.at_hand())
    else:
        small = code_reuse.interpreted_shape(job, code.kernel.values_held(job.length))
        small = small if jax_version.TESTED and plan.devices[0].platform == "cpu" else None
        shape = code_reuse.choose_on_cpu(repr(code.kernel), best, small, job, code.at_hand())
        if small and not shape.interpreted and not has_threads("JAX"):
            shape = small
    return with_tasks(plan._replace(shape=shape), job.curves, job.workload)


def _code_and_plan(
    kernel: Kernel[Extras, Answer], compute: Compute, rows: Rows, in_groups: bool
) -> tuple[KernelCode[Extras, Answer], ExecutionPlan]:
    (count, length), on_cpu = rows.y.shape, is_tuned_for_cpu(compute)
    mode = gpu_kernel.kernel_mode(
        False if on_cpu else compute.kernel, devices_of(compute), kernel.dtype
    )
    plan = make_plan(compute, count, length, kernel, mode)
    code = KernelCode(kernel, plan.schedule, plan.devices)
    if (most := _lanes_that_fit.get((kernel, plan.devices, bucket(length)))) is not None:
        return code, plan._replace(shape=plan.shape._replace(lanes=min(plan.shape.lanes, most)))
    if not plan.may_change or isinstance(rows.y, jax.Array):
        return code, plan
    job = code_reuse.Job(count, length, _likely_sharing(rows), in_groups, kernel.workload)
    return code, _with_reused_code(code, plan, job, on_cpu)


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
    If y is a JAX array, it must be on the device that `compute` names, and the results stay there.
    """
    jax_version.warn_once_if_untested()
    count = len(rows.y)
    if count == 0:
        # One empty curve gives the results their shapes.
        rows, extras = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), (rows, extras))
        return some_curves(map_curves(kernel, restore, rows, extras, compute), slice(0))
    rows = with_anchors(rows, kernel.spec)
    length = rows.y.shape[1]
    if is_traced(rows, extras):
        return run_traced(
            kernel, restore, _traced_plan(kernel, compute, count, length), rows, extras
        )
    done = Furthest(advance)
    while True:
        code, plan = _code_and_plan(kernel, compute, rows, in_groups)
        run = run_on_device if isinstance(rows.y, jax.Array) else run_from_host
        try:
            return run(code, restore, plan, rows, extras, done.from_the_start())
        except Exception as error:
            if is_out_of_memory(error):
                if plan.shape.lanes == 1:
                    raise
                _lanes_that_fit[kernel, plan.devices, bucket(length)] = -(-plan.shape.lanes // 2)
            elif plan.schedule.kernel != "off" and not compute.kernel:
                gpu_kernel.give_up(error)
            else:
                raise
