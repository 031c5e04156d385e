"""Run a kernel on an accelerator, for which the host only copies.

Raw values go to the card, which also sorts, scales, restores and tests them. Results for JAX arrays
stay there. Those for NumPy come back while later chunks are being fitted.
"""

import threading
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.backend.compiling import KernelCode
from bassjax.backend.devices import spare_bytes, turn_on
from bassjax.backend.kernel import Answer, Check, Extras, PaddedRestore, Restore
from bassjax.backend.plan import ExecutionPlan
from bassjax.data.standardise import Rows
from bassjax.support.arrays import AnyArray, Tree, pad_curves, pad_last, without_repeats
from bassjax.support.deferred import Deferred
from bassjax.support.pipeline import side_by_side
from bassjax.support.process import require_threads
from bassjax.support.progress import Advance

Checked = dict[str, AnyArray]


@partial(jax.jit, static_argnums=2)
def _rows_on_card(x: Array, start: int, size: int) -> Array:
    return x[jnp.minimum(start + jnp.arange(size), len(x) - 1)]


def _rows_from(start: int, size: int, x: AnyArray) -> AnyArray:
    """The last curve fills up the last chunk."""
    if len(x) == size:
        return x
    if isinstance(x, jax.Array):
        return _rows_on_card(x, start, size)
    return pad_curves(x[start : start + size], size)


@partial(jax.jit, static_argnums=1)
def _joined_on_card(pieces: list[Tree], count: int) -> Tree:
    return jax.tree.map(lambda *x: jnp.concatenate(x)[:count], *pieces)


def _joined_on_host(pieces: dict[int, AnyArray], count: int) -> np.ndarray:
    return np.concatenate([pieces[start] for start in sorted(pieces)])[:count]


class _Collector:
    """Gathers the chunks' results in NumPy. The `deferred` fields stay on the card while it has
    `room` for them."""

    def __init__(self, count: int, deferred: frozenset[str], room: float) -> None:
        self._count, self._deferred, self._room = count, deferred, room
        self._lock = threading.Lock()
        self._wholes: dict[object, np.ndarray | dict[int, AnyArray]] = {}

    def add(self, start: int, piece: Tree) -> Tree:
        """Returns the results for the whole batch, which are complete after the last chunk."""
        leaves, structure = jax.tree.flatten_with_path(piece)
        return jax.tree.unflatten(structure, [self._add(start, *leaf) for leaf in leaves])

    def _add(self, start: int, path: tuple[object, ...], x: Array) -> np.ndarray | Deferred:
        shape = (self._count, *x.shape[1:])
        waits = x.ndim > 1 and any(getattr(key, "name", "") in self._deferred for key in path)
        with self._lock:
            if path not in self._wholes:
                self._wholes[path] = {} if waits else np.empty(shape, x.dtype)
            self._room -= x.nbytes if waits else 0
        whole = self._wholes[path]
        if isinstance(whole, dict):
            whole[start] = x if self._room >= 0 else np.array(x)
            return Deferred(partial(_joined_on_host, whole, self._count), shape, x.dtype)
        whole[start : start + len(x)] = np.asarray(x)[: self._count - start]
        return whole


def run_on_card(
    code: KernelCode[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
    advance: Advance,
    check: Check[Extras, Answer] | None = None,
) -> tuple[Answer, Checked]:
    require_threads("JAX")
    (count, length), size, device = rows.y.shape, plan.per_call, plan.devices[0]
    resident = isinstance(rows.y, jax.Array)
    # Code for padded curves serves any length up to theirs.
    padded = restore if isinstance(restore, PaddedRestore) and not resident else None
    width = length if padded is None else plan.shape.width
    whole_restore = restore if padded is None else padded.padded(width)
    rows = jax.tree.map(
        lambda x: x if x is rows.y or isinstance(x, jax.Array) else without_repeats(x), rows
    )
    # A lone curve's rows are not shared, or several devices would have nothing to split.
    shared = jax.tree.map(lambda x: pad_last(x, width) if len(x) < count else None, rows)
    own = jax.tree.map(lambda x: None if len(x) < count else x, rows)
    waiting = code.kernel.seldom_read if width == length and not resident else frozenset()
    collector = _Collector(count, waiting, spare_bytes(device))

    def one_chunk(start: int) -> tuple[Answer, Checked]:
        with jax.enable_x64(True), jax.default_device(device):
            some, their_extras = jax.tree.map(partial(_rows_from, start, size), (own, extras))
            chunk = jax.tree.map(lambda x: pad_last(x, width), some), their_extras
            given: tuple[Rows, Rows, Extras] = code.on_devices(shared, *chunk)
            fit = code.for_rows(whole_restore, plan.shape, *given)
            with turn_on(device):
                answer = fit(*given)
                checked = code.for_check(check, *given, answer)(*given, answer) if check else {}
                jax.block_until_ready((answer, checked))
            if resident:
                return answer, collector.add(start, checked)
            return collector.add(start, (answer, checked))

    starts, pieces = range(0, count, size), list[Answer]()
    results = side_by_side(one_chunk, starts, plan.threads, plan.threads)
    for start, result in zip(starts, results, strict=True):
        advance(min(size, count - start))
        pieces.append(result[0])
    answer, checked = result
    if resident and count != size:
        with jax.enable_x64(True):
            answer = _joined_on_card(pieces, count)
    return answer if padded is None or width == length else padded.trimmed(answer), checked
