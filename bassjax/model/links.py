"""From the scale on which the spline lives to that of y. For NumPy arrays and tracers alike."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.support.arrays import AnyArray, namespace


def _exp(x: AnyArray) -> AnyArray:
    """A band far beyond the data stays finite."""
    xp = namespace(x)
    return xp.exp(xp.minimum(x, 0.9 * float(np.log(np.finfo(x.dtype).max))))


def _log_sum(logs: Array, where: Array) -> Array:
    return jax.nn.logsumexp(logs, axis=1, where=where)


@dataclass(frozen=True)
class Log:
    """Methods take values on the link's scale."""

    def inverse(self, x: AnyArray) -> AnyArray:
        return _exp(x)

    def slope(self, x: AnyArray) -> AnyArray:
        """Of the inverse."""
        return _exp(x)

    def bend(self, x: AnyArray) -> tuple[AnyArray | float, AnyArray | float]:
        """The inverse's second and third derivatives, over its first."""
        return 1.0, 1.0

    def spread(self, x: AnyArray, sd: AnyArray) -> AnyArray:
        """Half the distance on y's scale between one sd below and one above."""
        xp = namespace(x, sd)
        return -_exp(x + sd) * xp.expm1(-2 * sd) / 2

    def average(self, x: Array, where: Array) -> tuple[Array, Array]:
        """The link of the inverses' mean over the second axis, and the log of each one's slope."""
        return _log_sum(x, where) - jnp.log(where.sum(axis=0, dtype=x.dtype)), x


@dataclass(frozen=True)
class Logit:
    def inverse(self, x: AnyArray) -> AnyArray:
        return 1 / (1 + _exp(-x))

    def slope(self, x: AnyArray) -> AnyArray:
        return self.inverse(x) * self.inverse(-x)

    def bend(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return 1 - 2 * self.inverse(x), 1 - 6 * self.slope(x)

    def spread(self, x: AnyArray, sd: AnyArray) -> AnyArray:
        return -self.inverse(x + sd) * self.inverse(sd - x) * namespace(x, sd).expm1(-2 * sd) / 2

    def average(self, x: Array, where: Array) -> tuple[Array, Array]:
        hit, miss = jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
        return _log_sum(hit, where) - _log_sum(miss, where), hit + miss


Link = Log | Logit
