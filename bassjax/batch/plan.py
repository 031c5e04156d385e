"""How a batch is laid out on the hardware. Nothing here changes an answer beyond rounding."""

import os
from typing import NamedTuple

import jax
import numpy as np

from bassjax.linalg.loops import SLOW_CPU_LOOPS
from bassjax.linalg.sweeps import Schedule
from bassjax.options.settings import Compute
from bassjax.support.arrays import Device

SMALLEST_WIDTH = 32
# Below this many points, compiling costs far more than padding, so lengths are rounded up.
_WORTH_COMPILING = 50_000
_CPU_POINTS_PER_CALL, _POINTS_PER_TASK = 1 << 20, 1 << 17
_ARRAYS_ALIVE = 64  # working arrays per point in a default fit, with room to spare
_ASSUMED_DEVICE_MEMORY = 4 << 30
_LONG_CURVE = 200_000  # below it, blocks save a CPU less time than they take to compile
_ACCELERATOR_UNROLL = 4
_BUSY_ACCELERATOR = 32_768  # curves that fill a device without cutting any into blocks


class Demand(NamedTuple):
    """What a kernel asks of the layout."""

    copies: int = 1  # of the curve that it holds at once, as chains or draws
    lanes: int | None = None  # the curves per call on a CPU, where the kernel knows best
    random: bool = False  # so a curve's arrays must not depend on the batch
    broadcasts: bool = False  # it takes a last axis of lanes as it is, without `vmap`


class Plan(NamedTuple):
    width: int
    lanes: int  # curves per device and call
    calls_per_task: int
    threads: int
    devices: tuple[Device, ...]
    schedule: Schedule

    @property
    def per_call(self) -> int:
        return self.lanes * len(self.devices)


def bucket(length: int) -> int:
    return max(SMALLEST_WIDTH, 1 << max(length - 1, 0).bit_length())


def _default_device() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _floor_power_of_two(x: float) -> int:
    return 1 << max(int(x), 1).bit_length() - 1


def cpu_lanes(itemsize: int) -> int:
    """Enough to fill the vector units, and few enough for the sweeps to stay in cache."""
    return 512 if SLOW_CPU_LOOPS else 512 // itemsize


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
        most = min(cpu_lanes(itemsize), _floor_power_of_two(_CPU_POINTS_PER_CALL / points))
        lanes = 1 if each <= 4 or most < 8 else min(most, 64) if each <= 256 else most
        lanes = min(lanes, demand.lanes or max(most // demand.copies, 1))
    else:
        memory = (devices[0].memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
        lanes = min(accelerator_lanes(memory, points, itemsize), _floor_power_of_two(2 * each - 1))
    if compute.chunk_size:
        lanes = min(compute.chunk_size, demand.lanes if demand.lanes and on_cpu else max(each, 1))

    blocked = lanes < 8 and width >= _LONG_CURVE if on_cpu else lanes < _BUSY_ACCELERATOR
    blocked = blocked if compute.blocked is None else compute.blocked
    schedule = (
        Schedule(blocked, 1, cpu_lanes(itemsize))
        if on_cpu
        else Schedule(blocked, _ACCELERATOR_UNROLL)
    )
    threads = compute.threads or (_cores() if devices[0].platform == "cpu" else 2)
    calls = min(_POINTS_PER_TASK // (points * lanes * len(devices)), each // (lanes * 4 * threads))
    return Plan(width, lanes, max(calls, 1), threads, devices, schedule)
