"""A season that comes early or late: the pattern s is seen at t + d(t).

To first order that adds s'(t) d(t) to the curve. The delay d is an Ornstein-Uhlenbeck process, so
it takes the third state of the sweeps, and is not offered with correlated noise.
"""

from itertools import islice

import jax.numpy as jnp

from bassjax.linalg.correlated_noise import CorrelatedNoise
from bassjax.model.core.curve import Scalar
from bassjax.model.core.field import sparse_variance_step
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.spec import USUAL_HARMONICS, Spec
from bassjax.model.terms.interface import Delay, Term
from bassjax.model.terms.season import OneSeason
from bassjax.options.advice import Use

_TIME_SCALE = 0.25  # in seasons, so that a late spring says little of the autumn
# How hard the prior pulls its variance to zero, and that variance's first log: in seasons, over the
# noise's. For a typical noise that is a week in a year.
_PULL, _FIRST, _NONE = 1.2, -4.0, -40.0
_LEAST_LOAD = 1e-3  # The sweeps divide by it.


class SeasonDelay(Term):
    broadcasts = True

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        offered = spec.seasons_drift and len(spec.seasons) == 1 and spec.noise != "correlated"
        return Use("season") if spec.season_delay and offered else None

    @property
    def _resolved(self) -> bool:
        """A dozen phases or fewer do not show the pattern's slope."""
        return self.spec.seasons[0].harmonics >= USUAL_HARMONICS

    def start(self) -> Latent:
        zero = self.curve.zeros()
        first = _FIRST if self._resolved else _NONE
        return {"delay_log_variance": zero + first, "delay_evidence": zero}

    def for_first_scan(self, latent: Latent) -> Latent:
        return {name: x for name, x in latent.items() if name != "delay_log_variance"}

    def delay(self, latent: Latent) -> Delay | None:
        if not (self._resolved and "delay_log_variance" in latent):
            return None
        length = self.prepared_array("season_length")
        sd = length * jnp.exp(latent["delay_log_variance"] / 2)
        derivatives = OneSeason(self.spec, self.curve, 0).pattern_derivatives(latent)
        load, slope, curvature = (sd * x for x in islice(derivatives, 3))
        load = jnp.where(jnp.abs(load) < _LEAST_LOAD, _LEAST_LOAD, load)
        passed = self.curve.h / (_TIME_SCALE * length)
        state = CorrelatedNoise(jnp.exp(-passed), -jnp.expm1(-2 * passed), load)
        return Delay(state, (load, slope, curvature))

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        if residuals.scores is None or residuals.scores.delay is None:
            return Update({})
        (roughness, dof), before = residuals.scores.delay, latent["delay_log_variance"]
        roughness = jnp.maximum(roughness, 0) / residuals.noise
        after, evidence = sparse_variance_step(before, roughness, dof, _PULL)
        after = jnp.where(jnp.any(latent["season_pattern"] != 0, axis=(0, 1)), after, before)
        return Update({"delay_log_variance": after, "delay_evidence": evidence})

    def log_prior(self, latent: Latent) -> Scalar:
        return latent["delay_evidence"]
