"""Run a kernel inside a caller's `jit`, `vmap` or `grad`."""

from functools import partial

import jax
from jax import lax

from bassjax.backend.cuda.launch import SHARDED, warn_of_scan
from bassjax.backend.cuda.self_test import uses_kernel
from bassjax.backend.devices import default_device, is_tuned_for_cpu
from bassjax.backend.kernel import Answer, Extras, Kernel, Restore, from_rows
from bassjax.backend.plan import ChunkShape, ExecutionPlan, make_plan
from bassjax.batch.standardise import Rows
from bassjax.options.settings import Compute
from bassjax.support.arrays import pad_curves, some_curves


def traced_plan(
    kernel: Kernel[Extras, Answer], compute: Compute, count: int, length: int
) -> ExecutionPlan:
    """The caller decides later where the code runs, so this plans for the default device."""
    device = default_device()
    in_kernel = not is_tuned_for_cpu(compute) and uses_kernel(compute.kernel, device, kernel.dtype)
    if in_kernel and not jax.sharding.get_abstract_mesh().empty:
        warn_of_scan(SHARDED)
        in_kernel = False
    plan = make_plan(compute, count, length, kernel, in_kernel)
    # The caller's shapes are compiled anyway, so nothing is gained by rounding them up.
    lanes = 1 if plan.shape.lanes == 1 else -(-count // -(-count // plan.shape.lanes))
    return plan._replace(shape=ChunkShape(max(length, 8), lanes))


@partial(jax.jit, static_argnums=(0, 1, 2))
def run_traced(
    kernel: Kernel[Extras, Answer],
    restore: Restore[Answer],
    plan: ExecutionPlan,
    rows: Rows,
    extras: Extras,
) -> Answer:
    count, (width, lanes, *_) = len(rows.y), plan.shape
    padded = -(-count // lanes) * lanes
    chunks = jax.tree.map(
        lambda x: pad_curves(x, padded).reshape(padded // lanes, lanes, *x.shape[1:]),
        (rows, extras),
    )

    def one_chunk(chunk: tuple[Rows, Extras]) -> Answer:
        return from_rows(kernel, restore, plan.schedule, width, False, kernel.dtype, *chunk)

    if padded == lanes:
        return some_curves(one_chunk(some_curves(chunks, 0)), slice(count))
    results = lax.map(jax.checkpoint(one_chunk, prevent_cse=False), chunks)
    return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[:count], results)
