"""Whether the sweeps run as a GPU kernel: only where it was compiled before, and is seen to work.

A wrong target aborts the process inside the compiler, so it is ruled out and never tried.
"""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

from bassjax.linalg.schedule import SEQUENTIAL, THREADS, KernelMode, Schedule
from bassjax.linalg.sweeps import smooth
from bassjax.support import jax_version
from bassjax.support.arrays import Device

# `make check-gpu` compiles for each of these.
CAPABILITIES = ("8.0", "8.6", "8.9", "9.0")
_OLDEST_CARD = 8.0

_lock = threading.RLock()
_checked: set[tuple[Device, str]] = set()
_failures: list[str] = []


def _capability(devices: tuple[Device, ...]) -> str | None:
    """If they are NVIDIA cards of one kind."""
    listed = {str(getattr(device, "compute_capability", "")) for device in devices}
    capability = listed.pop()
    return capability if not listed and capability.replace(".", "").isdecimal() else None


def _is_known(devices: tuple[Device, ...]) -> bool:
    return jax_version.KERNEL_CHECKED and _capability(devices) in CAPABILITIES


def _mode_on(device: Device) -> KernelMode:
    return "interpreted" if device.platform == "cpu" else "compiled"


def compare_with_scan(device: Device, dtype: str) -> None:
    """Raises unless they agree, on curves that leave a block part empty, and on a lone one."""
    h, q, p, y = np.random.default_rng(0).uniform(0.1, 1, (4, 12, THREADS + 3)).astype(dtype)
    h[4], p[7, ::2] = 0, 0
    problems = (h[:, :1], q, p, y), (h[:, 0], q[:, 0], p[:, 0], y[:, 0])

    def solve(schedule: Schedule) -> list[np.ndarray]:
        run = jax.jit(partial(smooth, schedule=schedule))
        return [np.asarray(x) for stages in problems for x in run(*stages)]

    with jax.default_device(device), jax.enable_x64(dtype == "float64"):
        pairs = zip(solve(Schedule(kernel=_mode_on(device))), solve(SEQUENTIAL), strict=True)
    for in_kernel, expected in pairs:
        error = np.max(np.abs(in_kernel - expected)) / np.max(np.abs(expected))
        if not error < 1000 * np.finfo(dtype).eps:
            raise ArithmeticError(f"it differs from the scan by {error:.1e}")


def give_up(error: Exception) -> None:
    """For the rest of this process."""
    with _lock:
        _failures.append(f"{type(error).__name__}: {str(error)[:200]}")
        if len(_failures) == 1:
            warnings.warn(
                f"The GPU kernel failed ({_failures[0]}), so the slower scan is used. The answers "
                "are the same. Compute(kernel=False) goes straight to it.",
                RuntimeWarning,
                stacklevel=2,
            )


def _works(device: Device, dtype: str) -> bool:
    with _lock:
        if not _failures and (device, dtype) not in _checked:
            with ThreadPoolExecutor(1) as pool:  # away from a caller's trace
                error = pool.submit(compare_with_scan, device, dtype).exception()
            if isinstance(error, Exception):
                give_up(error)
            _checked.add((device, dtype))
        return not _failures


def _refuse_the_impossible(devices: tuple[Device, ...]) -> None:
    if not jax_version.KERNEL_POSSIBLE:
        raise ValueError(
            f"Compute(kernel=True) needs JAX {jax_version.KERNEL_NEEDS}, and this is "
            f"{jax.__version__}. Leave it out, and the scan gives the same answers."
        )
    if devices[0].platform != "cpu" and float(_capability(devices) or 0) < _OLDEST_CARD:
        raise ValueError(
            f"Compute(kernel=True) needs NVIDIA cards of one compute capability, {_OLDEST_CARD} or "
            f"later, but has {sorted({device.device_kind for device in devices})}."
        )


def kernel_mode(forced: bool | None, devices: tuple[Device, ...], dtype: str) -> KernelMode:
    """`devices` are all those that the code may come to run on."""
    if forced:
        _refuse_the_impossible(devices)
    chosen = forced or (forced is None and _is_known(devices) and _works(devices[0], dtype))
    return _mode_on(devices[0]) if chosen else "off"
