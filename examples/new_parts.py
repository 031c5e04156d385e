"""How to add to the model: a new likelihood, and a new term. The tests fit with both."""

import math

import jax.numpy as jnp

from bassjax.model.likelihoods.interface import Predicted, Working
from bassjax.model.likelihoods.linked import Expansion, Linked
from bassjax.model.likelihoods.positive import Positive
from bassjax.model.terms.interface import Regressors, Term
from bassjax.options.advice import Use
from bassjax.support.arrays import namespace


class Exponential(Linked):
    """Waiting times, or any positive y whose sd equals its mean. `Positive` already has a log link,
    and `Linked` the iteration, so this says how each observation's log likelihood bends."""

    has_noise_level = False
    skips_checks = (*Linked.skips_checks, "outliers", "wrong_yerr")

    @staticmethod
    def asked_by(spec):
        return Use("errors", "exponential") if spec.errors == "exponential" else None

    @classmethod
    def scaled(cls, spec, data):
        scaled = Positive.scaled(spec, data)
        return scaled._replace(log_weight=-2 * namespace(data).log(scaled.unit))  # so τ = 1

    def first_guess(self):
        return jnp.zeros_like(self.curve.y)

    def expansion(self, latent):
        ratio = self.curve.y * jnp.exp(-latent["linear"])
        return Expansion(score=ratio - 1, curvature=jnp.ones_like(ratio), skew=-1.0)

    def working(self, latent):
        expansion = self.expansion(latent)
        return Working(self.response(latent, expansion), expansion.curvature, None)

    def noise_at(self, latent, mean, noise):
        return jnp.exp(2 * mean)

    def predicted(self, latent, mean, variance, noise):
        y, expected = self.curve.y, jnp.exp(mean)
        return Predicted(y - expected, expected**2 * (1 + variance), -mean - y / expected)

    @classmethod
    def interval(cls, new, tails, tail):
        expected = cls.link.inverse(new.mean)
        return -math.log1p(-tail) * expected, -math.log(tail) * expected


class Alternating(Term):
    """An offset between the odd and the even readings, as from two detectors that take turns.
    Columns are scaled by their coefficients' prior sds, in units of the noise's sd.
    `model/terms/season.py` also infers those."""

    @staticmethod
    def asked_by(spec):
        return Use("alternating", True) if spec.alternating else None

    @staticmethod
    def prepared(sampling):
        return {"turn": 1.0 - 2 * (sampling.t.round() % 2)}

    @staticmethod
    def column_count(spec):
        return 1

    def columns(self, latent):
        value = 100 * self.prepared_array("turn")[:, None]
        return Regressors(value, slope=0 * value, curvature=0 * value)
