"""Run a kernel written for one standardised curve on a whole batch, by whichever route suits."""

from collections.abc import Sequence
from contextlib import suppress

import jax
import numpy as np

from bassjax.batch import gpu_kernel
from bassjax.batch.compiling import Family
from bassjax.batch.devices import (
    cores,
    default_device,
    devices_of,
    is_out_of_memory,
    is_tuned_for_cpu,
)
from bassjax.batch.from_host import compile_for, run_from_host
from bassjax.batch.kernel import (
    Answer,
    Extras,
    Kernel,
    Restore,
    Sharing,
)
from bassjax.batch.on_device import run_on_device, run_traced
from bassjax.batch.plan import Layout, Plan, bucket, make_plan
from bassjax.batch.progress import Advance, Furthest
from bassjax.batch.standardise import Rows
from bassjax.batch.thrift import Size, thrifty_accelerator_plan, thrifty_plan
from bassjax.linalg.schedule import Schedule
from bassjax.options.settings import Compute
from bassjax.support.arrays import (
    is_traced,
    some_curves,
)
from bassjax.support.pipeline import side_by_side

_COMPILING_AT_ONCE = 4  # tracing holds Python's lock, so more would only take memory

# By kernel, devices and width: the lanes that were left after running out of memory.
_lanes_that_fit: dict[object, int] = {}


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


def _traced_plan(kernel: Kernel[Extras, Answer], compute: Compute, count: int, length: int) -> Plan:
    # The caller decides later where the code runs, and how it is spread.
    devices = (default_device(), *jax.local_devices(backend=default_device().platform))
    spread = not jax.sharding.get_abstract_mesh().empty
    forced = False if spread or is_tuned_for_cpu(compute) else compute.kernel
    plan = make_plan(
        compute, count, length, kernel, gpu_kernel.kernel_mode(forced, devices, kernel.dtype)
    )
    # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
    lanes = 1 if plan.layout.lanes == 1 else -(-count // -(-count // plan.layout.lanes))
    return plan._replace(layout=Layout(max(length, 8), lanes))


def _layouts(
    family: Family[Extras, Answer], schedule: Schedule, coming: list[Plan]
) -> list[Layout]:
    """Those whose code is at hand, or will be."""
    return family.at_hand() + [plan.layout for plan in coming if plan.schedule == schedule]


def _concrete_plan(
    kernel: Kernel[Extras, Answer],
    compute: Compute,
    rows: Rows,
    in_groups: bool,
    coming: list[Plan] | None = None,
) -> Plan:
    """With `coming`, the plan that will be made once the code for those plans is at hand."""
    (count, length), on_cpu = rows.y.shape, is_tuned_for_cpu(compute)
    mode = gpu_kernel.kernel_mode(
        False if on_cpu else compute.kernel, devices_of(compute), kernel.dtype
    )
    plan = make_plan(compute, count, length, kernel, mode)
    if (most := _lanes_that_fit.get((kernel, plan.devices, bucket(length)))) is not None:
        return plan._replace(layout=plan.layout._replace(lanes=min(plan.layout.lanes, most)))
    if not plan.may_change or isinstance(rows.y, jax.Array):
        return plan
    family = Family(kernel, plan.schedule, plan.devices)
    size = Size(count, length, _likely_sharing(rows), in_groups)
    at_hand = _layouts(family, plan.schedule, coming or [])
    if on_cpu:
        # Looking ahead must not count as time lost.
        lose = family.lose if coming is None else lambda seconds: seconds
        return thrifty_plan(plan, size, kernel.demand, at_hand, lose, family.waste)
    return thrifty_accelerator_plan(plan, size, kernel.demand, at_hand)


def compile_together(
    kernel: Kernel[Extras, Answer], groups: Sequence[tuple[Rows, Extras]], compute: Compute
) -> None:
    """If the groups of a ragged batch on the host lack several kernels, compile them at once."""
    threads = min(compute.threads or cores(), _COMPILING_AT_ONCE)
    if threads == 1:
        return
    lacking: list[tuple[Family[Extras, Answer], Plan, Rows, Extras]] = []
    for rows, extras in (group for group in groups if len(group[0].y)):
        coming = [job[1] for job in lacking]
        plan = _concrete_plan(kernel, compute, rows, True, coming)
        family = Family(kernel, plan.schedule, plan.devices)
        if plan.layout not in _layouts(family, plan.schedule, coming):
            lacking.append((family, plan, rows, extras))
    if len(lacking) > 1:
        with suppress(Exception):  # the run meets the same failure, and knows the remedies
            list(side_by_side(lambda job: compile_for(*job), lacking, threads, len(lacking)))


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
    count, length = rows.y.shape
    if count == 0:
        # One empty curve gives the results their shapes.
        rows, extras = jax.tree.map(lambda x: np.ones((1, *x.shape[1:]), x.dtype), (rows, extras))
        return some_curves(map_curves(kernel, restore, rows, extras, compute), slice(0))
    if is_traced(rows, extras):
        return run_traced(
            kernel, restore, _traced_plan(kernel, compute, count, length), rows, extras
        )
    done = Furthest(advance)
    while True:
        plan = _concrete_plan(kernel, compute, rows, in_groups)
        run = run_on_device if isinstance(rows.y, jax.Array) else run_from_host
        try:
            family = Family(kernel, plan.schedule, plan.devices)
            return run(family, restore, plan, rows, extras, done.from_the_start())
        except Exception as error:
            if is_out_of_memory(error):
                if plan.layout.lanes == 1:
                    raise
                _lanes_that_fit[kernel, plan.devices, bucket(length)] = -(-plan.layout.lanes // 2)
            elif plan.schedule.kernel != "off" and not compute.kernel:
                gpu_kernel.give_up(error)
            else:
                raise
