"""A curve that repeats exactly."""

from bassjax.model.observations.interface import (
    Latent,
    Observations,
    Structure,
)
from bassjax.model.spec import Spec
from bassjax.options.advice import Use


class Cycle(Observations):
    """t has been folded into one period, and the last gap leads back to the first point."""

    methods = ("laplace",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("period") if spec.repeats == "period" else None

    def structure(self, latent: Latent) -> Structure:
        return super().structure(latent)._replace(closed=True)

    def explains(self) -> tuple[str, ...]:
        return (*super().explains(), "correlation")  # neighbours in phase are not so in time
