"""XLA's real GPU compiler, on a machine that need not have a GPU, and what it says of our code.

It needs the `gpu-check` extra. Call `prepare` before JAX starts.
"""

import ctypes
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

from bassjax.runtime import devices, run
from bassjax.runtime.compiling import KernelCode

_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}


class Card(NamedTuple):
    """From NVIDIA's data sheets."""

    capability: str
    processors: int
    threads: int  # on each processor
    shared_kilobytes: int
    gigabytes: int


CARDS = {
    "H100": Card("9.0", 132, 2048, 228, 80),
    "A100": Card("8.0", 108, 2048, 164, 40),
    "A10": Card("8.6", 72, 1536, 100, 24),
    "L4": Card("8.9", 58, 1536, 100, 24),
}


class Report(NamedTuple):
    lanes: int
    launches: int | None  # None where the data decides how often a loop runs
    needed: int  # bytes, by the compiler's count
    planned: int
    kernels: int
    registers: int  # the most that a kernel's thread takes
    spilled: int  # bytes
    seconds: float  # of processor time, tracing included

    def breaches(self, dtype: str, in_kernels: bool, most_launches: int | None) -> list[str]:
        limits = {
            "needs more memory than planned": self.needed > self.planned,
            "spills registers": dtype == "float32" and self.spilled > 0,
            "has no kernel": in_kernels and not self.kernels,
            "has too many launches": most_launches
            and not 0 < (self.launches or 0) <= most_launches,
        }
        return [text for text, over in limits.items() if over]


def without_a_card_use_the_cpu() -> None:
    """Otherwise the plugin reports that it found neither a card nor CUDA's libraries."""
    if not shutil.which("nvidia-smi"):
        os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
        jax.config.update("jax_platforms", "cpu")


def prepare() -> None:
    os.environ.update(
        JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", MOSAIC_GPU_DUMP_PTXAS="1", BASSJAX_CACHE="off"
    )
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()  # loads the plugin


@cache
def device_of(name: str) -> Any:
    card = CARDS[name]
    major, minor = card.capability.split(".")
    description = f"""gpu_device_info {{
      cuda_compute_capability {{ major: {major} minor: {minor} }} core_count: {card.processors}
      fpus_per_core: 128 clock_rate_ghz: 1.7 threads_per_warp: 32 threads_per_block_limit: 1024
      threads_per_core_limit: {card.threads} block_dim_limit_x: 2147483647
      block_dim_limit_y: 65535 block_dim_limit_z: 65535 shared_memory_per_block: 49152
      shared_memory_per_block_optin: {card.shared_kilobytes - 1 << 10}
      shared_memory_per_core: {card.shared_kilobytes << 10} registers_per_block_limit: 65536
      registers_per_core_limit: 65536 device_memory_size: {card.gigabytes << 30}
      memory_bandwidth: 2000000000000 l2_cache_size: 41943040 }}
    platform_name: "CUDA" device_description_str: "NVIDIA {name}"
    dnn_version_info {{ major: 9 minor: 12 }} runtime_version {{ major: 13 }}"""
    found = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]


def launches(program: str) -> int | None:
    """Kernels and copies in one run of a compiled program, along its longest branches."""
    bodies: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in program.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            lines = bodies.setdefault("ENTRY" if head[1] else head[2], [])
        else:
            lines.append(line)

    def of_line(line: str) -> float:
        kind = re.search(r"[)}\]] ([a-z][a-z-]*)\(", line)
        if kind is None or kind[1] in _FREE:
            return 0
        if kind[1] == "conditional":
            branches = re.findall(r"_computation=\S+|branch_computations=\{.*?\}", line)
            return max(map(count, re.findall(r"%([\w.-]+)", " ".join(branches))))
        if kind[1] not in ("while", "call"):
            return 1
        inner = sum(map(count, re.findall(r"(?:body|condition|to_apply)=%([\w.-]+)", line)))
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        return inner * (1 if kind[1] == "call" else int(trips[1]) if trips else float("inf"))

    @cache
    def count(name: str) -> float:
        return sum(map(of_line, bodies[name]))

    return int(total) if (total := count("ENTRY")) < float("inf") else None


def _processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


@contextmanager
def _captured() -> Iterator[list[str]]:
    """What ptxas says of each kernel, which Mosaic prints from C++."""
    printed, terminal = list[str](), os.dup(1)
    sys.stdout.flush()
    with tempfile.TemporaryFile("w+") as file:
        os.dup2(file.fileno(), 1)
        try:
            yield printed
        finally:
            ctypes.CDLL(None).fflush(None)
            os.dup2(terminal, 1)
            os.close(terminal)
        file.seek(0)
        printed.append(file.read())


class _Asked(BaseException):
    """Stops a call once it asks for code, since there is no card to run it on."""


@contextmanager
def _reporting(card: str) -> Iterator[tuple[list[Any], list[Report]]]:
    """Whoever compiles puts the code in the first list. The second then gets its report."""
    plans, code, reports = [], [], []

    def make_plan(*arguments: Any, real: Any = run.make_plan) -> Any:
        plans.append((real(*arguments), arguments[3]))
        return plans[-1][0]

    start = _processor_seconds()
    memory = int(0.75 * (CARDS[card].gigabytes << 30))  # JAX's own share
    with (
        patch.object(devices, "memory_of", lambda _: memory),
        patch.object(run, "make_plan", make_plan),
        _captured() as printed,
    ):
        yield code, reports
    seconds, (plan, kernel), used = (
        _processor_seconds() - start,
        plans[-1],
        code[0].memory_analysis(),
    )
    logs = "".join(printed)
    registers = [int(x) for x in re.findall(r"Used (\d+) registers", logs)]
    width, lanes, *_ = plan.shape
    reports.append(
        Report(
            lanes,
            launches(code[0].as_text()),
            used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes,
            lanes * kernel.values_held(width) * jax.numpy.dtype(kernel.dtype).itemsize,
            len(registers),
            max(registers, default=0),
            sum(map(int, re.findall(r"(\d+) bytes spill stores", logs))),
            seconds,
        )
    )


def called_directly(
    card: str, call: Callable[[], object], last: bool = False, resident: bool = False
) -> Report:
    """Of the first code that `call` needs, or the `last`, with ones for the results of the others.

    With `resident`, its arrays are taken to be on the card.
    """
    wanted = []

    def note(code_of: KernelCode, label: str, interpreted: bool, *arguments: Any) -> Any:
        wanted.append(partial(code_of._compile, *arguments))
        if not last:
            raise _Asked
        shapes = jax.eval_shape(arguments[0], *arguments[1:])
        return lambda *_: jax.tree.map(
            lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), shapes
        )

    route = run.run_on_device if resident else run.run_from_host
    with _reporting(card) as (code, reports):
        with (
            patch.object(KernelCode, "_kept", note),
            patch.object(run, "run_from_host", route),
            suppress(_Asked),
        ):
            call()
        with jax.enable_x64(resident or wanted[-1].func.__self__.kernel.dtype == "float64"):
            code.append(wanted[-1]())
    return reports[0]


def under_jit(
    card: str, function: Callable[..., object], shape: tuple[int, ...], dtype: str
) -> Report:
    device = device_of(card)
    argument = jax.ShapeDtypeStruct(
        shape, dtype, sharding=jax.sharding.SingleDeviceSharding(device)
    )
    with (
        _reporting(card) as (code, reports),
        jax.enable_x64(dtype == "float64"),
        jax.default_device(device),
        patch.object(jax, "local_devices", lambda **_: [device]),
    ):
        code.append(jax.jit(function).lower(argument).compile())
    return reports[0]
