"""One standardised curve, as every method of inference sees it.

Points and knots lie along the first axis. The code of the default method also lets a last axis of
lanes broadcast through, one curve to a lane, with length 1 where all share an array. `vmap` would
move that axis to the front inside loops, and the strided reads cost a CPU a third of its speed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

Points = Float[Array, "n *#lanes"]
Scalar = Float[Array, "*#lanes"]


class Curve(NamedTuple):
    """Sorted by t, with y of sd 1, a typical gap of 1, and precisions of geometric mean 1.

    Missing points have p = 0 and y = 0. Padding comes last, and has h = 0 as well.
    With a link, y keeps its zero: counts are as given, and other values have a mean square of 1.
    """

    h: Points
    mass: Points | None  # B̃ on the linear mesh; the cubic mesh uses h
    position: Points  # t, from 0 at the first observation to 1 at the last
    log_local_gap: Points  # the trend of the log gaps
    unseen: Points  # 1 in a very long gap and beyond the data, 0 in an ordinary gap
    rank: Int[Array, "n *#lanes"]  # observations so far, this one included
    origin: Int[Array, "n *#lanes"]  # each point's place before sorting; -1 for padding
    y: Points
    p: Points
    n: Scalar  # observations
    extent: Scalar  # from the first observation to the last
    rounding: Scalar  # the variance that rounding adds to each y
    log_scale: Scalar  # the logs of the units of y, of t and of the weights
    log_spacing: Scalar
    log_weight: Scalar
    size: Points | None = None  # the exposure or the trials of counts
    period: Scalar | None = None  # where t is folded into it, the last gap leads back to the start
    terms: dict[str, Array] | None = None  # what the model's terms have `prepared`
    terms_of_y: dict[str, Array] | None = None  # those of them that depend on y

    @property
    def observed(self) -> Array:
        return self.p > 0

    @property
    def densest(self) -> Scalar:
        """How much higher a log rate the densest stretch needs, to be smoothed as lightly."""
        return jnp.maximum(-3 * jnp.min(self.log_local_gap, axis=0), 0)

    def per_lane(self, values: ArrayLike) -> Array:
        """Values that are the same for every curve, with an axis of lanes if there is one."""
        values = jnp.asarray(values, self.y.dtype)
        return values.reshape(values.shape + (1,) * (self.y.ndim - 1))

    def by_rank(self, values: Float[Array, "k n *#lanes"], padding: float) -> Array:
        """The values at the observations, moved to the front of each row."""
        places = jnp.broadcast_to(
            jnp.where(self.observed, self.rank - 1, len(self.y)), values.shape
        )
        padded = jnp.full_like(values, padding)
        return jnp.put_along_axis(padded, places, values, 1, inplace=False, mode="drop")

    def sorted_places(self) -> Int[Array, "n *#lanes"]:
        """Where each point lies after sorting: the inverse of `origin`."""
        here = lax.broadcasted_iota(jnp.int32, self.origin.shape, 0)
        origin = jnp.where(self.origin < 0, len(here), self.origin)
        return jnp.put_along_axis(here, origin, here, 0, inplace=False, mode="drop")

    def zeros(self, *shape: int) -> Array:
        return jnp.zeros(shape + self.y.shape[1:], self.y.dtype)

    @property
    def log_lambda_unit(self) -> Scalar:
        """log λ in the data's units, where the standardised rate is 1."""
        return self.log_weight + 3 * self.log_spacing

    @property
    def log_noise_unit(self) -> Scalar:
        """The log of a standardised noise variance of 1, in the data's units at a weight of 1."""
        return 2 * self.log_scale + self.log_weight
