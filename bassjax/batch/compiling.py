"""Compiled kernels: those that this process has, those on disk, and making new ones."""

import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, Generic

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from bassjax.batch import code_cache
from bassjax.batch.devices import cores
from bassjax.batch.kernel import (
    Answer,
    Extras,
    Kernel,
    Restore,
    Sharing,
    from_rows,
    in_turns,
    over_chunk,
)
from bassjax.batch.numpy_program import in_numpy
from bassjax.batch.plan import Effort, Layout
from bassjax.batch.standardise import Rows
from bassjax.linalg.fusing import KNOWN_JAX
from bassjax.linalg.loops import SLOW_CPU_LOOPS
from bassjax.linalg.schedule import Schedule
from bassjax.model.curve import Curve
from bassjax.support.arrays import Device
from bassjax.support.garbage import without_collection

_LOADING_SECONDS = 0.3  # of compiled code, in each process

_loaded: dict[str, Callable[..., Any]] = {}
_locks: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
# By family: the seconds that this process has lost by making do with the code at hand.
_patience_spent: defaultdict[str, float] = defaultdict(float)
_wasted: dict[str, float] = {}  # likewise by not compiling, in earlier processes too


def _cpu_options(quick: bool) -> dict[str, int | bool | str]:
    # Level 1 compiles fastest, but does not vectorise what `fusing` joins.
    level = 0 if quick else 2 if KNOWN_JAX else 1
    options: dict[str, int | bool | str] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": level,
    }
    if cores() == 1:
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if quick:
        options["xla_llvm_disable_expensive_passes"] = True
    if quick and KNOWN_JAX:
        options["xla_cpu_experimental_ynn_fusion_type"] = ""  # library calls: see `_in_one_piece`
    if SLOW_CPU_LOOPS:
        options["xla_cpu_use_fusion_emitters"] = False  # half the time, for the same speed
    return options


def _in_one_piece(function: Callable[..., Answer]) -> Callable[..., Answer]:
    """Ask XLA for one module of machine code in place of a hundred, which halves that part of its
    work. It declines where the code calls a library."""
    from jax.experimental import xla_metadata

    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    return xla_metadata.xla_metadata_call(function, **marks)  # type: ignore[attr-defined]


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(
            "bassjax: compiling for this kind of data, which takes some seconds.", file=sys.stderr
        )


class Family(Generic[Extras, Answer]):
    """One kernel on some devices, in all the layouts that it has been compiled for."""

    def __init__(
        self, kernel: Kernel[Extras, Answer], schedule: Schedule, devices: tuple[Device, ...]
    ) -> None:
        self.kernel, self.schedule, self.devices = kernel, schedule, devices
        self._name = code_cache.digest(code_cache.environment(devices), kernel, schedule)

    def at_hand(self) -> list[Layout]:
        names = [x for x in list(_loaded) if x.startswith(self._name)] + code_cache.names(
            self._name
        )
        numbers = (name.split("-")[1:-1] for name in sorted(set(names)))
        return [
            Layout(int(x[0]), int(x[1]), Sharing(int(x[2])), Effort(int(x[3])))
            for x in numbers
            if len(x) == 4
            and all(map(str.isdecimal, x))
            and int(x[2]) in set(Sharing)
            and int(x[3]) in set(Effort)
        ]

    def lose(self, seconds: float) -> float:
        """Note time lost to a layout that is not the best. Returns the total."""
        _patience_spent[self._name] += seconds
        return _patience_spent[self._name]

    def waste(self, seconds: float) -> float:
        """Note time spent in NumPy. Returns the total, less what loading code would have taken."""
        name = f"{self._name}-wasted"
        with _locks[name]:
            if name not in _wasted:
                _wasted[name] = code_cache.load(name, self.devices) or 0.0
                seconds -= _LOADING_SECONDS
            if seconds > 0:
                _wasted[name] += seconds
                code_cache.keep(name, _wasted[name])
            return _wasted[name]

    def _compile(
        self, function: Callable[..., Answer], effort: Effort, *arguments: object
    ) -> Callable[..., Answer]:
        if effort == Effort.NONE:
            with without_collection(), suppress(NotImplementedError):
                return in_numpy(function, *arguments)
        _announce()
        quick = effort != Effort.FULL
        on_cpu = self.devices[0].platform == "cpu"
        function = _in_one_piece(function) if quick and on_cpu and KNOWN_JAX else function
        jitted = jax.jit(function, in_shardings=make_single_device_sharding(self.devices[0]))
        if len(self.devices) > 1:
            mesh, split = Mesh(np.array(self.devices), ("curves",)), PartitionSpec("curves")
            specs = (PartitionSpec(), split, split)
            jitted = jax.jit(
                jax.shard_map(
                    function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
                ),
                in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs),
            )
        # A GPU kernel is compiled for the default device.
        with without_collection(), jax.default_device(self.devices[0]):
            lowered = jitted.lower(*arguments)
        return lowered.compile(_cpu_options(quick) if on_cpu else None)  # type: ignore[arg-type]

    def _kept(
        self, start: str, function: Callable[..., Answer], effort: Effort, *arguments: object
    ) -> Callable[..., Answer]:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = code_cache.digest(str(structure), [(x.shape, x.dtype.str) for x in leaves])
        name = "-".join([self._name, start, shapes])
        with _locks[name]:  # so that threads do not all compile it
            if name not in _loaded:
                if (code := code_cache.load(name, self.devices)) is None:
                    code = self._compile(function, effort, *arguments)
                    code_cache.keep(name, code)
                _loaded[name] = code
        return _loaded[name]

    def code_for(
        self, layout: Layout, shared: Curve, own: Curve, extras: Extras
    ) -> Callable[..., Answer]:
        function = partial(over_chunk if layout.effort else in_turns, self.kernel, self.schedule)
        start = "-".join(str(int(x)) for x in layout)
        return self._kept(start, function, layout.effort, shared, own, extras)

    def whole_code_for(
        self, restore: Restore[Answer], width: int, rows: Rows, extras: Extras
    ) -> Callable[..., Answer]:
        """With the work that the host would do around the kernel, in float64 as there."""
        function = partial(from_rows, self.kernel, restore, self.schedule, width, "float64")
        return self._kept(code_cache.digest(restore, width), function, Effort.FULL, rows, extras)
