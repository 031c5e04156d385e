"""Small dense symmetric matrices, without batched LAPACK.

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
    """Of a positive definite A = LL'."""

    inverse_root: Square  # L⁻¹
    log_det: Float[Array, "*lanes"]

    def solve(self, b: Float[Array, " m *lanes"]) -> Float[Array, " m *lanes"]:
        """A⁻¹b."""
        white = jnp.sum(self.inverse_root * b, axis=1, keepdims=True)
        return jnp.sum(self.inverse_root * white, axis=0)


def factorise(matrix: Square, ridge: float = 0) -> Factor:
    """Cholesky's elimination, which takes [A, I] to [L', L⁻¹]. A is the matrix plus `ridge` I,
    and must be definite, or the factor is NaN."""
    size, lanes = len(matrix), tuple(range(2, matrix.ndim))
    identity = jnp.broadcast_to(
        jnp.expand_dims(jnp.eye(size, dtype=matrix.dtype), lanes), matrix.shape
    )

    def entry(x: Array, k: Array) -> Array:
        return lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False)

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = entry(row := entry(rows, k), k)
        row = row / jnp.sqrt(pivot)
        return rows - row[:size, None] * row, (row[size:], pivot)

    both = jnp.concatenate(
        [(matrix + matrix.swapaxes(0, 1)) / 2 + ridge * identity, identity], axis=1
    )
    inverse_root, pivots = lax.scan(eliminate, both, jnp.arange(size, dtype=jnp.int32))[1]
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
