"""The elementary moves on a Gaussian over (value w, slope s), from which every sweep is built.

Notation, used throughout `bassjax.linalg`:

    h       the gap from a point to the next one
    p       the precision of the observation at a point
    q, v    the variances of a kick to the slope and of one to the value
    [[a, b], [b, d]], D     an information matrix and its determinant
    (z1, z2)                its information vector

D is carried rather than computed as ad - b², so a, b, d and D are sums of non-negative terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Information(NamedTuple):
    """What the data on one side of a place say about (w, s) there. All zeros is no data."""

    a: Array
    b: Array
    d: Array
    D: Array
    z1: Array
    z2: Array


class State(NamedTuple):
    """The mean (w, s) and the covariance [[ww, ws], [ws, ss]] at one place."""

    w: Array
    s: Array
    ww: Array
    ws: Array
    ss: Array


class Gain(NamedTuple):
    """What a kick divides by: g = 1/det(I + VJ), and the diagonal of (I + VJ)⁻¹."""

    g: Array
    value: Array
    slope: Array


def safe_root(x: Array) -> Array:
    """A square root whose gradient at 0 is 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def no_information(like: Array) -> Information:
    return Information(*(jnp.zeros_like(like),) * 6)


def shift(info: Information, h: ArrayLike) -> Information:
    """Move information back by h along a straight line."""
    a, b, d, D, z1, z2 = info
    moved = b + h * a
    return Information(a, moved, d + h * (b + moved), D, z1, z2 + h * z1)


def observe(info: Information, p: Array, py: Array) -> Information:
    """Add an observation y of the value; `py` is p times y."""
    a, b, d, D, z1, z2 = info
    return Information(a + p, b, d, D + p * d, z1 + py, z2)


def rebase(info: Information, drop: Array) -> Information:
    """Count the value from an origin that is lower by `drop`."""
    return info._replace(z1=info.z1 + info.a * drop, z2=info.z2 + info.b * drop)


def kick(info: Information, q: Array, v: Array | None) -> tuple[Information, Gain]:
    """Move information back through independent kicks. `v=None` leaves the value alone."""
    a, b, d, D, z1, z2 = info
    if v is None:
        g = 1 / (1 + q * d)
        kicked = Information(g * (a + q * D), g * b, g * d, g * D, z1 - q * g * b * z2, g * z2)
        return kicked, Gain(g, jnp.ones_like(g), g)
    value, slope, loose = 1 + q * d, 1 + v * a, a + q * D
    g = 1 / (value + v * loose)
    kicked = Information(
        g * loose,
        g * b,
        g * (d + v * D),
        g * D,
        g * (value * z1 - q * b * z2),
        g * (slope * z2 - v * b * z1),
    )
    return kicked, Gain(g, g * value, g * slope)


def to_state(info: Information) -> State:
    a, b, d, D, z1, z2 = info
    inverse = 1 / D
    return State(
        (d * z1 - b * z2) * inverse,
        (a * z2 - b * z1) * inverse,
        d * inverse,
        -b * inverse,
        a * inverse,
    )


def advance(state: State, h: ArrayLike) -> State:
    """Move a state forward by h along a straight line."""
    w, s, ww, ws, ss = state
    moved = ws + h * ss
    return State(w + h * s, s, ww + h * (ws + moved), moved, ss)


def condition(
    state: State, ahead: Information, q: Array, v: Array | None
) -> tuple[State, Array, Array]:
    """Move a posterior state forward through the kicks whose `kick` gave `ahead`.

    With J = `ahead`, V = diag(v, q) and C the covariance, the kicks have mean Vr and variance
    V - VNV, where r = z - J(w, s) and N = J - JCJ. Also returns r'Vr, the roughness spent
    here, and tr(VN), the local degrees of freedom.
    """
    w, s, ww, ws, ss = state
    a, b, d, _, z1, z2 = ahead
    r2 = z2 - b * w - d * s
    u21, u22 = b * ww + d * ws, b * ws + d * ss
    dof = q * (d - u21 * b - u22 * d)
    roughness = q * r2 * r2
    after = State(w, s + q * r2, ww, ws - q * u21, ss + q * (1 - 2 * u22 - dof))
    if v is None:
        return after, roughness, dof
    r1 = z1 - a * w - b * s
    u11, u12 = a * ww + b * ws, a * ws + b * ss
    value_dof = v * (a - u11 * a - u12 * b)
    after = after._replace(
        w=w + v * r1,
        ww=ww + v * (1 - 2 * u11 - value_dof),
        ws=after.ws - v * (u12 + q * (b - u11 * b - u12 * d)),
    )
    return after, roughness + v * r1 * r1, dof + value_dof
