"""A kernel's code: what this process has, what is on disk, and making more."""

import sys
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, Generic
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding, make_single_device_sharding
from jax.stages import Compiled, Lowered

from bassjax.backend import code_cache
from bassjax.backend.cuda import nvrtc
from bassjax.backend.devices import cores, is_out_of_memory
from bassjax.backend.jax_version import cpu_compiler_options
from bassjax.backend.kernel import (
    Answer,
    Check,
    Extras,
    Kernel,
    Restore,
    from_rows,
    in_turns,
    over_chunk,
)
from bassjax.backend.loops.schedule import Schedule
from bassjax.backend.numpy.interpreter import interpret
from bassjax.backend.plan import ChunkShape
from bassjax.data.standardise import Rows
from bassjax.model.core.curve import Curve
from bassjax.support.arrays import AnyArray, Device, Tree
from bassjax.support.process import require_threads, without_collection

# A compiled fit takes up to a thousand of the 65,530 memory mappings that Linux gives a process.
MOST_LOADED = 32

_loaded: OrderedDict[str, Callable[..., Any]] = OrderedDict()  # the least recently used first
_being_made: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()
_bookkeeping = threading.Lock()


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(
            "bassjax: compiling for this kind of data, which takes some seconds.", file=sys.stderr
        )


@cache
def _warn_once_of_options() -> None:
    warnings.warn(
        f"JAX {jax.__version__} refuses the compiler's options that bassjax sets, so fits may be "
        "slower. The answers are the same. A newer bassjax may know this JAX.",
        RuntimeWarning,
        stacklevel=2,
    )


def _compile_for_cpu(lowered: Lowered) -> Compiled:
    try:
        return lowered.compile(cpu_compiler_options(cores()))  # type: ignore[arg-type]
    except Exception as error:  # which kind an unknown option raises has changed before
        if is_out_of_memory(error):
            raise
    compiled = lowered.compile()
    _warn_once_of_options()
    return compiled


_digest = lru_cache(maxsize=8 * MOST_LOADED)(code_cache.digest)


def _label(shape: ChunkShape) -> str:
    return "-".join(str(int(x)) for x in shape)


def _with_whole_rows(function: Callable[..., Tree], shared: Rows, own: Rows, *rest: object) -> Tree:
    rows = jax.tree.map(
        lambda x, y: y if x is None else x, shared, own, is_leaf=lambda x: x is None
    )
    return function(rows, *rest)


class KernelCode(Generic[Extras, Answer]):
    """One kernel on some devices, in all the shapes that it has code for."""

    def __init__(
        self, kernel: Kernel[Extras, Answer], schedule: Schedule, devices: tuple[Device, ...]
    ) -> None:
        self.kernel, self.schedule, self.devices = kernel, schedule, devices
        self._this_thread = threading.local()
        self._has_kernels = schedule.kernel and devices[0].platform != "cpu"

    def _family_name(self) -> str:
        """JAX's flags can differ between threads, so the one that traces must read them itself."""
        if not hasattr(self._this_thread, "family"):
            environment = code_cache.environment(self.devices)
            compiler = nvrtc.version() if self._has_kernels else None
            self._this_thread.family = _digest(environment, compiler, self.kernel, self.schedule)
        return self._this_thread.family

    def is_loaded(self, shape: ChunkShape) -> bool:
        start = f"{self._family_name()}-{_label(shape)}-"
        with _bookkeeping:
            return any(name.startswith(start) for name in _loaded)

    def cached_shapes(self) -> list[ChunkShape]:
        family = self._family_name()
        with _bookkeeping:
            names = {name for name in _loaded if name.startswith(family)}
        numbers = (name.split("-")[1:-1] for name in sorted({*names, *code_cache.names(family)}))
        return [
            ChunkShape(int(x[0]), int(x[1]), x[2] == "1", x[3] == "1")
            for x in numbers
            if len(x) == 4 and all(map(str.isdecimal, x))
        ]

    def _shardings(self, arguments: int) -> tuple[Sharding, ...]:
        """The first argument is what the curves share. The others are split over the devices."""
        if len(self.devices) == 1:
            return (make_single_device_sharding(self.devices[0]),) * arguments
        mesh = Mesh(np.array(self.devices), ("curves",))
        split = NamedSharding(mesh, PartitionSpec("curves"))
        return (NamedSharding(mesh, PartitionSpec()), *(split,) * (arguments - 1))

    def on_devices(self, *arguments: Any) -> tuple[Any, ...]:
        return tuple(map(jax.device_put, arguments, self._shardings(len(arguments))))

    def _compile(self, function: Callable[..., Tree], *arguments: object) -> Compiled:
        _announce()
        shardings: Any = self._shardings(len(arguments))
        if len(self.devices) > 1:
            mesh, specs = shardings[0].mesh, tuple(x.spec for x in shardings)
            function = jax.shard_map(
                function, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False
            )
        with without_collection(), jax.default_device(self.devices[0]):
            lowered = jax.jit(function, in_shardings=shardings).lower(*arguments)
        return _compile_for_cpu(lowered) if self.devices[0].platform == "cpu" else lowered.compile()

    def _kept(
        self,
        label: str,
        settings: object,
        interpreted: bool,
        function: Callable[..., Tree],
        *arguments: object,
    ) -> Callable[..., Tree]:
        """`settings` are all that the function depends on besides the kernel and the schedule."""
        if not interpreted:
            require_threads("JAX")
        leaves, structure = jax.tree.flatten(arguments)
        shapes = _digest(settings, structure, tuple((x.shape, x.dtype) for x in leaves))
        name = "-".join([self._family_name(), label, shapes])
        with _bookkeeping:
            lock = _being_made.setdefault(name, threading.Lock())
        with lock:  # so that threads do not all compile it
            code = _loaded.get(name) or code_cache.load(name, self.devices)
            if code is None:
                code = (interpret if interpreted else self._compile)(function, *arguments)
                code_cache.keep(name, code)
            with _bookkeeping:
                _loaded[name] = code
                _loaded.move_to_end(name)
                while len(_loaded) > MOST_LOADED:
                    _loaded.popitem(last=False)
        return code

    def for_chunk(
        self, shape: ChunkShape, shared: Curve, separate: Curve, extras: Extras
    ) -> Callable[..., Answer]:
        schedule = self.schedule
        if shape.interpreted:
            schedule = schedule._replace(in_numpy=True, whole_loops=False)
        function = partial(over_chunk if shape.interpreted else in_turns, self.kernel, schedule)
        return self._kept(_label(shape), (), shape.interpreted, function, shared, separate, extras)

    def for_rows(
        self, restore: Restore[Answer], shape: ChunkShape, shared: Rows, own: Rows, extras: Extras
    ) -> Callable[..., Answer]:
        """Code for raw rows, which also does the host's work around the kernel, in float64. Each of
        the rows' arrays is in `shared` or in `own`, and None in the other."""
        assert not self.kernel.spec.holds_data, "One batch's values would be kept for the next."
        settings = self.kernel, restore, self.schedule, shape.width, shape.shared_design, "float64"
        function = partial(_with_whole_rows, partial(from_rows, *settings))
        return self._kept(_label(shape), settings, False, function, shared, own, extras)

    def for_check(
        self, check: Check[Extras, Answer], shared: Rows, own: Rows, extras: Extras, answer: Answer
    ) -> Callable[..., dict[str, AnyArray]]:
        function = partial(_with_whole_rows, check)
        return self._kept("check", check, False, function, shared, own, extras, answer)
