"""One standardised curve, as every method of inference sees it."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Float, Int

Nodes = Float[Array, " n"]
Scalar = Float[Array, ""]


class Curve(NamedTuple):
    """Sorted by t, with y of sd 1, a mean gap of 1, and precisions of geometric mean 1.

    Missing points have p = 0 and y = 0. Padding comes last, and has h = 0 as well.
    """

    h: Nodes
    mass: Nodes | None  # B̃ on the linear mesh; the cubic mesh uses h
    position: Nodes  # t, from 0 at the first observation to 1 at the last
    rank: Int[Array, " n"]  # observations so far, this one included
    y: Nodes
    p: Nodes
    count: Scalar
    rounding: Scalar  # the variance that rounding adds to each y
    log_scale: Scalar  # the logs of the units of y, of t and of the weights
    log_spacing: Scalar
    log_weight: Scalar

    @property
    def observed(self) -> Array:
        return self.p > 0

    @property
    def log_noise_unit(self) -> Scalar:
        """The log of a standardised noise variance of 1, in the data's units at a weight of 1."""
        return 2 * self.log_scale + self.log_weight
