"""What a term can add to the spline: columns, a known curve, jumps, or ends that meet."""

from typing import ClassVar, NamedTuple

from jax import Array
from jaxtyping import Float

from bassjax.model.curve import Points, Scalar
from bassjax.model.parts import Latent, Part
from bassjax.model.shared_curves import SharedCurves
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray


class Regressors(NamedTuple):
    """Columns whose coefficients have standard normal priors, and their derivatives in t."""

    value: Float[Array, "n columns"]
    slope: Float[Array, "n columns"]
    curvature: Float[Array, "n columns"]


class Sampling(NamedTuple):
    """Sorted curves in the unit of the caller's t. Each array is (curves or 1, n or 1)."""

    t: AnyArray
    observed: AnyArray
    spacing: AnyArray  # the typical gap, which is the standardised unit of t
    repeat: AnyArray | None  # the length of a period or a season
    centre: AnyArray  # the spline is centre + scale times the standardised one
    scale: AnyArray
    population: SharedCurves | None


class Term(Part):
    belongs_to: ClassVar[str] = "trend"  # the `part` of `predict` that has its columns
    closes: ClassVar[bool] = False
    broadcasts: ClassVar[bool] = False  # it takes a last axis of curves as it is, which is faster
    fewest_points: ClassVar[int] = 4  # that a curve needs

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        """Arrays for `Curve.terms`. On the host they are computed in float64. The name of one
        that depends on y begins with `y_`, so that curves can still share the others."""
        return {}

    def prepared_array(self, name: str) -> Array:
        return ((self.curve.terms or {}) | (self.curve.terms_of_y or {}))[name]

    @staticmethod
    def column_count(spec: Spec) -> int:
        return 0

    def columns(self, latent: Latent) -> Regressors | None:
        return None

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

    def jump_variance(self, latent: Latent) -> Points | None:
        """Of the value's change in each gap, over the noise's."""
        return None

    def for_draws(self, latent: Latent, uniform: Array) -> Latent:
        """Where draws need more than moments do. `uniform` is a variate from 0 to 1."""
        return latent

    def finest_detail(self) -> Scalar | None:
        """The widest window over which a second derivative may be averaged, if it sets one."""
        return None
