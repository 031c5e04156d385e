"""Regressors and constraints: a few more columns in the sweeps, joined by a small dense system.

The first column is y's. Whatever the sweeps give for each column, its posterior mean is one
combination of them. Its covariance is that of the sweeps, plus or minus the products of some other
combinations, the loadings. Regressors let a last axis of curves broadcast through.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.scans import in_any_curve
from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import dense, extended
from bassjax.linalg.extended import Columns, Shared, Solved, System
from bassjax.linalg.steps import safe_root
from bassjax.linalg.sweeps import Points

Rows = TypeVar("Rows")
# A matrix product needs the curves first. With so few columns, a CPU takes longer to transpose them
# than to multiply. So there a product is a loop, whose steps take all the curves.
_MOST_IN_A_LOOP = 48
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
    """The covariance of Xβ and Yβ at each point, where that of β is root' root."""
    if not _suits_a_loop(x, schedule):
        return jnp.sum(combined(x, root.swapaxes(0, 1)) * combined(y, root.swapaxes(0, 1)), axis=1)

    def term(row: Array) -> Points:
        return weighted_sum(x, row, schedule) * weighted_sum(y, row, schedule)

    return _sum_over_rows(term, root, _TERMS_A_STEP)


class Joined(NamedTuple):
    solved: Solved
    weights: Float[Array, " columns *lanes"]  # of the columns in the mean; the first is 1
    root: Float[Array, "loadings columns *lanes"]  # the same in each loading; the first is 0
    sign: int  # of the loadings in the covariance
    log_det: Float[Array, "*lanes"]
    schedule: Schedule
    # The third state's part of the misfit, as a quadratic form in the columns' weights.
    third_gram: Float[Array, "columns columns *lanes"] | None = None

    def mean(self, x: Columns) -> Points:
        return weighted_sum(x, self.weights, self.schedule) if len(self.root) else x[:, 0]

    def loadings(self, x: Columns) -> Columns:
        return combined(x, self.root.swapaxes(0, 1))

    def covariance(self, x: Columns, y: Columns) -> Points | float:
        """What the loadings add to that of the sweeps."""
        if not len(self.root):
            return 0.0
        return self.sign * covariance(x, y, self.root, self.schedule)


def _eliminate(
    solved: Solved, factor: dense.Factor, pull: Array, sign: int, schedule: Schedule
) -> Joined:
    weights = jnp.concatenate([jnp.ones_like(pull[:1]), -factor.solve(pull)])
    root = jnp.hstack([jnp.zeros_like(pull[:, None]), factor.inverse_root])
    return Joined(solved, weights, root, sign, solved.log_det + factor.log_det, schedule)


def alone(system: System, schedule: Schedule) -> Joined:
    solved, one = extended.solve(system, schedule), jnp.ones_like(system.y[0])
    return Joined(solved, one, one[None][:0], 1, solved.log_det, schedule)


def _solved(system: System, schedule: Schedule, spline: Array | bool, flat: bool) -> Solved:
    """Where there is no spline, the residuals are the data. Curves that are mapped over must agree
    on that."""

    def without() -> Solved:
        shapes = jax.eval_shape(partial(extended.solve, schedule=schedule), system)
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return zeros._replace(means=zeros.means._replace(residual=system.y))

    if spline is True:
        return extended.solve(system, schedule, flat=flat)
    return lax.cond(
        in_any_curve(jnp.asarray(spline)), lambda: extended.solve(system, schedule), without
    )


def with_regressors(
    system: System,
    regressors: Columns,
    schedule: Schedule,
    spline: Array | bool = True,
    flat: bool = False,
) -> Joined:
    """The coefficients have standard normal priors, and their means are minus the `weights`."""
    every = side_by_side(system.y, regressors)
    solved = _solved(system._replace(y=every), schedule, spline, flat)
    means = solved.means
    # As sums of squares, the misfits stay positive where the spline absorbs a regressor.
    terms = list(zip((system.p, *system.variances), (means.residual, *means.scores), strict=True))
    products, third = gram(terms[:3], schedule), None
    if system.correlated is not None:
        third = gram(terms[3:], schedule) + means.first_noise.swapaxes(0, 1) * means.first_noise
        products += third
    # Rounding must not leave the matrix of collinear regressors indefinite.
    diagonal = jnp.expand_dims(
        jnp.eye(len(products), dtype=products.dtype), range(2, products.ndim)
    )
    products *= 1 + 32 * jnp.finfo(products.dtype).eps * diagonal
    factor = dense.factorise(products[1:, 1:], ridge=1)
    return _eliminate(solved, factor, products[1:, 0], 1, schedule)._replace(third_gram=third)


def closed(system: System, schedule: Schedule) -> Joined:
    """Condition on the value and the slope after the last gap being those at the first point."""
    forces = jnp.eye(2, 3, 1, dtype=system.y.dtype)
    solved = extended.solve(
        system._replace(y=jnp.pad(system.y, ((0, 0), (0, 2)))), schedule, forces
    )
    means = solved.means
    turned = jnp.sum(system.q * means.scores[1], axis=0)
    mismatch = jnp.stack([means.last_value[0] - means.value[0], turned])
    joined = _eliminate(solved, dense.factorise(mismatch[:, 1:]), mismatch[:, 0], -1, schedule)
    # The prior is conditioned on closing too.
    prior = jnp.log(jnp.sum(system.q)) + 2 * jnp.log(jnp.sum(system.h))
    return joined._replace(log_det=joined.log_det - prior)
