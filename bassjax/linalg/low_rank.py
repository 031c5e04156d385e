"""Regressors and constraints: a few more columns in the sweeps, joined by a small dense system.

Either way the posterior's mean is one combination of the columns' means, and its covariance is
that of the sweeps plus or minus the outer products of some others, the loadings. Regressors
let a last axis of curves broadcast through.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.linalg import dense, extended
from bassjax.linalg.extended import Columns, Means, Solved, System
from bassjax.linalg.loops import in_any_curve
from bassjax.linalg.schedule import Schedule
from bassjax.linalg.steps import safe_root


class Joined(NamedTuple):
    solved: Solved
    means: Means  # the mean, and then the loadings
    combination: Float[Array, "columns columns"]  # which gives those from the columns
    sign: int  # of the loadings in the covariance
    log_det: Float[Array, ""]


def side_by_side(*columns: Columns) -> Columns:
    lanes = jnp.broadcast_shapes(*(x.shape[2:] for x in columns))
    return jnp.hstack([jnp.broadcast_to(x, x.shape[:2] + lanes) for x in columns])


def cross_products(x: Columns, y: Columns) -> Float[Array, "columns columns *lanes"]:
    return jnp.einsum("nc...,nd...->cd...", x, y)


def combined(x: Columns, combination: Float[Array, "columns combinations *lanes"]) -> Columns:
    return jnp.einsum("nc...,cd...->nd...", x, combination)


def _eliminate(solved: Solved, factor: dense.Factor, pull: Array, sign: int) -> Joined:
    weights, loadings = -factor.solve(pull), factor.inverse_root.swapaxes(0, 1)
    rest = jnp.hstack([weights[:, None], loadings])
    first = jnp.hstack([jnp.ones_like(rest[:1, :1]), jnp.zeros_like(rest[:1, 1:])])

    def joined(x: Columns) -> Columns:
        """The mean comes apart from the loadings, which are dropped where nothing reads them."""
        mean = x[:, :1] + combined(x[:, 1:], weights[:, None])
        return jnp.hstack([mean, combined(x[:, 1:], loadings)])

    means, log_det = jax.tree.map(joined, solved.means), solved.log_det + factor.log_det
    return Joined(solved, means, jnp.vstack([first, rest]), sign, log_det)


def alone(system: System, schedule: Schedule) -> Joined:
    solved = extended.solve(system, schedule)
    return Joined(solved, solved.means, jnp.ones((1, 1), system.y.dtype), 1, solved.log_det)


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
    """Their coefficients have standard normal priors, and are minus the combination's."""
    solved = _solved(system._replace(y=side_by_side(system.y, regressors)), schedule, spline, flat)
    means = solved.means
    # As sums of squares, the misfits stay positive where the spline absorbs a regressor.
    terms = zip((system.p, *system.variances), (means.residual, *means.scores), strict=True)
    roots = jnp.vstack([*(safe_root(w) * x for w, x in terms), means.first_noise])
    gram = cross_products(roots, roots)
    # Rounding must not leave the matrix of collinear regressors indefinite.
    diagonal = jnp.eye(len(gram), dtype=gram.dtype).reshape(gram.shape[:2] + (1,) * (gram.ndim - 2))
    gram *= 1 + 32 * jnp.finfo(gram.dtype).eps * diagonal
    return _eliminate(solved, dense.factorise(gram[1:, 1:], ridge=1), gram[1:, 0], 1)


def closed(system: System, schedule: Schedule) -> Joined:
    """Given that the value and the slope after the last gap are those at the first point."""
    forces = jnp.eye(2, 3, 1, dtype=system.y.dtype)
    solved = extended.solve(
        system._replace(y=jnp.pad(system.y, ((0, 0), (0, 2)))), schedule, forces
    )
    means = solved.means
    turned = jnp.sum(system.q * means.scores[1], axis=0)
    mismatch = jnp.stack([means.last_value[0] - means.value[0], turned])
    joined = _eliminate(solved, dense.factorise(mismatch[:, 1:]), mismatch[:, 0], -1)
    # The prior is conditioned on closing too.
    prior = jnp.log(jnp.sum(system.q)) + 2 * jnp.log(jnp.sum(system.h))
    return joined._replace(log_det=joined.log_det - prior)
