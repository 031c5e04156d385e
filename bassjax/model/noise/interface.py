"""An error is Gaussian with variance shape/(τ p weight).

τ is the noise's `level`, p the user's weight, `shape` comes from its pattern along t, and `weight`
from its tails. The classes here are the defaults: normal tails, and constant, independent noise.
"""

from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.model.curve import Points, Scalar
from bassjax.model.noise.level import NoiseLevel
from bassjax.model.parts import EVERY_METHOD, Latent, Part
from bassjax.model.priors import normal_log_density
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, namespace

Position = dict[str, Array]  # unconstrained coordinates, for samplers


class Sampled(Part):
    """A part whose latent variables NUTS can move."""

    methods = EVERY_METHOD

    def to_position(self, latent: Latent) -> tuple[Position, Scalar | float]:
        """Its coordinates, and the mean that they give the log noise variance."""
        return {}, 0.0

    def from_position(self, position: Position) -> tuple[Latent, Scalar | float]:
        """The inverse of `to_position`."""
        return {}, 0.0

    def position_log_prior(self, position: Position, held: Latent) -> Scalar | float:
        """`held` has the latent variables that have no coordinate."""
        return 0.0


class Tails(Sampled):
    efficiency: ClassVar[float] = 0.85  # of a variance estimate; residuals are not independent

    def weight(self, latent: Latent) -> Points | None:
        """A factor on each observation's precision, which a new observation does not share."""
        return None

    @staticmethod
    def expected_weight(spec: Spec, squared: np.ndarray) -> np.ndarray | float:
        """The same on the host, given each expected τp(y - f)²."""
        return 1.0

    def draw_latent(self, key: PRNGKeyArray, latent: Latent, squared: Points) -> Latent:
        """A Gibbs step, given each τp(y - f)²."""
        return latent

    def log_predictive(
        self, latent: Latent, residual: Points, variance: Points, noise: Points
    ) -> Points:
        """The density of a new observation, given the curve's variance and the noise's."""
        return normal_log_density(residual, 0.0, jnp.sqrt(variance + noise))

    @staticmethod
    def half_interval(
        latent: Mapping[str, AnyArray], sd: AnyArray, noise_sd: AnyArray, tail: float
    ) -> AnyArray:
        """How far from the mean a new observation lies, but for `tail` on each side."""
        return -NormalDist().inv_cdf(tail) * namespace(sd, noise_sd).hypot(sd, noise_sd)


class Pattern(Sampled):
    extends_sweeps: ClassVar[bool] = False  # by a `correlation`

    def shape(self, latent: Latent) -> Points | float:
        """Each point's noise variance over 1/τ, at a weight of 1. New observations share it."""
        return 1.0

    def log_shape_at(self, latent: Latent, knots: Array) -> Array:
        """For a sampler to check its mixing."""
        return self.curve.zeros(1)

    def correlation(self, latent: Latent) -> CorrelatedNoise | None:
        return None

    def independent_share(self, latent: Latent) -> Scalar | float:
        """Of the variance."""
        return 1.0


class Noise(NamedTuple):
    level: NoiseLevel
    tails: Tails
    pattern: Pattern
