"""The moves that add a third state e to those of `steps.py`: autocorrelated noise.

e has variance 1, and over a gap becomes decay·e + N(0, 1 - decay²). An observation sees
w + load·e. What the data ahead say of (w, s, e) is kept as an `Information` on (w, s), whatever e
is, and one `Row` that ties e to them. So a determinant is never a difference here either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bassjax.linalg.blocks import Passage, add_rank_one
from bassjax.linalg.steps import Information


class CorrelatedNoise(NamedTuple):
    """The terms of the noise's own state, at each stage."""

    decay: Array
    fresh: Array  # 1 - decay²
    load: Array


class Row(NamedTuple):
    """An observation of precision c, that a combination of (w, s, e) is `target`."""

    c: Array
    w: Array
    s: Array
    e: Array
    target: Array

    @property
    def direction(self) -> tuple[Array, Array, Array]:
        return self.w, self.s, self.e


def shift(row: Row, h: Array) -> Row:
    return row._replace(s=row.s + h * row.w)


def kick(row: Row, through: Passage, fresh: Array) -> tuple[Row, Array]:
    """Move a row back through a kick that is already conditioned on the `Information`. Also
    returns the gain."""
    noise = through.noise
    spread = row.w * (row.w * noise.ww + 2 * row.s * noise.ws) + row.s**2 * noise.ss
    gain = 1 / (1 + row.c * (jnp.maximum(spread, 0) + row.e**2 * fresh))
    w, s = row.w * through.A11 + row.s * through.A21, row.w * through.A12 + row.s * through.A22
    return Row(gain * row.c, w, s, row.e, row.target - row.w * noise.w - row.s * noise.s), gain


def _observed(info: Information, c: Array, w: Array, s: Array, target: Array) -> Information:
    pull = c * target
    return add_rank_one(info, c, w, s)._replace(z1=info.z1 + pull * w, z2=info.z2 + pull * s)


def observe(
    info: Information, row: Row, p: Array, load: Array, y: Array
) -> tuple[Information, Row]:
    """Absorb an observation. One combination of it and the row has no e, and joins `info`."""
    old, new = row.c * row.e, p * load
    c = jnp.where(p > 0, old * row.e + new * load, 1)
    info = _observed(
        info, row.c * p / c, load * row.w - row.e, load * row.s, load * row.target - row.e * y
    )
    joined = Row(
        c,
        (old * row.w + new) / c,
        old * row.s / c,
        jnp.ones_like(c),
        (old * row.target + new * y) / c,
    )
    return info, Row._make(jnp.where(p > 0, x, kept) for x, kept in zip(joined, row, strict=True))


def begin(info: Information, row: Row) -> tuple[Information, Array]:
    """Integrate over the first e. Also returns its variance, given w and s."""
    gain = 1 / (1 + row.c * row.e**2)
    return _observed(info, gain * row.c, row.w, row.s, row.target), gain
