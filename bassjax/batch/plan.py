"""How a batch is laid out on the hardware. Nothing here changes an answer beyond rounding."""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bassjax.batch.kernel import Demand, Sharing
from bassjax.linalg.loops import SLOW_CPU_LOOPS
from bassjax.linalg.sweeps import Schedule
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
_ARRAYS_ALIVE = 64  # working arrays per point in a default fit, with room to spare
_ASSUMED_DEVICE_MEMORY = 4 << 30
_LONG_CURVE = 200_000  # below it, blocks save a CPU less time than they take to compile
_ACCELERATOR_UNROLL = 4
_BUSY_ACCELERATOR = 32_768  # curves that fill a device without cutting any into blocks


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


def _default_device() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _floor_power_of_two(x: float) -> int:
    return 1 << max(int(x), 1).bit_length() - 1


def accelerator_lanes(memory: int, points: int, itemsize: int) -> int:
    """As many curves as fit in half the device's memory: two chunks are in flight."""
    return _floor_power_of_two(memory / 2 / (_ARRAYS_ALIVE * points * itemsize))


def make_plan(compute: Compute, curves: int, length: int, dtype: str, demand: Demand) -> Plan:
    devices = tuple(compute.devices or [_default_device()])
    on_cpu = (compute.tuned_for or devices[0].platform) == "cpu"
    itemsize, each = np.dtype(dtype).itemsize, -(-curves // len(devices))
    exact = demand.random or curves * length * demand.copies > _WORTH_COMPILING
    width = max(length, 8) if exact else bucket(length)
    points = width * demand.copies

    if on_cpu:
        most = min(_CPU_LANES, _floor_power_of_two(_CPU_POINTS_PER_CALL / points))
        lanes = 1 if each <= 4 or most < 8 else min(most, 64) if each <= 256 else most
        lanes = min(
            lanes, demand.lanes or (most if demand.broadcasts else max(most // demand.copies, 1))
        )
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
        lanes = min(accelerator_lanes(memory, points, itemsize), _floor_power_of_two(2 * each - 1))
    if compute.chunk_size:
        lanes = min(compute.chunk_size, demand.lanes if demand.lanes and on_cpu else max(each, 1))

    blocked = lanes < 8 and width >= _LONG_CURVE if on_cpu else lanes < _BUSY_ACCELERATOR
    blocked = blocked if compute.blocked is None else compute.blocked
    schedule = (
        Schedule(blocked, 1, _CPU_LANES if SLOW_CPU_LOOPS else 512 // itemsize)
        if on_cpu
        else Schedule(blocked, _ACCELERATOR_UNROLL)
    )
    busy = cores() + _SPARE_THREADS * (cores() > 1)
    threads = compute.threads or (busy if devices[0].platform == "cpu" else 2)
    sharing = Sharing.DESIGN if lanes > 1 and not demand.random else Sharing.NOTHING
    fixed = demand.random or compute.chunk_size or blocked or not on_cpu or len(devices) > 1
    plan = Plan(Layout(width, lanes, sharing), 1, threads, devices, schedule, not fixed)
    return _with_tasks(plan, curves, demand)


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
