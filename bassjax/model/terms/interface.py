"""What a term can add to the spline: columns, a known curve, jumps, ends that meet, or a shape."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import Prior
from bassjax.model.likelihoods.interface import Link
from bassjax.model.parts import Latent, Part
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray


class Regressors(NamedTuple):
    """Columns whose coefficients have standard normal priors, and their derivatives in t."""

    value: Float[Array, "n columns"]
    slope: Float[Array, "n columns"]
    curvature: Float[Array, "n columns"]

    @classmethod
    def of(cls, ahead: Callable[[Scalar], Array], zero: Scalar) -> "Regressors":
        """Build them from a function that gives their values a step after each point."""

        def with_slope(step: Scalar) -> tuple[Array, Array]:
            return jax.jvp(ahead, (step,), (jnp.ones_like(step),))

        (value, slope), (_, curvature) = jax.jvp(with_slope, (zero,), (jnp.ones_like(zero),))
        return cls(value, slope, curvature)


class Delay(NamedTuple):
    """A third state in the sweeps that is part of the curve."""

    state: CorrelatedNoise
    loads: tuple[Points, Points, Points]  # in the curve, its slope and its second derivative


class InPart(NamedTuple):
    """What a term's coefficients add to the part of the curve that is in question."""

    columns: Regressors
    offset: Regressors  # one column, which is added as it is


class Sampling(NamedTuple):
    """Sorted curves in the unit of the caller's t. Each array is (curves or 1, n or 1)."""

    t: AnyArray
    observed: AnyArray
    spacing: AnyArray  # the typical gap, which is the standardised unit of t
    repeat: AnyArray | None  # the length of a period or a season
    centre: AnyArray  # the spline is centre + scale times the standardised one
    scale: AnyArray
    covariates: tuple[AnyArray, ...]
    spec: Spec


class Term(Part):
    belongs_to: ClassVar[str] = "trend"  # the `part` of `predict` that has its columns
    periodic: ClassVar[bool] = False  # answers about the whole curve are about one period
    closes: ClassVar[bool] = False  # t is folded into it, and the spline's ends meet
    flattens: ClassVar[bool] = False  # the spline starts with a slope of 0
    constrains: ClassVar[bool] = False  # answers are `projected`
    broadcasts: ClassVar[bool] = False  # it takes a last axis of curves as it is, which is faster
    fewest_points: ClassVar[int] = 4  # that a curve needs

    def __init__(self, prior: Prior, link: Link | None) -> None:
        super().__init__(prior)
        self.link = link

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        """Arrays for `Curve.terms`. On the host they are computed in float64. The name of one
        that depends on y begins with `y_`, so that curves can still share the others."""
        return {}

    @staticmethod
    def rounding(rounding: AnyArray, y: AnyArray, observed: AnyArray) -> AnyArray:
        """Each curve's variance from rounding, where the term explains y's steps otherwise."""
        return rounding

    def prepared_array(self, name: str) -> Array:
        return ((self.curve.terms or {}) | (self.curve.terms_of_y or {}))[name]

    @staticmethod
    def column_count(spec: Spec) -> int:
        return 0

    def columns(self, latent: Latent) -> Regressors | None:
        return None

    @property
    def in_question(self) -> bool:
        return self.spec.part in ("whole", self.belongs_to)

    def in_part(
        self, latent: Latent, coefficients: Float[Array, " columns"], spline: Regressors
    ) -> InPart:
        """What a term with columns adds to the part, given the coefficients' and spline's means."""
        columns = jax.tree.map(lambda x: self.in_question * x, self.columns(latent))
        return InPart(columns, jax.tree.map(jnp.zeros_like, spline))

    def known_curve(self, latent: Latent) -> Regressors | None:
        """One that is added as it is. Any further columns are loadings of its error."""
        return None

    def anchors(self, latent: Latent) -> Points | None:
        """At two unobserved points, the precisions with which the spline alone is seen to be 0.
        They take the place of its flat prior."""
        return None

    def keeps_spline(self, latent: Latent) -> Array | None:
        """If the term can stand without the spline: whether the spline is there."""
        return None

    def limited(self, rate: Array) -> Array:
        """The spline's rate in each stage, where the term restricts it."""
        return rate

    def projected(self, values: Array, weight: Points) -> Array:
        """The nearest curves that the term allows, given each observation's weight. Draws lie in
        further axes."""
        return values

    def jump_variance(self, latent: Latent) -> Points | None:
        """The variance of the value's jump in each gap, over the noise's."""
        return None

    def delay(self, latent: Latent) -> Delay | None:
        return None

    def for_draws(self, latent: Latent, uniform: Array) -> Latent:
        """Where draws need more than moments do. `uniform` is a variate from 0 to 1."""
        return latent

    def finest_detail(self) -> Scalar | None:
        """The widest window over which a second derivative may be averaged, if it sets one."""
        return None
