"""Small tools for code that runs on NumPy arrays on the host, and on tracers under `jit`."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bassjax.support.deferred import Deferred, fetched
from bassjax.support.process import require_threads

AnyArray: TypeAlias = np.ndarray | jax.Array  # tracers too
Device: TypeAlias = jax.Device  # type: ignore[valid-type]
Tree = TypeVar("Tree")
OtherTree = TypeVar("OtherTree")


def local_device(platform: str, number: int) -> Device | None:
    try:
        return next((x for x in jax.local_devices(backend=platform) if x.id == number), None)
    except RuntimeError:  # no such platform
        return None


def is_traced(*trees: object) -> bool:
    for leaf in jax.tree.leaves(trees):
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer):
            return True
    return False


def namespace(*trees: object) -> ModuleType:
    return jnp if is_traced(*trees) else np


def known_true(condition: AnyArray) -> bool:
    """Whether a shortcut is safe. Under a trace nothing is known, so none is taken."""
    return not isinstance(condition, jax.core.Tracer) and bool(np.asarray(condition).all())


def on_host(tree: Tree) -> Tree:
    """Tracers stay as they are, and so do deferred arrays, which act as NumPy's."""
    if all(type(x) is np.ndarray for x in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.core.Tracer | Deferred) else np.asarray(x), tree
    )


def to_jax(tree: Tree, device: Device | None = None) -> Tree:
    """JAX arrays of the same precision, whatever the x64 flag says. Dates stay in NumPy."""

    def convert(x: AnyArray) -> AnyArray:
        if isinstance(x, jax.Array) or x.dtype.kind in "Mm":
            return x
        with jax.enable_x64(x.dtype == np.float64 or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
            return jnp.asarray(x) if device is None else jax.device_put(x, device)

    return jax.tree.map(convert, fetched(tree))


def take(values: AnyArray, index: AnyArray) -> AnyArray:
    """Gather along the last axis, with either side shared among curves."""
    xp = namespace(values, index)
    if index.size == index.shape[-1]:
        return xp.take(values, index.reshape(-1), axis=-1)
    return xp.take_along_axis(values, index, axis=-1)


def extremes(x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The least and the greatest of each row, without NaN unless it has nothing else."""
    if is_traced(x):
        return jnp.nanmin(x, axis=1), jnp.nanmax(x, axis=1)
    return np.fmin.reduce(x, axis=1), np.fmax.reduce(x, axis=1)


def running_max(x: AnyArray) -> AnyArray:
    return np.maximum.accumulate(x, axis=1) if isinstance(x, np.ndarray) else lax.cummax(x, axis=1)


def shifted(x: AnyArray) -> AnyArray:
    """Each point's predecessor, and 0 for the first."""
    xp = namespace(x)
    return xp.concatenate([xp.zeros_like(x[:, :1]), x[:, :-1]], axis=1)


def where_needed(
    needed: AnyArray, function: Callable[..., Tree], arguments: tuple[AnyArray, ...], plain: Tree
) -> Tree:
    """`function` of the curves that need it. For the others it would give `plain`, whose arrays
    have a row for each curve, and are overwritten."""
    if is_traced(needed) or known_true(needed):
        return function(*arguments)
    found = function(*(x if len(x) == 1 else x[needed] for x in arguments))
    return put_curves(plain, np.asarray(needed), found)


def put_curves(tree: Tree, which: np.ndarray, values: Tree) -> Tree:
    """Write the values into these curves' rows, in place."""
    for whole, part in zip(*map(jax.tree.leaves, (tree, values)), strict=True):
        whole[which] = part
    return tree


def changes(x: AnyArray, counted: AnyArray) -> AnyArray:
    """The change in x from one counted point to the next, and 0 at the other points."""
    xp = namespace(x, counted)
    latest = running_max(xp.where(counted, np.arange(x.shape[1], dtype=np.int32), -1))
    before = xp.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    return xp.where(counted & (before >= 0), x - take(x, xp.maximum(before, 0)), 0)


def masked(x: AnyArray, keep: AnyArray, fill: float) -> AnyArray:
    return x if known_true(keep) else namespace(x, keep).where(keep, x, fill)


def zeroed(x: AnyArray, keep: AnyArray) -> AnyArray:
    """`masked` with 0, for a finite x. NumPy takes far less time where the mask is irregular."""
    return x if known_true(keep) else x * keep


def first_of(x: AnyArray, chosen: AnyArray) -> AnyArray:
    """Each curve's first value that is chosen, as a column."""
    return take(x, chosen.argmax(axis=1, keepdims=True))


def pad_last(x: AnyArray, width: int) -> AnyArray:
    """Pad the last axis with NaN."""
    if x.shape[-1] == width:
        return x
    xp = namespace(x)
    padding = xp.full((*x.shape[:-1], width - x.shape[-1]), np.nan, x.dtype)
    return xp.concatenate([x, padding], axis=-1)


def pad_curves(x: AnyArray, count: int) -> AnyArray:
    if len(x) == count:
        return x
    xp = namespace(x)
    return xp.concatenate([x, xp.broadcast_to(x[-1:], (count - len(x), *x.shape[1:]))])


def is_shared(x: AnyArray) -> bool:
    """Whether this is one row, broadcast."""
    return isinstance(x, np.ndarray) and len(x) > 0 and x.strides[0] == 0


def without_repeats(x: AnyArray) -> AnyArray:
    """The first row alone, if every row is known to equal it."""
    if is_traced(x) or len(x) < 2:
        return x
    if is_shared(x) or (np.array_equal(x[0], x[-1]) and bool(np.all(x == x[0]))):
        return x[:1]
    return x


def over_flat_batch(
    function: Callable[[Tree], OtherTree], tree: Tree, batch: tuple[int, ...]
) -> OtherTree:
    """Call a function of one batch axis on a tree whose leaves start with the shape `batch`."""
    count = math.prod(batch)
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), tree)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), function(flat))


def some_curves(tree: Tree, which: slice | np.ndarray | int) -> Tree:
    return jax.tree.map(lambda x: x[which], tree)


def key_bits(key: int | jax.Array) -> AnyArray:
    """Two words of randomness from a seed or from a JAX key of any kind."""
    require_threads("JAX")
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        key = jax.random.key(key)
    try:
        return on_host(jax.random.bits(key, (2,), jnp.uint32))
    except (TypeError, ValueError):
        raise TypeError(
            f"key must be one JAX key, as from jax.random.key(0), or an integer, not {key!r}."
        ) from None


def curve_key(bits: AnyArray, index: AnyArray) -> jax.Array:
    """A curve's key depends on its number alone, never on how the batch was divided."""
    return jax.random.fold_in(
        jax.random.wrap_key_data(jnp.asarray(bits), impl="threefry2x32"), index
    )
