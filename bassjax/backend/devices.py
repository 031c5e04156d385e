"""Which devices a batch runs on, and how much of them it may use."""

import os
import threading
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import jax

from bassjax.options.settings import Compute
from bassjax.support.arrays import Device, is_traced, local_device

CALLS_AT_ONCE = 2  # on an accelerator: one's transfer overlaps the other's work
_ASSUMED_MEMORY = 4 << 30
_WORKING_SHARE = 0.8  # The rest is for results, and for the caller's own arrays.
_turns: defaultdict[Device, threading.Semaphore] = defaultdict(
    lambda: threading.Semaphore(CALLS_AT_ONCE)
)
_processes_on_card = 1


class Home(NamedTuple):
    """The device that a caller's array was put on. Unlike the device itself, it can be pickled."""

    platform: str
    number: int

    @property
    def device(self) -> Device | None:
        return local_device(*self)


def home_of(*values: object) -> Home | None:
    """That of the first which is a JAX array and would not go to the default device anyway."""
    for x in values:
        if isinstance(x, jax.Array) and not is_traced(x):
            device = min(x.devices(), key=lambda device: device.id)
            if x.committed or device != default_device():
                return Home(device.platform, device.id)
    return None


def default_device() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def devices_of(compute: Compute) -> tuple[Device, ...]:
    return tuple(compute.devices or [default_device()])


def at_home(compute: Compute, home: Home | None) -> Compute:
    device = home and home.device
    return compute if compute.devices or device is None else replace(compute, devices=[device])


def is_tuned_for_cpu(compute: Compute) -> bool:
    return not compute.kernel and (compute.tuned_for or devices_of(compute)[0].platform) == "cpu"


def stays_on_device(compute: Compute, values: object) -> bool:
    """Whether these are floats that lie whole on the accelerator that is to fit them."""
    return (
        isinstance(values, jax.Array)
        and not is_traced(values)
        and values.dtype.name in ("float32", "float64")
        and values.size > 0
        and not is_tuned_for_cpu(compute)
        and tuple(values.devices()) == devices_of(compute)[:1] == devices_of(compute)
    )


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_card(processes: int) -> None:
    """Say that so many processes use the same card. JAX must not have started on it yet."""
    global _processes_on_card
    _processes_on_card = processes
    if processes > 1:
        # Otherwise the first process takes three quarters of it.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def memory_of(device: Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)


def bytes_per_call(devices: tuple[Device, ...]) -> float:
    return _WORKING_SHARE * min(map(memory_of, devices)) / (CALLS_AT_ONCE * _processes_on_card)


def spare_bytes(device: Device) -> float:
    """How much more may be left on a device without crowding the calls."""
    in_use = (device.memory_stats() or {}).get("bytes_in_use", 0)
    return (1 - _WORKING_SHARE) * memory_of(device) / _processes_on_card - in_use


def turn_on(device: Device) -> AbstractContextManager[object]:
    """However many threads fit at once, an accelerator holds no more calls than were planned."""
    return nullcontext() if device.platform == "cpu" else _turns[device]


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, jax.errors.JaxRuntimeError) and "RESOURCE_EXHAUSTED" in str(error)
