"""A scan whose step treats each lane by itself, as one operation that a GPU runs in one launch.

The step is traced once, on single numbers. So `vmap` only adds lanes, results that nobody reads
are never stored, and derivatives come from an ordinary scan of the same step.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir, partial_eval

from bassjax.linalg.fusing import new_primitive
from bassjax.linalg.lane_kernel import Loop, in_kernel
from bassjax.support.jax_version import OWN_PRIMITIVES

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

Carry = TypeVar("Carry")
X = TypeVar("X")
Y = TypeVar("Y")


def lane_scan(
    step: Callable[[Carry, X], tuple[Carry, Y]],
    start: Carry,
    inputs: X,
    reverse: bool,
    interpreted: bool,
) -> tuple[Carry, Y]:
    """As `lax.scan`, for a step that closes over no array. Results come back for every lane."""
    carry, rows = ([jnp.asarray(x) for x in jax.tree.leaves(tree)] for tree in (start, inputs))
    operands = [x[None] for x in carry] + rows
    rank = max(x.ndim for x in operands)
    operands = [jnp.expand_dims(x, range(1, 1 + rank - x.ndim)) for x in operands]
    numbers = [jax.ShapeDtypeStruct((), x.dtype) for x in operands]
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(
        *jax.tree.unflatten(jax.tree.structure((start, inputs)), numbers)
    )
    loop = Loop(traced.jaxpr, len(carry), len(rows[0]), reverse, interpreted)
    results = _lane_scan.bind(*operands, loop=loop)
    leaves = [x[0] for x in results[: loop.carried]] + list(results[loop.carried :])
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _by_scan(*operands: Array, loop: Loop) -> list[Array]:
    lanes, apply = loop.results(operands)[0].shape[1:], loop.apply
    for _ in lanes:
        apply = jax.vmap(apply)

    def step(carry: list[Array], row: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        results = apply(*carry, *(jnp.broadcast_to(x, lanes) for x in row))
        return results[: loop.carried], results[loop.carried :]

    start = [jnp.broadcast_to(x[0], lanes) for x in operands[: loop.carried]]
    last, rows = lax.scan(step, start, operands[loop.carried :], loop.length, loop.reverse)
    return [x[None] for x in last] + rows


def _differentiated(
    primals: Sequence[Array], tangents: Sequence[Array], loop: Loop
) -> tuple[list[Array], list[Array]]:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]

    def run(*values: Array) -> list[Array]:
        moved = dict(zip(moving, values, strict=True))
        return _by_scan(*(moved.get(i, x) for i, x in enumerate(primals)), loop=loop)

    return jax.jvp(run, [primals[i] for i in moving], [tangents[i] for i in moving])


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], loop: Loop
) -> tuple[list[Array], list[int]]:
    wider = [
        x[:, None] if axis is None else jnp.moveaxis(x, axis, 1)
        for x, axis in zip(operands, axes, strict=True)
    ]
    return _lane_scan.bind(*wider, loop=loop), [1] * len(loop.step.outvars)


def _without_unused(
    used: list[bool], _: list[bool], eqn: "JaxprEqn"
) -> "tuple[list[bool], JaxprEqn | None]":
    loop, needed = eqn.params["loop"], list(used)
    if not any(used):
        return [False] * len(eqn.invars), None
    while True:
        carried, rows = needed[: loop.carried], len(eqn.invars) - loop.carried
        step, read = partial_eval.dce_jaxpr(loop.step, needed, carried + [False] * rows)
        if read[: loop.carried] == carried:
            break
        needed[: loop.carried] = read[: loop.carried]
    inputs, outputs = list(compress(eqn.invars, read)), list(compress(eqn.outvars, needed))
    smaller = loop._replace(step=step, carried=sum(carried))
    if not inputs or smaller.results([x.aval for x in inputs]) != [x.aval for x in outputs]:  # type: ignore[misc]
        return [True] * len(read), eqn  # an unused operand is what sets the lanes
    return read, eqn.replace(invars=inputs, outvars=outputs, params={"loop": smaller})


def _lowered(
    on_gpu: bool, context: mlir.LoweringRuleContext, *operands: object, loop: Loop
) -> Sequence[object]:
    """A caller's `jit` may be for another back end, an unknown card, or arrays that XLA is to
    spread over devices, which it cannot do with a kernel. The scan serves those."""
    from jax.extend.backend import get_default_device

    module = context.module_context
    whole = getattr(module.axis_context, "num_devices", 1) == 1
    # Mosaic compiles for the default device, and a wrong guess would abort the process.
    known = on_gpu and get_default_device().platform == "gpu"
    if loop.interpreted or (known and whole and not module.lowering_parameters.for_export):
        return mlir.lower_fun(in_kernel)(context, *operands, loop=loop)
    return mlir.lower_fun(_by_scan)(context, *operands, loop=loop)


_lane_scan = new_primitive("lane_scan")
if OWN_PRIMITIVES:
    _lane_scan.def_impl(lambda *x, loop: jax.jit(partial(_lane_scan.bind, loop=loop))(*x))
    _lane_scan.def_abstract_eval(lambda *operands, loop: loop.results(operands))
    ad.primitive_jvps[_lane_scan] = _differentiated
    batching.primitive_batchers[_lane_scan] = _batched
    partial_eval.dce_rules[_lane_scan] = _without_unused  # type: ignore[assignment]
    mlir.register_lowering(_lane_scan, partial(_lowered, False))  # type: ignore[arg-type]
    mlir.register_lowering(_lane_scan, partial(_lowered, True), platform="cuda")  # type: ignore[arg-type]
