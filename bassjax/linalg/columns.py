"""Products of columns, with curves in the last axis.

A matrix product needs the curves first. With a few dozen columns or fewer, a CPU takes longer to
transpose them than to multiply. So there a product is a loop, whose steps take all the curves.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg.extended import Columns, Shared
from bassjax.linalg.steps import safe_root
from bassjax.linalg.sweeps import Points

Rows = TypeVar("Rows")
_MOST_IN_A_LOOP = 48  # columns
_POINTS_A_STEP, _TERMS_A_STEP = 2, 3  # the quickest that were timed, in `gram` and `covariance`


def side_by_side(*columns: Columns) -> Columns:
    lanes = jnp.broadcast_shapes(*(x.shape[2:] for x in columns))
    return jnp.hstack([jnp.broadcast_to(x, x.shape[:2] + lanes) for x in columns])


def combined(x: Columns, combination: Float[Array, "columns combinations *lanes"]) -> Columns:
    return jnp.einsum("nc...,cd...->nd...", x, combination)


def few_enough_for_a_loop(count: int) -> bool:
    return count <= _MOST_IN_A_LOOP


def _suits_a_loop(x: Columns, schedule: Schedule) -> bool:
    return schedule.whole_loops and x.ndim > 2 and few_enough_for_a_loop(x.shape[1])


def _sum_over_rows(term: Callable[[Rows], Array], rows: Rows, at_once: int) -> Array:
    """Taking a few rows `at_once` spares reading and writing the sum for each. A row of zeros must
    add nothing."""

    def grouped(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % at_once)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, at_once, *x.shape[1:])

    def add(so_far: Array, group: Rows) -> tuple[Array, None]:
        terms = (term(jax.tree.map(lambda x, i=i: x[i], group)) for i in range(at_once))
        return so_far + reduce(jnp.add, terms), None

    zeros = jnp.zeros_like(term(jax.tree.map(lambda x: x[0], rows)))
    return lax.scan(add, zeros, jax.tree.map(grouped, rows))[0]


def gram(
    weighted: Sequence[tuple[Shared, Columns]], schedule: Schedule
) -> Float[Array, "columns columns *lanes"]:
    """The sum of X' diag(w) X over some pairs of w and X."""

    def outer_products(row: Sequence[tuple[Array, Array]]) -> Array:
        return reduce(jnp.add, ((w * x)[:, None] * x for w, x in row))

    if _suits_a_loop(weighted[0][1], schedule):
        return _sum_over_rows(outer_products, weighted, _POINTS_A_STEP)
    roots = jnp.vstack([safe_root(w) * x for w, x in weighted])
    return jnp.einsum("nc...,nd...->cd...", roots, roots)


def weighted_sum(
    x: Columns, coefficients: Float[Array, " columns *lanes"], schedule: Schedule
) -> Points:
    """Xβ."""
    if not _suits_a_loop(x, schedule):
        return combined(x, coefficients[:, None])[:, 0]
    return reduce(jnp.add, map(jnp.multiply, jnp.unstack(x, axis=1), jnp.unstack(coefficients)))


def covariance(
    x: Columns, y: Columns, root: Float[Array, "terms columns *lanes"], schedule: Schedule
) -> Points:
    """Of Xβ and Yβ at each point, where the covariance of β is root' root."""
    if not _suits_a_loop(x, schedule):
        return jnp.sum(combined(x, root.swapaxes(0, 1)) * combined(y, root.swapaxes(0, 1)), axis=1)

    def term(row: Array) -> Points:
        return weighted_sum(x, row, schedule) * weighted_sum(y, row, schedule)

    return _sum_over_rows(term, root, _TERMS_A_STEP)
