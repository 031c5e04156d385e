"""How a batch is laid out on the hardware. Nothing here changes an answer beyond rounding."""

from collections.abc import Callable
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
_WORTH_COMPILING = 50_000
_SECONDS_PER_POINT, _COMPILING_SECONDS, _UNNOTICED_SECONDS = 3.5e-7, 6.0, 0.06
# Enough to fill the vector units, and few enough for the sweeps to stay in cache.
_CPU_LANES = 512 if SLOW_CPU_LOOPS else 128
_WIDEST_REUSED = 8192
_SPARE_THREADS = 2  # keep the cores busy while others wait for Python's lock
_CPU_POINTS_PER_CALL, _POINTS_PER_TASK = 1 << 20, 1 << 17
_LONG_CURVE = 200_000  # below it, blocks save a CPU less time than they take to compile
_ACCELERATOR_UNROLL = 4
_BUSY_ACCELERATOR = 32_768  # curves that fill a device without cutting any into blocks
_LONG_IN_A_KERNEL = 1024  # below it, blocks would add more launches than they save steps
_UNNOTICED_POINTS = 1 << 24  # of padding on an accelerator


class Layout(NamedTuple):
    """What a kernel is compiled for."""

    width: int
    lanes: int  # curves per device and call
    sharing: Sharing = Sharing.NOTHING
    quick: bool = False  # unoptimised: it compiles in half the time, and runs six times as slowly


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


class Size(NamedTuple):
    curves: int
    length: int
    sharing: Sharing
    in_groups: bool  # of a ragged batch


def bucket(length: int) -> int:
    return max(SMALLEST_WIDTH, 1 << max(length - 1, 0).bit_length())


def _floor_power_of_two(x: float) -> int:
    return 1 << max(int(x), 1).bit_length() - 1


def accelerator_lanes(curves: int, most: float) -> int:
    """An even split, rounded up by a sixteenth at most, so that similar batches share code."""
    most = min(_floor_power_of_two(most), _BUSY_ACCELERATOR)
    even = -(-curves // -(-curves // most))
    if even <= THREADS:
        return _floor_power_of_two(2 * even - 1)
    step = max(_floor_power_of_two(even) // 16, THREADS)
    return step * -(-even // step)


def _cpu_lanes(curves: int, width: int, demand: Demand) -> int:
    most = min(_CPU_LANES, _floor_power_of_two(_CPU_POINTS_PER_CALL / (width * demand.copies)))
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
        blocked = long and layout.lanes < _BUSY_ACCELERATOR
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
    exact = demand.random or curves * length * demand.copies > _WORTH_COMPILING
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
    return _with_tasks(Plan(layout, 1, threads, devices, schedule, not fixed), curves, demand)


def _with_tasks(plan: Plan, curves: int, demand: Demand) -> Plan:
    """Tasks that stay in cache, and are enough to keep the threads evenly busy."""
    in_cache = _POINTS_PER_TASK // (plan.layout.width * demand.copies * plan.per_call)
    even = curves // (plan.per_call * (4 * plan.threads if plan.threads > 1 else 1))
    return plan._replace(calls_per_task=max(min(in_cache, even), 1))


def _seconds(layout: Layout, size: Size, demand: Demand) -> float:
    """Roughly, on one core."""
    idle_lanes = 0 if layout.lanes == 1 else 100 if SLOW_CPU_LOOPS else 4  # a step's overhead
    points = -(-size.curves // layout.lanes) * (layout.lanes + idle_lanes) * layout.width
    slowness = (1.6, 1.15, 1.0)[layout.sharing] * (5 if layout.quick else 1)
    slowness *= 3 if layout.lanes == 1 and demand.broadcasts else 1
    return _SECONDS_PER_POINT * points * slowness * demand.copies * demand.work


def _general(best: Layout, size: Size, demand: Demand) -> Layout:
    """A layout that later calls are likely to fit into as well."""
    width = bucket(size.length)
    if size.in_groups:
        return Layout(width, best.lanes if SLOW_CPU_LOOPS or not demand.broadcasts else 32)
    if SLOW_CPU_LOOPS or not demand.broadcasts:
        return Layout(width, best.lanes)
    return (
        Layout(max(width, 512), 4, quick=True)
        if size.curves <= 4
        else Layout(width, 32, quick=True)
    )


def thrifty_plan(
    plan: Plan, size: Size, demand: Demand, at_hand: list[Layout], lose: Callable[[float], float]
) -> Plan:
    """Compile only when it pays: make do with code that is at hand, or that others can share,
    until the time that this has lost would have paid for the best layout."""
    best = plan.layout._replace(sharing=min(plan.layout.sharing, size.sharing))
    least = _seconds(best, size, demand)

    def serves(layout: Layout, slack: float) -> bool:
        # Draws are the same at any width up to here.
        fits = size.length <= layout.width <= max(best.width, _WIDEST_REUSED)
        fast = _seconds(layout, size, demand) <= 1.25 * least + slack
        return fits and fast and layout.sharing <= size.sharing

    slack = _COMPILING_SECONDS / 2 if size.in_groups else _UNNOTICED_SECONDS
    usable = [layout for layout in at_hand if serves(layout, slack)]
    if not usable and (size.in_groups or size.curves * size.length <= _WORTH_COMPILING):
        general = _general(best, size, demand)
        usable = [x for x in (general, general._replace(quick=False)) if serves(x, slack)][:1]
    chosen = min(usable, key=lambda layout: _seconds(layout, size, demand), default=best)
    lost = _seconds(chosen, size, demand) - 1.25 * least
    if lost > 0 and (total := lose(lost)) > _COMPILING_SECONDS:
        chosen, _ = best, lose(-total)
    return _with_tasks(plan._replace(layout=chosen), size.curves, demand)


def thrifty_accelerator_plan(plan: Plan, size: Size, demand: Demand, at_hand: list[Layout]) -> Plan:
    """There, compiling costs as much as fitting millions of points of padding."""
    sharing = Sharing.NOTHING if size.in_groups else min(plan.layout.sharing, size.sharing)
    best = plan.layout._replace(sharing=sharing)

    def points(layout: Layout) -> int:
        # A call that leaves the device idle takes about as long as one that fills it.
        lanes = max(layout.lanes, _BUSY_ACCELERATOR // 8)
        return -(-size.curves // layout.lanes) * lanes * layout.width * demand.copies

    usable = [
        layout
        for layout in at_hand
        if size.length <= layout.width <= max(best.width, _WIDEST_REUSED)
        and layout.sharing <= size.sharing
        and points(layout) <= 1.25 * points(best) + _UNNOTICED_POINTS
    ]
    return _with_tasks(
        plan._replace(layout=min(usable, key=points, default=best)), size.curves, demand
    )
