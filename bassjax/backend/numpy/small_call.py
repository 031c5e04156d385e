"""One small JAX function on NumPy arrays, called many times from the host."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import jax
import numpy as np

from bassjax.backend import jax_version
from bassjax.backend.numpy.interpreter import interpret
from bassjax.support.forking import require_threads

Output = TypeVar("Output")
_LONGEST_INTERPRETED = 600


@lru_cache(maxsize=8)
def _code(function: Callable[..., Any], shapes: tuple[tuple[int, ...], ...]) -> Callable[..., Any]:
    if jax_version.TESTED and shapes[0][0] <= _LONGEST_INTERPRETED:
        return interpret(function, *map(np.zeros, shapes))
    require_threads("JAX")
    return jax.jit(lambda *arrays: function(*arrays))


def small_call(function: Callable[..., Output], *arrays: np.ndarray) -> Output:
    """In float64, and apart from any trace that the caller is in."""
    with jax.core.eval_context(), jax.enable_x64(True):
        return jax.tree.map(np.asarray, _code(function, tuple(x.shape for x in arrays))(*arrays))
