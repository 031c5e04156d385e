"""Equal values of y, as from rounding, small counts, zeros or a detection limit.

A quantile needs a density. So ties are spread out evenly, and the answer is moved back onto the
values that y can take (Machado and Santos Silva, 2005). That keeps the order, and so the quantiles.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bassjax.linalg.sums import total
from bassjax.model.core.curve import Curve, Points, Scalar

_GOLDEN = np.uint32(2654435769)  # Its multiples fill the range of 32 bits most evenly.
_FEWEST_AT_A_LIMIT, _LEAST_SHARE = 3, 0.03


class Ties(NamedTuple):
    spread: Points  # y, with no two alike
    limits: tuple[Scalar, Scalar]  # at which y piles up, or infinite ones
    lowest: Scalar
    step: Scalar  # between the values that y takes

    def clipped(self, values: Array) -> Array:
        """Draws lie in further axes."""
        more = tuple(range(self.lowest.ndim, values.ndim - 1))
        return jnp.clip(values, *(jnp.expand_dims(x, more) for x in self.limits))

    def widened(self, lower: Points, upper: Points) -> tuple[Points, Points]:
        """A band also holds the value of y that each limit rounds to."""
        slack = 16 * jnp.finfo(lower.dtype).eps * (1 + jnp.abs(self.lowest))

        def outwards(x: Points, sign: int) -> Points:
            rounded = self.lowest + self.step * jnp.round((x - self.lowest) / self.step)
            further = sign * jnp.maximum(sign * x, sign * rounded + 1e-6 * self.step)
            return self.clipped(further) + sign * slack

        return outwards(lower, -1), outwards(upper, 1)


def _beyond(curve: Curve, y: Points, step: Scalar, share: Points) -> tuple[Scalar, Points]:
    """The lowest value if y piles up there, and how far below it to put each such point. They take
    the room that continues the density just above."""
    seen, low = curve.observed, jnp.min(y, axis=0, where=curve.observed, initial=jnp.inf)
    at = seen & (y == low)
    count = total(at.astype(y.dtype))
    near = jnp.maximum(total(seen * (y - low)) / jnp.maximum(curve.n - count, 1) / 2, 1.001 * step)
    above = total((seen & ~at & (y < low + near)).astype(y.dtype))
    piles = count >= jnp.maximum(_FEWEST_AT_A_LIMIT, _LEAST_SHARE * curve.n)
    room = jnp.maximum(count * near / (above + 1) - step, 0)
    return jnp.where(piles, low, -jnp.inf), piles * at * room * (1 - share)


def ties_of(curve: Curve) -> Ties:
    y, step = lax.stop_gradient((curve.y, jnp.sqrt(12 * curve.rounding)))
    share = (curve.rank.astype(jnp.uint32) * _GOLDEN).astype(y.dtype) / 2.0**32
    (low, down), (high, up) = _beyond(curve, y, step, share), _beyond(curve, -y, step, 1 - share)
    spread = curve.y + curve.observed * (step * (share - 0.5) - down + up)
    return Ties(spread, (low, -high), jnp.min(y, 0, where=curve.observed, initial=jnp.inf), step)
