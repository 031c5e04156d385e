"""What concerns the whole process: forks, and the garbage collector.

A forked process has none of its parent's threads, and JAX and Polars would wait for them.
"""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_started: set[str] = set()
_lost: set[str] = set()


def _before_fork() -> None:
    # The caller may have started JAX without us. No public name tells whether it has.
    bridge = sys.modules.get("jax._src.xla_bridge")
    if getattr(bridge, "backends_are_initialized", lambda: "jax" in sys.modules)():
        _started.add("JAX")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=lambda: _lost.update(_started))


def has_threads(library: str) -> bool:
    return library not in _lost


def require_threads(library: str) -> None:
    """Call it before any work that the library hands to its threads."""
    if not has_threads(library):
        raise RuntimeError(
            f"This process was forked after {library} had started its threads, so this call would "
            "never return. Start workers with multiprocessing.get_context('spawn'), or pass the "
            "whole batch to one call, which uses all the cores."
        )
    _started.add(library)


@contextmanager
def without_collection() -> Iterator[None]:
    """Importing JAX and tracing make many objects that stay. Searching them takes up to a fifth of
    the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
