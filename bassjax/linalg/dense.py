"""Small dense symmetric matrices, without batched LAPACK on a CPU.

jaxlib splits a batch of matrices over XLA's thread pool, and waits for it from a thread of that
same pool. Once every thread waits like this, as when chunks run side by side, none ever goes on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Square = Float[Array, "m m *lanes"]


class Factor(NamedTuple):
    """The Cholesky factorisation of a positive definite A = LL'."""

    inverse_root: Square  # L⁻¹
    log_det: Float[Array, "*lanes"]

    def solve(self, b: Float[Array, " m *lanes"]) -> Float[Array, " m *lanes"]:
        """A⁻¹b."""
        white = jnp.sum(self.inverse_root * b, axis=1, keepdims=True)
        return jnp.sum(self.inverse_root * white, axis=0)


def factorise(matrix: Square, ridge: float = 0) -> Factor:
    """Factorise the matrix plus `ridge` I. If that is not definite, the factor is NaN."""
    identity = jnp.expand_dims(jnp.eye(len(matrix), dtype=matrix.dtype), range(2, matrix.ndim))
    A = (matrix + matrix.swapaxes(0, 1)) / 2 + ridge * identity
    return lax.platform_dependent(A, cuda=by_library, default=_by_elimination)


def by_library(A: Square) -> Factor:
    """A card uses this, since a loop would cost launches at every column."""
    lanes_first = jnp.moveaxis(A, (0, 1), (-2, -1))
    root = lax.linalg.cholesky(lanes_first, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(len(A), dtype=A.dtype), root.shape)
    inverse = lax.linalg.triangular_solve(root, identity, left_side=True, lower=True)
    log_det = 2 * jnp.sum(jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)), axis=-1)
    return Factor(jnp.moveaxis(inverse, (-2, -1), (0, 1)), log_det)


def _by_elimination(A: Square) -> Factor:
    """Cholesky's elimination, which takes [A, I] to [L', L⁻¹].

    Each step clears a column of A and begins one of L⁻¹, which is kept in its place.
    """
    index = jnp.arange(len(A), dtype=jnp.int32)
    column = jnp.expand_dims(index, range(1, A.ndim - 1))

    def entry(x: Array, k: Array, axis: int = 0) -> Array:
        return lax.dynamic_index_in_dim(x, k, axis, keepdims=False, allow_negative_indices=False)

    def eliminate(rows: Square, k: Array) -> tuple[Square, tuple[Array, Array]]:
        row, multiples = entry(rows, k), entry(rows, k, 1)
        pivot = entry(row, k)
        row = jnp.where(column == k, 1, row) / pivot
        rows = jnp.where(column == k, 0, rows) - multiples[:, None] * row
        return rows, (jnp.where(column <= k, row, 0) * jnp.sqrt(pivot), pivot)

    inverse_root, pivots = lax.scan(eliminate, A, index)[1]
    return Factor(inverse_root, jnp.sum(jnp.log(pivots), axis=0))


@jax.custom_batching.custom_vmap
def _eigh_alone(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh_alone.def_vmap
def _eigh_in_turn(
    size: int, mapped: list[bool], matrices: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    # The interpreter vectorises a loop that carries nothing, which would lead back here.
    _, decomposed = lax.scan(lambda count, x: (count + 1, _eigh_alone(x)), 0, matrices)
    return decomposed, (True, True)


def eigh(matrix: Float[Array, "m m"]) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """Rising eigenvalues and their vectors, with no derivative. LAPACK gets one matrix at a time,
    which it takes in the calling thread."""
    return lax.platform_dependent(
        lax.stop_gradient(matrix), cpu=_eigh_alone, default=lambda x: tuple(jnp.linalg.eigh(x))
    )
