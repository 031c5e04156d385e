"""What inference, and the questions put to a fit, ask of a kind of observation.

Given its latent variables, every kind is Gaussian: y ~ N(f, noise_shape/(τ p weight)), with p the
user's weights. A link puts a `Working` observation in y's place. So all kinds run on the same
sweeps, or on the extended ones if they add some `Structure`.

Kinds combine by inheritance. Each overrides only what it changes, and builds on `super()`, so that
it need not know the others. The defaults here are those of a kind with no latent variables.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar, NamedTuple, get_args

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from bassjax.linalg.wander import Wander
from bassjax.model.curve import Points, Scalar
from bassjax.model.priors import Prior, normal_log_density
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.options.declared import MethodName
from bassjax.support.arrays import AnyArray, namespace

Latent = dict[str, Array]  # saved, and found again, under these names
Position = dict[str, Array]  # unconstrained coordinates, for samplers


class Working(NamedTuple):
    """The Gaussian observation of the spline that stands in for y."""

    y: Points
    factor: Points  # on the precision
    rest: Points | None  # of y's own squared residual, which this one does not show


class Harmonics(NamedTuple):
    """Regressors, scaled by their coefficients' prior sds, and their derivatives."""

    value: Float[Array, "n m"]
    slope: Float[Array, "n m"]
    bend: Float[Array, "n m"]


class Structure(NamedTuple):
    """What the plain sweeps cannot hold."""

    jump: Points | None = None
    wander: Wander | None = None
    independent: Scalar | float = 1.0  # the share of the noise's variance that does not wander
    harmonics: Harmonics | None = None
    closed: bool = False


class Scores(NamedTuple):
    """What the extended sweeps say about a `Structure`, at a noise variance of 1."""

    value: tuple[Points, Points]  # the score and the curvature of each gap's kick to the value
    harmonics: tuple[Array, Array] | None  # each coefficient's square, and its dof


class Residuals(NamedTuple):
    """What a pair of sweeps says about each observation."""

    squared: Points  # in units of its own noise
    leverage: Points
    mean: Points  # of the spline
    variance: Points
    noise: Scalar  # 1/τ
    scores: Scores | None


class Alternatives(NamedTuple):
    """Values of some latent variables that each get a fit of their own."""

    latent: Latent
    log_prior: Float[Array, " count"]
    # Taking signal for noise costs far more than the reverse. So in the curve, though not in its
    # band's width, each loses this many log odds per share of y's variance that it calls noise.
    caution: float = 0.0

    def crossed(self, other: "Alternatives | None") -> "Alternatives":
        if other is None:
            return self
        mine = jax.tree.map(lambda x: jnp.repeat(x, len(other.log_prior)), self[:2])
        theirs = jax.tree.map(lambda x: jnp.tile(x, len(self.log_prior)), other[:2])
        return Alternatives(mine[0] | theirs[0], mine[1] + theirs[1], self.caution + other.caution)


class Predicted(NamedTuple):
    """An observation against a prediction of it."""

    residual: Points
    variance: Points
    log_density: Points


class Improved(NamedTuple):
    latent: Latent
    noise_shift: Scalar | float  # of the log noise variance, which τ takes up
    inflation: Scalar  # of the curve's variance, for holding the latent variables fixed


