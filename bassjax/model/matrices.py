"""The paper's matrices as diagonals, on any strictly increasing mesh.

Symmetric ones are in the lower form of `bassjax.linalg`. The fit itself runs on the sweeps, which
factorise P + Q without forming it; these serve the Gibbs sampler, the tests and other models.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

Mesh = Float[Array, " n"]
Pentadiagonal = Float[Array, "3 n"]


def lumped_mass(t: Mesh) -> Float[Array, " n"]:
    """The diagonal of B̃: half of each gap goes to the point at either end."""
    h = jnp.diff(t)
    return (jnp.pad(h, (1, 0)) + jnp.pad(h, (0, 1))) / 2


def _stiffness(t: Mesh) -> Float[Array, "3 n"]:
    """G, with Neumann ends, as its entries left of, on and right of the diagonal in each row."""
    inverse = 1 / jnp.diff(t)
    left, right = jnp.pad(inverse, (1, 0)), jnp.pad(inverse, (0, 1))
    return jnp.stack([-left, left + right, -right])


def second_difference(t: Mesh) -> Float[Array, "3 n"]:
    """H, which is not symmetric: column i holds H[i, i-1], H[i, i] and H[i, i+1]."""
    return jnp.pad(-_stiffness(t)[:, 1:-1], ((0, 0), (1, 1)))


def gram(rows: Float[Array, "3 n"], weight: Float[Array, " n"]) -> Pentadiagonal:
    """T' diag(weight) T, for a tridiagonal T laid out as `second_difference` is."""
    left, centre, right = rows

    def from_next(x: Array) -> Array:
        return jnp.pad(x[1:], (0, 1))

    main = weight * centre**2 + from_next(weight * left**2)
    main += jnp.pad((weight * right**2)[:-1], (1, 0))
    first = weight * centre * right + from_next(weight * left * centre)
    return jnp.stack([main, first, from_next(weight * left * right)])


def spline_precision(t: Mesh) -> Pentadiagonal:
    """Q = H'B̃⁻¹H, of the ordinary smoothing spline."""
    return gram(second_difference(t), 1 / lumped_mass(t))


def sde1_precision(t: Mesh, lam: Float[Array, " n"]) -> Pentadiagonal:
    """Q = H'ΛB̃⁻¹ΛH, for λ(t)f''(t) = white noise."""
    return gram(second_difference(t), lam**2 / lumped_mass(t))


def sde2_precision(t: Mesh, lam: Float[Array, " n"]) -> Pentadiagonal:
    """Q = ΛH'B̃⁻¹HΛ, for (λf)''(t) = white noise."""
    return spline_precision(t) * jnp.stack([lam * jnp.roll(lam, -j) for j in range(3)])


def matern_precision(t: Mesh, kappa: ArrayLike) -> Pentadiagonal:
    """R = (κ²B̃ + G)B̃⁻¹(κ²B̃ + G), of a Matérn field whose variance is about 1/(4κ³)."""
    mass = lumped_mass(t)
    return gram(_stiffness(t).at[1].add(kappa**2 * mass), 1 / mass)
