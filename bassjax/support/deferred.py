"""A result that stays on its card until somebody reads it."""

import threading
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Tree = TypeVar("Tree")


class Deferred(NDArrayOperatorsMixin):
    """It acts as the NumPy array that `fetch` returns. Its shape and type cost no copy."""

    def __init__(
        self, fetch: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._source: Callable[[], np.ndarray] | np.ndarray = fetch
        self._lock = threading.Lock()
        self.shape, self.dtype, self.ndim = shape, dtype, len(shape)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        with self._lock:
            if callable(self._source):
                self._source = self._source()  # This also frees the card's copy.
        return np.array(self._source, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*fetched(given), **fetched(options))

    def reshape(self, *shape: Any) -> "Deferred":
        new = np.broadcast_to(0, self.shape).reshape(*shape).shape
        return Deferred(lambda: np.reshape(np.asarray(self), new), new, self.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __reduce__(self) -> tuple[Callable[..., np.ndarray], tuple[np.ndarray]]:
        return np.asarray, (np.asarray(self),)


def fetched(tree: Tree) -> Tree:
    """The tree with NumPy arrays in place of the deferred ones."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, Deferred) else x, tree)


def register_fetching_dataclass(cls: type[Tree]) -> type[Tree]:
    """Do as `jax.tree_util.register_dataclass` does, for a class that users may hand to JAX."""
    static = [field.name for field in fields(cls) if field.metadata.get("static")]  # type: ignore[arg-type]
    data = [field.name for field in fields(cls) if field.name not in static]  # type: ignore[arg-type]

    def flatten(x: object) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), fetched(getattr(x, name))) for name in data]
        return leaves, tuple(getattr(x, name) for name in static)

    def unflatten(settings: tuple[Any, ...], leaves: Any) -> Tree:
        return cls(**dict(zip([*static, *data], [*settings, *leaves], strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
