"""What every part of a model has: latent variables, and a step that improves them.

A model is a likelihood, a noise model and a list of terms. Given their latent variables it is
Gaussian, so that every model runs on the same sweeps. Each role adds a few methods of its own, in
the `interface.py` of its folder. The defaults here are those of a part with no latent variables.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, get_args

import numpy as np
from jax import Array
from jaxtyping import Float

from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.priors import Prior
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, Use
from bassjax.options.declared import MethodName

Latent = dict[str, Array]  # of all the parts. They are mixed, batched and saved under these names
EVERY_METHOD: tuple[MethodName, ...] = get_args(MethodName)


class Scores(NamedTuple):
    """What the extended sweeps say about the terms, at a noise variance of 1."""

    jumps: tuple[Points, Points]  # the score and the curvature of a jump in each gap
    coefficients: tuple[Array, Array] | None  # each column's mean and variance
    delay: tuple[Scalar, Scalar] | None  # its roughness and its degrees of freedom


class Residuals(NamedTuple):
    """What a pair of sweeps says about each observation."""

    squared: Points  # in units of its own noise
    leverage: Points
    mean: Points  # of the curve, on the link's scale
    variance: Points
    noise: Scalar  # the variance, 1/τ
    scores: Scores | None  # a term gets the coefficients of its own columns alone


class Update(NamedTuple):
    latent: Latent  # those that changed
    noise_shift: Scalar | float = 0.0  # of the log noise variance, which τ takes up
    variance_factor: Scalar | float = 1.0  # see `model/corrections.py`


class Alternatives(NamedTuple):
    """Values of some latent variables that each get a fit of their own."""

    latent: Latent
    log_prior: Float[Array, "count *#lanes"]
    # In the curve, each loses this many log odds per share of y's variance that it calls noise.
    noise_penalty: float = 0.0
    roughest_start: Float[Array, " count"] | None = None  # a limit on each one's first log rate


class Reported(NamedTuple):
    """An entry of `Result.hyperparameters`."""

    values: Array
    probability: Array | None = None  # by default, there is a value for each component


class Part:
    """A part of a model. An instance is joined to one standardised curve."""

    methods: ClassVar[tuple[MethodName, ...]] = ("laplace",)
    refuses: ClassVar[tuple[Use, ...]] = ()  # options, with any value unless they have one
    per_point: ClassVar[tuple[str, ...]] = ()  # latent variables with a value at each observation
    per_knot: ClassVar[tuple[str, ...]] = ()
    summarised: ClassVar[tuple[str, ...]] = ()  # of those `reported`, in the command's summary
    alternative_count: ClassVar[int] = 1  # that an accelerator fits side by side
    # The residual checks that it needs, those that it makes pointless, and its advice for a fault.
    adds_checks: ClassVar[tuple[str, ...]] = ()
    skips_checks: ClassVar[tuple[str, ...]] = ()
    remedies: ClassVar[Mapping[str, Advice]] = {}

    def __init__(self, prior: Prior) -> None:
        self.prior, self.curve, self.spec = prior, prior.curve, prior.spec

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        """The option that asks for this part, if it was given. A default has none."""
        return None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return search

    def start(self) -> Latent:
        return {}

    def for_first_scan(self, latent: Latent) -> Latent:
        """Without what the coarse scan for a starting λ can spare."""
        return latent

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """Take one step of `laplace` towards the mode."""
        return Update({})

    def log_prior(self, latent: Latent) -> Scalar | float:
        """What these values add to the log evidence."""
        return 0.0

    def log_volume(self) -> Scalar | float:
        """What their uncertainty adds to it, where that does not depend on them."""
        return 0.0

    def alternatives(self) -> Alternatives | None:
        return None

    def settled(self, latent: Latent, phase: Array, posterior: Array) -> Latent:
        """What a mixture keeps, given the `posterior` of this part's alternatives, and each
        component's `phase` from 0 to 1."""
        return latent

    def reported(self, latent: Latent) -> dict[str, Reported]:
        return {}

    @staticmethod
    def faults(latent: Latent) -> dict[str, np.ndarray]:
        """Each curve's p-values for the faults that its latent variables show, on the host."""
        return {}
