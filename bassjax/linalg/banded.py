"""Symmetric banded matrices kept as diagonals, and their Cholesky factors.

A matrix with k sub-diagonals is an array of shape (k + 1, n) whose entry [j, i] is A[i + j, i]:
SciPy's lower form. The last j entries of row j are ignored. Factors are stored the same way.
Every function takes one matrix: use `jax.vmap` for more.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from bassjax.backend.loops.scans import plain_scan
from bassjax.backend.loops.schedule import SEQUENTIAL, Schedule

Row = list[Array]  # one entry of each diagonal
Diagonals = Float[Array, "bands n"]
Columns = Float[Array, "n *columns"]


def _trimmed(diagonals: Diagonals) -> Diagonals:
    diagonals = jnp.asarray(diagonals, jnp.result_type(diagonals, float))
    if diagonals.ndim != 2:
        raise ValueError(
            f"Diagonals have shape (bands, n), not {diagonals.shape}. Use jax.vmap for a batch."
        )
    bands, n = diagonals.shape
    return jnp.where(jnp.arange(bands)[:, None] + jnp.arange(n) < n, diagonals, 0)


def _operands(diagonals: Diagonals, x: Columns) -> tuple[Array, Array]:
    """Give both one dtype, and shape the diagonals to broadcast against the columns of x."""
    diagonals, x = _trimmed(diagonals), jnp.asarray(x)
    if x.shape[:1] != diagonals.shape[1:]:
        raise ValueError(
            f"The matrix has {diagonals.shape[1]} rows, so the first axis of the vector needs "
            f"that length, but its shape is {x.shape}."
        )
    dtype = jnp.result_type(diagonals, x)
    return diagonals.reshape(diagonals.shape + (1,) * (x.ndim - 1)).astype(dtype), x.astype(dtype)


def to_dense(diagonals: Diagonals) -> Float[Array, "n n"]:
    """The full symmetric matrix. Take `jnp.tril` of it for a factor."""
    return matvec(diagonals, jnp.eye(diagonals.shape[1], dtype=diagonals.dtype))


def matvec(diagonals: Diagonals, x: Columns) -> Columns:
    """The product Ax."""
    diagonals, x = _operands(diagonals, x)
    product = diagonals[0] * x
    for j in range(1, min(len(diagonals), len(x))):
        product = product.at[j:].add(diagonals[j, :-j] * x[:-j])
        product = product.at[:-j].add(diagonals[j, :-j] * x[j:])
    return product


def cholesky(diagonals: Diagonals, schedule: Schedule = SEQUENTIAL) -> Diagonals:
    """The lower factor L of A = LL'. It holds NaN if A is not positive definite.

    >>> cholesky(jnp.array([[4.0, 5.0], [2.0, 0.0]])).tolist()
    [[2.0, 2.0], [1.0, 0.0]]
    """
    diagonals = _trimmed(diagonals)
    k = len(diagonals) - 1

    # pending[r][j] is what earlier columns take from entry j of the column r places ahead.
    def step(pending: list[list[Array]], column: Row) -> tuple[list[list[Array]], Row]:
        rest = [column[j] - pending[0][j] if j < k else column[j] for j in range(k + 1)]
        pivot = jnp.sqrt(jnp.where(rest[0] > 0, rest[0], jnp.nan))
        factor = [pivot] + [entry / pivot for entry in rest[1:]]
        updated = [
            [
                factor[r] * factor[r + j] + (pending[r][j] if r + j < k else 0)
                for j in range(k - r + 1)
            ]
            for r in range(1, k + 1)
        ]
        return updated, factor

    zero = jnp.zeros_like(diagonals[0, 0])
    start = [[zero] * (k - r) for r in range(k)]
    return jnp.stack(plain_scan(step, start, list(diagonals), schedule)[1])


def solve_lower(factor: Diagonals, b: Columns, schedule: Schedule = SEQUENTIAL) -> Columns:
    """L⁻¹ b."""
    factor, b = _operands(factor, b)
    k = len(factor) - 1

    def step(pending: list[Array], inputs: tuple[Row, Array]) -> tuple[list[Array], Array]:
        column, value = inputs
        owed = [*pending, jnp.zeros_like(value)]
        x = (value - owed[0]) / column[0]
        return [owed[j] + column[j] * x for j in range(1, k + 1)], x

    return plain_scan(step, [jnp.zeros_like(b[0])] * k, (list(factor), b), schedule)[1]


def solve_upper(factor: Diagonals, b: Columns, schedule: Schedule = SEQUENTIAL) -> Columns:
    """L'⁻¹ b."""
    factor, b = _operands(factor, b)
    k = len(factor) - 1

    def step(later: list[Array], inputs: tuple[Row, Array]) -> tuple[list[Array], Array]:
        column, value = inputs
        x = (value - sum(column[j + 1] * later[j] for j in range(k))) / column[0]
        return [x, *later][:k], x

    return plain_scan(step, [jnp.zeros_like(b[0])] * k, (list(factor), b), schedule, reverse=True)[
        1
    ]


def solve(factor: Diagonals, b: Columns, schedule: Schedule = SEQUENTIAL) -> Columns:
    """A⁻¹ b, from the factor of A."""
    return solve_upper(factor, solve_lower(factor, b, schedule), schedule)


def log_det(factor: Diagonals) -> Float[Array, ""]:
    """The log determinant of A, from the factor of A."""
    return 2 * jnp.sum(jnp.log(_trimmed(factor)[0]))


def sample(
    key: PRNGKeyArray,
    factor: Diagonals,
    shape: tuple[int, ...] = (),
    schedule: Schedule = SEQUENTIAL,
) -> Float[Array, "*shape n"]:
    """Draws from N(0, A⁻¹), from the factor of the precision A."""
    normals = jax.random.normal(key, (factor.shape[1], *shape), factor.dtype)
    return jnp.moveaxis(solve_upper(factor, normals, schedule), 0, -1)


def inverse_band(factor: Diagonals) -> Diagonals:
    """The diagonals of A⁻¹ inside A's band, from the factor of A (Takahashi's recursion)."""
    factor = _trimmed(factor)
    k = len(factor) - 1

    def step(window: Array, column: Array) -> tuple[Array, Array]:
        ratios = column[1:] / column[0]
        below = -jnp.sum(window * ratios, axis=1)
        entries = jnp.concatenate([(column[0] ** -2 - jnp.sum(ratios * below))[None], below])
        grown = jnp.vstack([entries, jnp.column_stack([below, window])])
        return grown[:k, :k], entries

    return lax.scan(step, jnp.zeros((k, k), factor.dtype), factor.T, reverse=True)[1].T
