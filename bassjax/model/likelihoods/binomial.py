"""Successes out of independent trials."""

from collections.abc import Mapping
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp

from bassjax.linalg.sums import totals
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.likelihoods.counts import Counts, log_binomial
from bassjax.model.likelihoods.interface import Logit
from bassjax.model.likelihoods.linked import Expansion
from bassjax.model.parts import Latent
from bassjax.model.spec import Spec
from bassjax.options.advice import Advice, Use
from bassjax.support.arrays import AnyArray, namespace, on_host


class Binomial(Counts):
    link = Logit()
    adds_checks = ("overdispersed",)
    remedies: ClassVar = {
        **Counts.remedies,
        "overdispersed": Advice(
            "fit the shares with {}, and the trials as {}",
            Use("errors", "gaussian"),
            Use("weights"),
        ),
    }

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("errors", "binomial") if spec.errors == "binomial" else None

    @staticmethod
    def possible_size(size: AnyArray, least: AnyArray | float) -> AnyArray:
        return namespace(size, least).maximum(size.round(), least)

    @staticmethod
    def largest_count(size: AnyArray) -> AnyArray:
        return size

    @staticmethod
    def unit_rate(y: AnyArray, size: AnyArray) -> AnyArray:
        return namespace(y, size).ones_like(y[:, :1])

    @staticmethod
    def impossible(y: AnyArray, size: AnyArray) -> AnyArray:
        y, size = on_host((y, size))
        return Counts.impossible(y, size) | (y > size) | (size != size.round())

    @staticmethod
    def information(y: AnyArray, size: AnyArray) -> AnyArray:
        return (y + 0.5) * (size - y + 0.5) / (size + 1)

    @staticmethod
    def at_most(
        special: ModuleType,
        latent: Mapping[str, AnyArray],
        count: AnyArray,
        size: AnyArray,
        mean: AnyArray,
    ) -> AnyArray:
        xp = namespace(count, size, mean)
        probability = special.betainc(xp.maximum(size - count, 1), count + 1, 1 - mean)
        return xp.where(count < size, probability, 1)

    def pooled_information(self) -> Scalar:
        observed = self.curve.observed
        return jnp.asarray(self.information(*totals(self.curve.y * observed, self.size * observed)))

    def first_guess(self) -> Points:
        return jnp.log((self.curve.y + 0.5) / (self.size - self.curve.y + 0.5))

    def moments(self, latent: Latent, linear: Points, events: Points | float) -> Expansion:
        hits, misses = self.curve.y + events, self.size - self.curve.y + events
        p, rest = jax.nn.sigmoid(linear), jax.nn.sigmoid(-linear)
        return Expansion(hits * rest - misses * p, (hits + misses) * p * rest, rest - p)

    def log_likelihood(self, latent: Latent, linear: Points, events: Points | float) -> Points:
        return log_binomial(self.curve.y + events, self.size - self.curve.y + events, linear)
