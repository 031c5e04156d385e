"""XLA's real GPU compiler, on a machine that need not have a GPU, and what it says of our code.

It needs the `gpu-check` extra. Call `prepare` before JAX starts.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

from bassjax.backend import devices, on_card, run
from bassjax.backend.compiling import KernelCode
from bassjax.backend.cuda import nvrtc, self_test
from bassjax.backend.plan import ChunkShape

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
    "T4": Card("7.5", 40, 1024, 64, 16),
}


class Report(NamedTuple):
    lanes: int
    launches: int | None  # for the batch. None where the data decides how often a loop runs.
    test_launches: int  # for the warnings, on a clean batch
    needed: int  # bytes, by the compiler's count
    planned: int
    kernels: int
    registers: int  # the most that a kernel's thread takes
    spilled: int  # bytes
    seconds: float  # of processor time, tracing included

    def breaches(self, dtype: str, in_kernels: bool, most_launches: int | None) -> list[str]:
        total = (self.launches or np.inf) + self.test_launches
        limits = {
            "needs more memory than planned": self.needed > self.planned,
            "spills registers": dtype == "float32" and self.spilled > 0,
            "has no kernel": in_kernels and not self.kernels,
            "has too many launches": most_launches and total > most_launches,
        }
        return [text for text, over in limits.items() if over]


def without_a_card_use_the_cpu() -> None:
    """Otherwise the plugin reports that it found neither a card nor CUDA's libraries."""
    if not shutil.which("nvidia-smi"):
        os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
        jax.config.update("jax_platforms", "cpu")


def prepare() -> None:
    os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", BASSJAX_CACHE="off")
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


def launches(program: str, unknown_trips: float = np.inf) -> int | None:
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
        if kind is None or kind[1] in _FREE or kind[1].endswith("-done"):
            return 0
        if kind[1] == "conditional":
            branches = re.findall(r"_computation=\S+|branch_computations=\{.*?\}", line)
            return max(map(count, re.findall(r"%([\w.-]+)", " ".join(branches))))
        if kind[1] not in ("while", "call"):
            return 1
        inner = sum(map(count, re.findall(r"(?:body|condition|to_apply)=%([\w.-]+)", line)))
        trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
        return inner * (1 if kind[1] == "call" else int(trips[1]) if trips else unknown_trips)

    @cache
    def count(name: str) -> float:
        return sum(map(of_line, bodies[name]))

    return int(total) if (total := count("ENTRY")) < float("inf") else None


def _processor_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def assembled(ptx: str, capability: str) -> tuple[int, int]:
    """The registers and the spilled bytes of a kernel. XLA never checks PTX, so ptxas must."""
    from cuda.pathfinder import find_nvidia_binary_utility

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        target = f"--gpu-name=sm_{capability.replace('.', '')}"
        command = [find_nvidia_binary_utility("ptxas"), target, "--verbose", "kernel.ptx"]
        log = subprocess.run(
            command, cwd=folder, check=True, text=True, stderr=subprocess.PIPE
        ).stderr
    registers, spilled = (re.findall(x, log) for x in (r"Used (\d+) reg", r"(\d+) bytes spill st"))
    return int(registers[0]), sum(map(int, spilled))


class _Code(NamedTuple):
    compiled: Any
    calls: int
    lanes: int
    planned: int | None  # bytes. None for the tests behind the warnings.


def _planned(kernel: Any, shape: ChunkShape) -> int:
    return shape.lanes * kernel.values_held(shape.width) * np.dtype(kernel.dtype).itemsize


def _report(card: str, compile_all: Callable[[], list[_Code]]) -> Report:
    """With the card as the default device."""
    kernels, start = set(), _processor_seconds()

    def to_ptx(text: str, real: Any = nvrtc.to_ptx) -> str:
        kernels.add(ptx := real(text))
        return ptx

    memory = int(0.75 * (CARDS[card].gigabytes << 30))  # JAX's own share
    with (
        patch.multiple(devices, memory_of=lambda _: memory, default_device=lambda: device_of(card)),
        patch.object(run, "default_device", lambda: device_of(card)),
        patch.object(on_card, "spare_bytes", lambda _: memory),
        patch.object(self_test, "compare_with_scan", lambda *_: None),
        patch.object(nvrtc, "to_ptx", to_ptx),
        warnings.catch_warnings(action="error", category=RuntimeWarning),
    ):
        codes = compile_all()
    seconds = _processor_seconds() - start
    usage = [assembled(ptx, CARDS[card].capability) for ptx in kernels]
    fits, tests = ([x for x in codes if bool(x.planned) == side] for side in (True, False))
    counts = [launches(x.compiled.as_text()) for x in fits]

    def needed(code: _Code) -> int:
        used = code.compiled.memory_analysis()
        return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes

    tightest = max(fits, key=lambda x: needed(x) / x.planned)
    return Report(
        tightest.lanes,
        sum(x.calls * n for x, n in zip(fits, counts, strict=True)) if all(counts) else None,
        sum(x.calls * launches(x.compiled.as_text(), unknown_trips=1) for x in tests),
        needed(tightest),
        tightest.planned,
        len(usage),
        max((registers for registers, _ in usage), default=0),
        sum(spilled for _, spilled in usage),
        seconds,
    )


def called_directly(card: str, call: Callable[[], object]) -> Report:
    """Of all the code that `call` needs on the card. Nothing can run, so all results are ones."""
    wanted, calls = {}, Counter()

    def note(
        code_of: KernelCode, label: str, settings: object, interpreted: bool, *given: Any
    ) -> Any:
        shapes, key = jax.eval_shape(*given), repr((code_of.kernel, label, settings))
        if not interpreted:
            wanted[key] = code_of, label, given
            calls[key] += 1
        return lambda *_: jax.tree.map(
            lambda x: np.broadcast_to(np.ones((), x.dtype), x.shape), shapes
        )

    def compiled(key: str, code_of: KernelCode, label: str, given: tuple[Any, ...]) -> _Code:
        with jax.enable_x64(True):
            code = code_of._compile(*given)
        if label == "check":
            return _Code(code, calls[key], 0, None)
        shape = ChunkShape(*map(int, label.split("-")))
        return _Code(code, calls[key], shape.lanes, _planned(code_of.kernel, shape))

    def compile_all() -> list[_Code]:
        with patch.multiple(KernelCode, _kept=note, on_devices=lambda _, *given: given):
            call()
        return [compiled(key, *x) for key, x in wanted.items()]

    return _report(card, compile_all)


def under_jit(
    card: str, function: Callable[..., object], shape: tuple[int, ...], dtype: str
) -> Report:
    sharding = jax.sharding.SingleDeviceSharding(device_of(card))

    def compile_all() -> list[_Code]:
        with (
            patch.object(run, "run_traced", wraps=run.run_traced) as spy,
            jax.enable_x64(dtype == "float64"),
        ):
            argument = jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)
            code = jax.jit(function).lower(argument).compile()
        kernel, _, plan, *_ = spy.call_args.args
        return [_Code(code, 1, plan.shape.lanes, _planned(kernel, plan.shape))]

    return _report(card, compile_all)
