"""A curve that repeats exactly."""

import jax.numpy as jnp
from jax import Array

from bassjax.model.core.curve import Scalar
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.options.advice import Use


class Cycle(Term):
    """t has been folded into one period, and the last gap leads back to the first point."""

    closes = periodic = True
    adds_checks = ("not_repeating",)
    skips_checks = ("lone_end",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("period") if spec.repeats == "period" and not spec.seasons else None

    def finest_detail(self) -> Scalar:
        assert self.curve.period is not None
        return self.curve.period / 8


class NoTrend(Term):
    """Correlated noise needs t in its own order. So there the cycle is a season on a constant."""

    periodic = flattens = broadcasts = True
    skips_checks = ("lone_end",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("period") if spec.repeats == "period" and spec.seasons else None

    def limited(self, rate: Array) -> Array:
        return jnp.zeros_like(rate)
