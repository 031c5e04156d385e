"""Whether the sweeps run as a GPU kernel. A small problem on the card itself decides."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from bassjax.backend.cuda import nvrtc
from bassjax.backend.cuda.launch import warn_of_scan
from bassjax.backend.cuda.source import THREADS
from bassjax.backend.loops.schedule import Schedule
from bassjax.backend.numpy.interpreter import interpret
from bassjax.linalg.sweeps import smooth
from bassjax.support.arrays import Device

_lock = threading.Lock()
_failures: dict[tuple[Device, str], BaseException | None] = {}  # by card and precision


def compare_with_scan(device: Device, dtype: str) -> None:
    """Raises unless they agree, on curves that share their gaps and leave a block part empty."""
    if not hasattr(device, "compute_capability") or "rocm" in device.client.platform_version:
        raise NotImplementedError(f"{device.device_kind} is not an NVIDIA card")
    nvrtc.version()  # This raises if NVRTC is missing.
    h, q, p, y = np.random.default_rng(0).uniform(0.1, 1, (4, 13, THREADS + 3)).astype(dtype)
    h[4], p[7, ::2] = 0, 0
    stages = h[:, :1], q, p, y
    with jax.default_device(device), jax.enable_x64(dtype == "float64"):
        found = jax.jit(partial(smooth, schedule=Schedule(kernel=True)))(*stages)
        expected = interpret(partial(smooth, schedule=Schedule(in_numpy=True)), *stages)(*stages)
    for ours, theirs in zip(map(np.asarray, found), expected, strict=True):
        error = np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs))
        if not error < 1000 * np.finfo(dtype).eps:
            raise ArithmeticError(f"it differs from the scan by {error:.1e}")


def give_up(device: Device, dtype: str, error: Exception) -> None:
    """Takes the scan for the rest of this process."""
    _failures[device, dtype] = error


def uses_kernel(wanted: bool | None, device: Device, dtype: str) -> bool:
    """Whether to use the kernel. If `wanted` is True a failure raises; a CPU then scans."""
    if wanted is False or device.platform == "cpu":
        return bool(wanted)
    with _lock:
        if (device, dtype) not in _failures:
            with ThreadPoolExecutor(1) as pool:  # A thread keeps it out of a caller's trace.
                _failures[device, dtype] = pool.submit(compare_with_scan, device, dtype).exception()
    if isinstance(error := _failures[device, dtype], Exception):
        if wanted:
            raise RuntimeError(f"Compute(kernel=True), but the kernel fails: {error}") from error
        warn_of_scan(error)
    return error is None
