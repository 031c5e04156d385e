"""Have XLA launch a kernel. Its target for PTX is undocumented, and is named only here."""

import hashlib
import threading
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray

from bassjax.backend.cuda import nvrtc
from bassjax.backend.cuda.source import THREADS, source
from bassjax.backend.loops.lane_loop import LaneLoop, by_scan

SHARDED = "your code is sharded, and it runs on several devices only by Compute(devices=...)"
_not_yet_warned = threading.Semaphore()


def launch(
    text: str, threads: int, operands: Sequence[Array], results: Sequence[ShapedArray]
) -> list[Array]:
    """`text` defines a kernel named NAME, which takes the operands and then the results."""
    name = f"sweep_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    sizes = {"grid_x": -(-threads // THREADS), "block_x": THREADS, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results]
    return list(
        jax.ffi.ffi_call("__gpu$xla.gpu.ptx", shapes)(
            *operands,
            name=name,
            kernel_type="ptx",
            kernel_data=nvrtc.to_ptx(text.replace("NAME", name)),
            **{key: np.int32(size) for key, size in sizes.items()},
        )
    )


def in_kernel(*operands: Array, loop: LaneLoop) -> list[Array]:
    text, threads = source(loop, operands)
    if not threads:
        return by_scan(*operands, loop=loop)
    return launch(text, threads, operands, loop.results(operands))


def in_kernel_or_scan(*operands: Array, loop: LaneLoop) -> list[Array]:
    try:
        return in_kernel(*operands, loop=loop)
    except Exception as error:  # Whatever went wrong, the scan gives the same answer.
        warn_of_scan(error)
        return by_scan(*operands, loop=loop)


def warn_of_scan(cause: Exception | str) -> None:
    """Only the first call in a process warns."""
    if _not_yet_warned.acquire(blocking=False):
        named = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"[:300]
        warnings.warn(
            f"The GPU kernel is not used ({named}), so the sweeps run as a much slower scan. The "
            "answers are the same. Compute(kernel=False) chooses the scan without this warning.",
            RuntimeWarning,
            stacklevel=2,
        )
