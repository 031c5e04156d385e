"""A scan whose step treats each lane by itself, as one operation that each machine runs its way.

The step is traced once, on single numbers. So `vmap` only adds lanes, results that nobody reads
are never stored, and derivatives come from an ordinary scan of the same step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import compress
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching, mlir, partial_eval

from bassjax.backend.cuda import launch
from bassjax.backend.jax_version import SPREADS_LOOPS
from bassjax.backend.loops.fusing import new_primitive
from bassjax.backend.loops.lane_loop import LaneLoop, by_ordered_loop, by_scan

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn, Primitive

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")


def lane_scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    reverse: bool,
    in_kernel: bool,
) -> tuple[Carry, Y]:
    """A `lax.scan` whose step closes over no array. All results get the lanes' rank."""
    carry, rows = ([jnp.asarray(x) for x in jax.tree.leaves(tree)] for tree in (start, inputs))
    operands = [x[None] for x in carry] + rows
    rank = max(x.ndim for x in operands)
    operands = [jnp.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in operands]
    numbers = [jax.ShapeDtypeStruct((), x.dtype) for x in operands]
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(
        *jax.tree.unflatten(jax.tree.structure((start, inputs)), numbers)
    )
    loop = LaneLoop(traced.jaxpr, len(carry), len(rows[0]), reverse, in_kernel)
    results = _primitive().bind(*operands, loop=loop)
    leaves = [x[0] for x in results[: loop.carried]] + list(results[loop.carried :])
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], loop: LaneLoop
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def run(*values: Array) -> list[Array]:
        moved = dict(zip(moving, values, strict=True))
        return by_scan(*(moved.get(i, x) for i, x in enumerate(primals)), loop=loop)

    return jax.jvp(run, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], loop: LaneLoop
) -> tuple[list[Array], list[int | None]]:
    wider = [
        x[:, None] if axis is None else jnp.moveaxis(x, axis, 1)
        for x, axis in zip(operands, axes, strict=True)
    ]
    out = [1 if any(axes[k] is not None for k in sources) else None for sources in loop.sources]
    results = zip(_primitive().bind(*wider, loop=loop), out, strict=True)
    return [x if axis else x[:, 0] for x, axis in results], out


def _without_unused(used: list[bool], *rest: "JaxprEqn") -> "tuple[list[bool], JaxprEqn | None]":
    eqn = rest[-1]  # From JAX 0.12 on, another argument comes before it.
    loop = eqn.params["loop"]
    sources = set().union(*compress(loop.sources, used))
    read = [i in sources for i in range(len(eqn.invars))]
    if not any(read):
        return [any(used)] * len(read), eqn if any(used) else None
    needed = read[: loop.carried] + list(used[loop.carried :])
    step, _ = partial_eval.dce_jaxpr(loop.step, needed, read)
    smaller = replace(loop, step=step, carried=sum(read[: loop.carried]))
    inputs, outputs = list(compress(eqn.invars, read)), list(compress(eqn.outvars, needed))
    return read, eqn.replace(invars=inputs, outvars=outputs, params={"loop": smaller})


def _for_cuda(
    context: mlir.LoweringRuleContext, *operands: object, loop: LaneLoop
) -> Sequence[object]:
    module = context.module_context
    if loop.in_kernel and getattr(module.axis_context, "num_devices", 1) > 1:
        launch.warn_of_scan(launch.SHARDED)
    elif loop.in_kernel and module.lowering_parameters.for_export:
        launch.warn_of_scan("exported code cannot hold it")
    elif loop.in_kernel:
        return mlir.lower_fun(launch.in_kernel_or_scan)(context, *operands, loop=loop)
    return mlir.lower_fun(by_scan)(context, *operands, loop=loop)


@cache
def _primitive() -> "Primitive":
    """It is made on first use, so that a JAX with other interfaces fails only the self-test."""
    primitive = new_primitive("lane_scan")
    primitive.def_impl(lambda *x, loop: jax.jit(partial(primitive.bind, loop=loop))(*x))
    primitive.def_abstract_eval(lambda *operands, loop: loop.results(operands))
    ad.primitive_jvps[primitive] = _differentiated
    batching.primitive_batchers[primitive] = _batched
    partial_eval.dce_rules[primitive] = _without_unused  # type: ignore[assignment]
    mlir.register_lowering(primitive, mlir.lower_fun(by_scan))
    mlir.register_lowering(primitive, _for_cuda, platform="cuda")  # type: ignore[arg-type]
    if SPREADS_LOOPS:
        mlir.register_lowering(primitive, mlir.lower_fun(by_ordered_loop), platform="cpu")
    return primitive
