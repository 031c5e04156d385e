"""How a batch is laid out on the hardware, and which code serves it. No answer depends on either.

A small job is interpreted, unless compiled code is cached. A call that keeps coming gets code of
its own. Costs are counted in points, as compiled code fits them by the default method, so nothing
here depends on a machine's speed.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from bassjax.backend.cuda.source import THREADS
from bassjax.backend.devices import (
    CALLS_AT_ONCE,
    bytes_per_call,
    cores,
    devices_of,
    is_tuned_for_cpu,
)
from bassjax.backend.jax_version import has_whole_loops
from bassjax.backend.kernel import Answer, Extras, Kernel, Workload
from bassjax.backend.loops.schedule import Schedule
from bassjax.data.ragged import bucket
from bassjax.options.settings import Compute
from bassjax.support.arrays import Device

# The ladder of widths, by a job's points. Few are padded to a power of two, since compiling costs
# far more than padding. More are padded by an eighth at most, and the most not at all.
_FEW_POINTS, _MANY_POINTS = 50_000, 1 << 20
# Enough to fill the vector units, and few enough for the sweeps to stay in cache. Where each step
# has an overhead, more lanes share it.
_CPU_LANES, _LANES_IN_SLOW_LOOPS = 128, 512
_MANY_CURVES, _LANES_IN_TURNS = 2048, 256  # which the cache takes a few at a time
_SPARE_THREADS = 2  # keep the cores busy while others wait for Python's lock
_CPU_POINTS_PER_CALL, _POINTS_PER_TASK = 1 << 20, 1 << 17
_LONG_CURVE = 200_000  # below it, blocks save a CPU less time than they take to compile
_ACCELERATOR_UNROLL = 4
BUSY_ACCELERATOR = 32_768  # curves that fill a device without cutting any into blocks
_LONG_IN_A_KERNEL = 1024  # below it, blocks would add more launches than they save steps


class ChunkShape(NamedTuple):
    """What a kernel is traced for."""

    width: int
    lanes: int  # curves per device and call
    shared_design: bool = False  # The curves differ in y alone.
    interpreted: bool = False  # by NumPy, and not compiled


class ExecutionPlan(NamedTuple):
    shape: ChunkShape
    calls_per_task: int
    threads: int
    devices: tuple[Device, ...]
    schedule: Schedule
    may_change: bool  # whether another shape would serve as well

    @property
    def per_call(self) -> int:
        return self.shape.lanes * len(self.devices)


def _floor_power_of_two(x: float) -> int:
    return 1 << max(int(x), 1).bit_length() - 1


def padded_length(length: int) -> int:
    """The next size on a ladder of multiples of 8, with at most eight steps to a doubling."""
    step = max(_floor_power_of_two(length) // 8, 8)
    return step * max(-(-length // step), 1)


def _width(curves: int, length: int, workload: Workload) -> int:
    points = curves * length
    if workload.chains or points >= _MANY_POINTS:
        return max(length, 8)
    return bucket(length) if points <= _FEW_POINTS else padded_length(length)


def accelerator_lanes(curves: int, most: float) -> int:
    """An even split, rounded up by a sixteenth at most, so that similar batches share code."""
    most = min(_floor_power_of_two(most), BUSY_ACCELERATOR)
    even = -(-curves // -(-curves // most))
    if even <= 2 * THREADS:
        return _floor_power_of_two(2 * even - 1)
    step = max(_floor_power_of_two(even) // 16, 2 * THREADS)
    return step * -(-even // step)


def _cpu_lanes(curves: int, width: int, workload: Workload) -> int:
    wide = workload.broadcasts and not workload.heavy
    many = wide and curves >= _MANY_CURVES
    most = min(
        max(_CPU_LANES if has_whole_loops() else _LANES_IN_SLOW_LOOPS, many * _LANES_IN_TURNS),
        _floor_power_of_two(_CPU_POINTS_PER_CALL / (width * workload.copies)),
    )
    lanes = 1 if curves <= 4 or most < 8 else min(most, 64) if curves <= 256 else most
    return min(lanes, workload.lanes or (most if wide else max(most // workload.copies, 1)))


def _schedule(compute: Compute, shape: ChunkShape, itemsize: int, in_kernel: bool) -> Schedule:
    if is_tuned_for_cpu(compute):
        blocked = shape.lanes < 8 and shape.width >= _LONG_CURVE
        at_once = 512 // itemsize if has_whole_loops() else _LANES_IN_SLOW_LOOPS
        schedule = Schedule(blocked, 1, at_once)
    else:
        long = not in_kernel or shape.width >= _LONG_IN_A_KERNEL
        blocked = long and shape.lanes < BUSY_ACCELERATOR
        schedule = Schedule(blocked, _ACCELERATOR_UNROLL, None, in_kernel)
    ordered = schedule.lanes is None or devices_of(compute)[0].platform != "cpu"
    return schedule._replace(
        blocked=blocked if compute.blocked is None else compute.blocked,
        ordered=ordered,
        whole_loops=has_whole_loops() and not ordered,
    )


def make_plan(
    compute: Compute,
    curves: int,
    length: int,
    kernel: Kernel[Extras, Answer],
    in_kernel: bool = False,
) -> ExecutionPlan:
    devices, on_cpu, workload = devices_of(compute), is_tuned_for_cpu(compute), kernel.workload
    itemsize, each = np.dtype(kernel.dtype).itemsize, max(-(-curves // len(devices)), 1)
    width = _width(curves, length, workload)
    if compute.chunk_size:
        lanes = min(compute.chunk_size, workload.lanes if workload.lanes and on_cpu else each)
    elif on_cpu:
        lanes = _cpu_lanes(each, width, workload)
    else:
        most = bytes_per_call(devices) / (kernel.values_held(width) * itemsize)
        lanes = accelerator_lanes(each, most)

    may_share = workload.in_lockstep or not workload.chains
    shape = ChunkShape(width, lanes, shared_design=lanes > 1 and may_share)
    schedule = _schedule(compute, shape, itemsize, in_kernel)
    threads = compute.threads or cores() + _SPARE_THREADS * (cores() > 1 or not on_cpu)
    if not on_cpu:
        threads = min(threads, 2 * CALLS_AT_ONCE)  # Two copy while two compute.
    fixed = (
        workload.chains or compute.chunk_size or (on_cpu and schedule.blocked) or len(devices) > 1
    )
    return with_tasks(
        ExecutionPlan(shape, 1, threads, devices, schedule, not fixed), curves, workload
    )


def with_tasks(plan: ExecutionPlan, curves: int, workload: Workload) -> ExecutionPlan:
    """Tasks that stay in cache, and are enough to keep the threads evenly busy."""
    in_cache = _POINTS_PER_TASK // (plan.shape.width * workload.copies * plan.per_call)
    even = curves // (plan.per_call * (4 * plan.threads if plan.threads > 1 else 1))
    return plan._replace(calls_per_task=max(min(in_cache, even), 1))


_COMPILING, _TRACING, _UNNOTICED = 1 << 24, 1 << 21, 1 << 17
_NEARLY_AS_FAST = 1.25
_WITHOUT_SHARED_DESIGN = 1.6  # times as slow
_WIDEST_REUSED = 8192  # Up to here, draws do not depend on the width.
# NumPy's cost is mostly in its calls, each as dear as many lanes. A lone curve runs on scalars.
_INTERPRETED_POINT, _LANES_PER_CALL, _LANES_PER_SCALAR_CALL = 32, 150, 40
_SMALL = 3 << 20  # interpreting 750 curves of 100 points, one of 2,000, or a plate's features
_MOST_INTERPRETED_VALUES = 1 << 26  # in memory at once
_MOST_SLOW_CALLS = 64  # So many interpreted calls take about as long as compiling.

_slow_calls = Counter[str]()  # by kernel, since it was last compiled


class Job(NamedTuple):
    curves: int
    length: int
    shared_design: bool
    ragged: bool  # These are some of a ragged batch, whose longer curves came first.
    workload: Workload


def _cost(shape: ChunkShape, job: Job) -> float:
    """The points with their padding, and with each step's overhead as further lanes."""
    if shape.interpreted:
        calls = _LANES_PER_SCALAR_CALL if shape.lanes == 1 else _LANES_PER_CALL
        lanes: float = _INTERPRETED_POINT * (shape.lanes + calls)
    else:
        lanes = 3 if shape.lanes == 1 else shape.lanes + (4 if has_whole_loops() else 100)
        lanes *= 1 if shape.shared_design else _WITHOUT_SHARED_DESIGN
    return -(-job.curves // shape.lanes) * lanes * shape.width


def _holds(shape: ChunkShape, best: ChunkShape, job: Job) -> bool:
    wide_enough = job.length <= shape.width <= max(best.width, _WIDEST_REUSED)
    return wide_enough and shape.shared_design <= job.shared_design


def interpreted_shape(job: Job, values_per_curve: int) -> ChunkShape | None:
    """The shape to interpret, or None if the job is too large for the interpreter."""
    most = _MOST_INTERPRETED_VALUES // values_per_curve
    lanes = 1 if job.curves <= 2 or most < 8 else min(padded_length(job.curves), 8 * (most // 8))
    shape = ChunkShape(padded_length(job.length), lanes, interpreted=True)
    small = _cost(shape._replace(lanes=job.curves), job) <= _SMALL
    # A query that sweeps each of a sampler's thousand draws is too slow, however few the points.
    too_slow = _cost(shape, job) * job.workload.work > 4 * _COMPILING
    return shape if small and most and not (too_slow or job.workload.keyed) else None


def choose_on_cpu(
    kernel: str,
    best: ChunkShape,
    interpreted: ChunkShape | None,
    job: Job,
    cached: list[ChunkShape],
) -> ChunkShape:
    def loss(shape: ChunkShape) -> float:
        beyond_best = _cost(shape, job) - _NEARLY_AS_FAST * _cost(best, job)
        to_trace = shape.interpreted and shape not in cached
        return beyond_best * job.workload.work + (_TRACING if to_trace else 0)

    if best in cached:
        return best
    slack = _COMPILING / 2 if job.ragged or interpreted else _UNNOTICED
    usable = [shape for shape in cached if _holds(shape, best, job)]
    candidates = [shape for shape in usable if not shape.interpreted and loss(shape) <= slack]
    if interpreted:
        candidates += [interpreted, *(shape for shape in usable if shape.interpreted)]
    chosen = min(candidates, key=loss, default=best)
    _slow_calls[kernel] += _cost(chosen, job) > 8 * _cost(best, job)
    if _slow_calls[kernel] > _MOST_SLOW_CALLS:
        del _slow_calls[kernel]
        return best
    return chosen


def choose_on_accelerator(best: ChunkShape, job: Job, cached: list[ChunkShape]) -> ChunkShape:
    """There, even millions of points of padding cost less than compiling."""

    def points(shape: ChunkShape) -> int:
        # A call that leaves the device idle takes about as long as one that fills it.
        lanes = max(shape.lanes, BUSY_ACCELERATOR // 8)
        return -(-job.curves // shape.lanes) * lanes * shape.width * job.workload.copies

    most = _NEARLY_AS_FAST * points(best) + _COMPILING
    usable = [shape for shape in cached if _holds(shape, best, job) and points(shape) <= most]
    return min(usable, key=points, default=best)
