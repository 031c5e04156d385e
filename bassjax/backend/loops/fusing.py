"""Have a CPU compute several arrays in one kernel.

XLA gives each array a kernel of its own, which repeats the arithmetic that they share and takes
some 15 ms to compile. The one operation with several results that it fuses is a reduction. So each
array gets a row of padding, and a reduction that keeps the last row takes them back out.
"""

from collections import defaultdict
from itertools import compress
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir, partial_eval

from bassjax.backend.jax_version import OWN_PRIMITIVES

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn, Primitive
else:
    Primitive = type(lax.add_p)  # `jax.extend` takes a twentieth of a second to import

Tree = TypeVar("Tree")


def new_primitive(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.multiple_results = True
    return primitive


def fuse(tree: Tree, apart: object = ()) -> Tree:
    """The identity. Vectors of one shape are computed together, and unused ones not at all.

    Leaves that are also in `apart` exist already, and are not copied.
    """
    leaves, structure = jax.tree.flatten(tree)
    old = set(map(id, jax.tree.leaves(apart)))
    traced = {id(x): x for x in leaves if isinstance(x, jax.core.Tracer) and id(x) not in old}
    if not OWN_PRIMITIVES or len(traced) < 2:
        return tree
    fused = dict(zip(traced, _fuse.bind(*traced.values()), strict=True))
    return jax.tree.unflatten(structure, [fused.get(id(x), x) for x in leaves])


def _through_reductions(*arrays: Array) -> list[Array]:
    results, by_shape = list(arrays), defaultdict(list)
    floats = [x.dtype for x in arrays if x.dtype.kind == "f"]
    for i, x in enumerate(arrays):
        # XLA refuses a reduction over floats of two precisions.
        other = x.dtype.kind == "f" and x.dtype != floats[0]
        by_shape[x.shape, x.dtype.name * other].append(i)
    for (shape, _), places in by_shape.items():
        # Vectors alone: XLA may order each matrix's axes its own way and then fail to compile, and
        # flattened, they are not vectorised.
        if len(places) > 1 and sum(size > 1 for size in shape) <= 1:
            zeros = [np.zeros((), arrays[i].dtype) for i in places]
            rows = [
                lax.pad(arrays[i].reshape(1, -1), zero, [(1, 0, 0), (0, 0, 0)])
                for i, zero in zip(places, zeros, strict=True)
            ]
            for i, x in zip(places, lax.reduce(rows, zeros, lambda _, y: y, (0,)), strict=True):
                results[i] = x.reshape(shape)
    return results


def _without_unused(
    used: list[bool], _: list[bool], eqn: "JaxprEqn"
) -> "tuple[list[bool], JaxprEqn | None]":
    inputs, outputs = list(compress(eqn.invars, used)), list(compress(eqn.outvars, used))
    return list(used), eqn.replace(invars=inputs, outvars=outputs) if outputs else None


_fuse = new_primitive("fuse")
if OWN_PRIMITIVES:
    _fuse.def_impl(lambda *arrays: list(arrays))
    _fuse.def_abstract_eval(lambda *arrays: list(arrays))
    ad.primitive_jvps[_fuse] = lambda primals, tangents: (
        _fuse.bind(*primals),
        list(tangents),
    )
    batching.primitive_batchers[_fuse] = lambda arrays, axes: (_fuse.bind(*arrays), axes)
    partial_eval.dce_rules[_fuse] = _without_unused  # type: ignore[assignment]
    mlir.register_lowering(_fuse, lambda _, *arrays: list(arrays))
    mlir.register_lowering(_fuse, mlir.lower_fun(_through_reductions), platform="cpu")
