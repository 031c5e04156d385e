"""Counts of independent events."""

from collections.abc import Mapping
from types import ModuleType

import jax.numpy as jnp

from bassjax.model.core.curve import Points
from bassjax.model.likelihoods.counts import Counts, log_poisson
from bassjax.model.likelihoods.linked import Expansion
from bassjax.model.parts import Latent
from bassjax.model.spec import Spec
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray


class Poisson(Counts):
    adds_checks = ("overdispersed",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", "poisson") if spec.errors == "poisson" else None

    @staticmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        return y + 0.5

    @staticmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        return special.gammaincc(count + 1, size * mean)

    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        mean = self.size * jnp.exp(linear)
        return Expansion(self.curve.y + events - mean, mean, 1.0)

    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points:
        return log_poisson(self.curve.y + events, linear + jnp.log(self.size))
