"""Regressors and constraints: a few more columns in the sweeps, joined by a small dense system.

The first column is y's. Whatever the sweeps give for each column, its posterior mean is one
combination of them. Its covariance is that of the sweeps, plus or minus the products of some other
combinations, the loadings. Regressors let a last axis of curves broadcast through.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from bassjax.backend.loops.scans import in_any_curve
from bassjax.backend.loops.schedule import Schedule
from bassjax.linalg import columns, dense, extended
from bassjax.linalg.extended import Columns, Solved, System
from bassjax.linalg.sweeps import Points


class Joined(NamedTuple):
    solved: Solved
    weights: Float[Array, " columns *lanes"]  # of the columns in the mean; the first is 1
    root: Float[Array, "loadings columns *lanes"]  # the same in each loading; the first is 0
    sign: int  # of the loadings in the covariance
    log_det: Float[Array, "*lanes"]
    schedule: Schedule

    def mean(self, x: Columns) -> Points:
        return columns.weighted_sum(x, self.weights, self.schedule) if len(self.root) else x[:, 0]

    def loadings(self, x: Columns) -> Columns:
        return columns.combined(x, self.root.swapaxes(0, 1))

    def covariance(self, x: Columns, y: Columns) -> Points | float:
        """What the loadings add to that of the sweeps."""
        if not len(self.root):
            return 0.0
        return self.sign * columns.covariance(x, y, self.root, self.schedule)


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
    """Their coefficients have standard normal priors, and their means are minus the `weights`."""
    every = columns.side_by_side(system.y, regressors)
    solved = _solved(system._replace(y=every), schedule, spline, flat)
    means = solved.means
    # As sums of squares, the misfits stay positive where the spline absorbs a regressor.
    terms = zip((system.p, *system.variances), (means.residual, *means.scores), strict=True)
    gram = columns.gram(list(terms), schedule)
    if system.correlated is not None:
        gram += means.first_noise.swapaxes(0, 1) * means.first_noise
    # Rounding must not leave the matrix of collinear regressors indefinite.
    diagonal = jnp.eye(len(gram), dtype=gram.dtype).reshape(gram.shape[:2] + (1,) * (gram.ndim - 2))
    gram *= 1 + 32 * jnp.finfo(gram.dtype).eps * diagonal
    return _eliminate(solved, dense.factorise(gram[1:, 1:], ridge=1), gram[1:, 0], 1, schedule)


def closed(system: System, schedule: Schedule) -> Joined:
    """Given that the value and the slope after the last gap are those at the first point."""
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