class Observations(ABC):
    """A kind of observation, joined to one standardised curve."""

    methods: ClassVar[tuple[MethodName, ...]] = get_args(MethodName)
    weight_power: ClassVar[int] = 1  # takes the user's weights to precisions
    per_point: ClassVar[tuple[str, ...]] = ()  # latent variables with a value at each observation
    per_knot: ClassVar[tuple[str, ...]] = ()
    efficiency: ClassVar[float] = 0.85  # of a variance estimate; residuals are not independent
    screens: ClassVar[bool] = False  # its latent variables are first found around a flexible fit
    steps: ClassVar[int] = 0  # of the search at each node, if they need more than usual
    roughest_start: ClassVar[float] = 9.0  # the first level of the starting scan: interpolation
    scenarios: ClassVar[int] = 0  # equally likely components that their uncertainty needs
    leans_smooth: ClassVar[bool] = True  # the posterior of λ, from the mode that is found
    cross_validates: ClassVar[bool] = True
    floors_noise: ClassVar[bool] = True

    def __init__(self, prior: Prior) -> None:
        self.prior, self.curve, self.spec = prior, prior.curve, prior.spec

    @staticmethod
    @abstractmethod
    def asked_by(spec: Spec) -> Use | None:
        """The option that asks for this kind, if it was given."""

    @staticmethod
    def stated_noise(log_weight: AnyArray) -> AnyArray | None:
        """The noise's sd at a typical weight, where the user has said what it is."""
        return None

    # The noise level, 1/τ.

    @abstractmethod
    def integrate_tau(self, level: Scalar, misfit: Scalar) -> Scalar:
        """log ∫ τ^((n-2)/2) exp(-τ misfit/2) p(τ, level) dτ."""

    @abstractmethod
    def noise_variance(self, level: Scalar, misfit: Scalar, estimate: Scalar | None) -> Scalar:
        """The posterior mean of 1/τ. A method may offer its own `estimate`; 0 is none."""

    @abstractmethod
    def log_variance_spread(self) -> tuple[Scalar | float, Scalar | float]:
        """The posterior mean and sd of the log of 1/τ over its mean."""

    @abstractmethod
    def draw_variance(self, key: PRNGKeyArray, mean: Scalar) -> Scalar:
        """From the posterior of 1/τ that has this mean, with the curve integrated out."""

    @abstractmethod
    def draw_log_tau(self, key: PRNGKeyArray, squares: Scalar) -> Scalar:
        """Given the curve's weighted sum of squared errors."""

    # The latent variables.

    def start(self) -> Latent:
        return {}

    def noise_shape(self, latent: Latent) -> Points | float:
        """Each point's noise variance over 1/τ, at a weight of 1. New observations share it."""
        return 1.0

    def weight(self, latent: Latent) -> Points | None:
        """A factor on each observation's precision that is its own."""
        return None

    def working(self, latent: Latent) -> Working | None:
        return None

    def structure(self, latent: Latent) -> Structure:
        return Structure()

    def screening_shift(self, latent: Latent) -> Scalar | float:
        """Of the level of the flexible fit, where the precisions are not about 1."""
        return 0.0

    def alternatives(self) -> Alternatives | None:
        return None

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        """What a mixture keeps of the search, given each component's `phase` from 0 to 1, and the
        `posterior` of all the alternatives."""
        return latent

    def for_draws(self, latent: Latent, share: Array) -> Latent:
        """Where moments need less than draws do. `share` is uniform from 0 to 1."""
        return latent

    def relinearised(self, latent: Latent, mean: Points, variance: Points) -> Latent:
        """A step of the working observations alone, towards this Gaussian for the spline."""
        return latent

    def improve(self, latent: Latent, residuals: Residuals) -> Improved:
        """One step of `laplace` towards the mode."""
        return Improved(latent, 0.0, self.curve.zeros() + 1)

    def log_prior(self, latent: Latent) -> Scalar | float:
        """What these values add to the log evidence."""
        return 0.0

    def log_volume(self) -> Scalar | float:
        """What their uncertainty adds to it."""
        return 0.0

    def to_position(self, latent: Latent) -> tuple[Position, Scalar | float]:
        """The coordinates that NUTS moves, and the mean that they give the log noise variance."""
        return {}, 0.0

    def from_position(self, position: Position, held: Latent) -> tuple[Latent, Scalar | float]:
        """The inverse of `to_position`. What has no coordinate keeps its value in `held`."""
        return held, 0.0

    def position_log_prior(self, position: Position, held: Latent) -> Scalar | float:
        return 0.0

    def draw_latent(self, key: PRNGKeyArray, latent: Latent, squared: Points) -> Latent:
        """A Gibbs step, given each τp(y - f)²."""
        return latent

    # What is reported.

    def explains(self) -> tuple[str, ...]:
        """The residual checks whose fault this kind allows for."""
        return ()

    def reported(self, latent: Latent) -> dict[str, Array]:
        """Further entries of `Result.hyperparameters`."""
        return {}

    def reported_apart(self, latent: Latent) -> dict[str, tuple[Array, Array]]:
        """Those that have values and probabilities of their own."""
        return {}

    def watched(self, latent: Latent, log_variance: Scalar, knots: Array) -> list[Array]:
        """Vectors whose mixing a sampler checks."""
        return [log_variance[None]]

    def noise_at(self, latent: Latent, mean: Points, noise: Array) -> Array:
        """A new observation's variance, where the spline has this value."""
        return noise

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        """Each observation, given a Gaussian for the spline."""
        residual = self.curve.y - mean
        log_density = self.log_predictive(latent, residual, variance, noise)
        return Predicted(residual, variance + noise, log_density)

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
