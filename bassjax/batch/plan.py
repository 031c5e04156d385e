"""How a batch is laid out on the hardware. Nothing here changes an answer beyond rounding."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bassjax.batch.devices import bytes_per_call, cores, devices_of, is_tuned_for_cpu
from bassjax.batch.kernel import Answer, Demand, Extras, Kernel, Sharing
from bassjax.linalg.loops import SLOW_CPU_LOOPS
from bassjax.linalg.schedule import THREADS, KernelMode, Schedule
from bassjax.options.settings import Compute
from bassjax.support.arrays import Device

SMALLEST_WIDTH = 32
# Below this many points, compiling costs far more than padding, so lengths are rounded up.
WORTH_COMPILING = 50_000
# Enough to fill the vector units, and few enough for the sweeps to stay in cache.
_CPU_LANES = 512 if SLOW_CPU_LOOPS else 128
_MANY_CURVES, _LANES_IN_TURNS = 2048, 256  # which the cache takes a few at a time
_SPARE_THREADS = 2  # keep the cores busy while others wait for Python's lock
_CPU_POINTS_PER_CALL, _POINTS_PER_TASK = 1 << 20, 1 << 17
_LONG_CURVE = 200_000  # below it, blocks save a CPU less time than they take to compile
_ACCELERATOR_UNROLL = 4
BUSY_ACCELERATOR = 32_768  # curves that fill a device without cutting any into blocks
_LONG_IN_A_KERNEL = 1024  # below it, blocks would add more launches than they save steps


class Effort(IntEnum):
    """How much is spent on compiling."""

    FULL = 0
    QUICK = 1  # unoptimised: it compiles in half the time, and runs six times as slowly
    NONE = 2  # NumPy steps through the trace


class Layout(NamedTuple):
    """What a kernel is compiled for."""

    width: int
    lanes: int  # curves per device and call
    sharing: Sharing = Sharing.NOTHING
    effort: Effort = Effort.FULL


class Plan(NamedTuple):
    layout: Layout
    calls_per_task: int
    threads: int
    devices: tuple[Device, ...]
    schedule: Schedule
    may_change: bool  # whether another layout would serve as well

    @property
    def per_call(self) -> int:
        return self.layout.lanes * len(self.devices)


def bucket(length: int) -> int:
    return max(SMALLEST_WIDTH, 1 << max(length - 1, 0).bit_length())


def _floor_power_of_two(x: float) -> int:
    return 1 << max(int(x), 1).bit_length() - 1


def accelerator_lanes(curves: int, most: float) -> int:
    """An even split, rounded up by a sixteenth at most, so that similar batches share code."""
    most = min(_floor_power_of_two(most), BUSY_ACCELERATOR)
    even = -(-curves // -(-curves // most))
    if even <= THREADS:
        return _floor_power_of_two(2 * even - 1)
    step = max(_floor_power_of_two(even) // 16, THREADS)
    return step * -(-even // step)


def _cpu_lanes(curves: int, width: int, demand: Demand) -> int:
    many = demand.broadcasts and curves >= _MANY_CURVES
    most = min(
        max(_CPU_LANES, many * _LANES_IN_TURNS),
        _floor_power_of_two(_CPU_POINTS_PER_CALL / (width * demand.copies)),
    )
    lanes = 1 if curves <= 4 or most < 8 else min(most, 64) if curves <= 256 else most
    return min(
        lanes, demand.lanes or (most if demand.broadcasts else max(most // demand.copies, 1))
    )


def _schedule(compute: Compute, layout: Layout, itemsize: int, mode: KernelMode) -> Schedule:
    if is_tuned_for_cpu(compute):
        blocked = layout.lanes < 8 and layout.width >= _LONG_CURVE
        found = Schedule(blocked, 1, _CPU_LANES if SLOW_CPU_LOOPS else 512 // itemsize)
    else:
        long = mode == "off" or layout.width >= _LONG_IN_A_KERNEL
        blocked = long and layout.lanes < BUSY_ACCELERATOR
        found = Schedule(blocked, _ACCELERATOR_UNROLL, None, mode)
    ordered = found.lanes is None or devices_of(compute)[0].platform != "cpu"
    return found._replace(
        blocked=blocked if compute.blocked is None else compute.blocked, ordered=ordered
    )


def make_plan(
    compute: Compute,
    curves: int,
    length: int,
    kernel: Kernel[Extras, Answer],
    mode: KernelMode = "off",
) -> Plan:
    devices, on_cpu, demand = devices_of(compute), is_tuned_for_cpu(compute), kernel.demand
    itemsize, each = np.dtype(kernel.dtype).itemsize, max(-(-curves // len(devices)), 1)
    exact = demand.random or curves * length * demand.copies > WORTH_COMPILING
    width = max(length, 8) if exact else bucket(length)
    if compute.chunk_size:
        lanes = min(compute.chunk_size, demand.lanes if demand.lanes and on_cpu else each)
    elif on_cpu:
        lanes = _cpu_lanes(each, width, demand)
    else:
        most = bytes_per_call(devices) / (kernel.values_held(width) * itemsize)
        lanes = accelerator_lanes(each, most)

    sharing = Sharing.DESIGN if lanes > 1 and not demand.random else Sharing.NOTHING
    layout = Layout(width, lanes, sharing)
    schedule = _schedule(compute, layout, itemsize, mode)
    threads = compute.threads or cores() + _SPARE_THREADS * (cores() > 1 or not on_cpu)
    fixed = demand.random or compute.chunk_size or (on_cpu and schedule.blocked) or len(devices) > 1
    return with_tasks(Plan(layout, 1, threads, devices, schedule, not fixed), curves, demand)


def with_tasks(plan: Plan, curves: int, demand: Demand) -> Plan:
    """Tasks that stay in cache, and are enough to keep the threads evenly busy."""
    in_cache = _POINTS_PER_TASK // (plan.layout.width * demand.copies * plan.per_call)
    even = curves // (plan.per_call * (4 * plan.threads if plan.threads > 1 else 1))
    return plan._replace(calls_per_task=max(min(in_cache, even), 1))
