"""A random walk of the trend's level, as in a structural time series.

Without it, every passing rise would bend the spline, and a forecast would extend that slope.
"""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from bassjax.linalg.sums import totals
from bassjax.model import corrections
from bassjax.model.core.curve import Points, Scalar
from bassjax.model.core.field import sparse_variance_step
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Term
from bassjax.model.terms.season import prefix
from bassjax.options.advice import Use

# How hard the prior pulls its variance to zero, and that variance's first log: in a typical gap,
# over the noise's.
_PULL, _FIRST = 1.2, -1.0


class LevelWalk(Term):
    broadcasts = True

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("season") if spec.seasons_drift else None

    def start(self) -> Latent:
        zero = self.curve.zeros()
        return {"walk_log_variance": zero + _FIRST, "walk_evidence": zero}

    def limited(self, rate: Array) -> Array:
        """In the last season, damp any rise of the log rate above its earlier mean, or above a
        bandwidth of a season. After the data it is free, so a lively end widens a forecast."""
        curve, seasons = self.curve, range(len(self.spec.seasons))
        length = reduce(jnp.minimum, (self.prepared_array(f"{prefix(i)}_length") for i in seasons))
        early = curve.observed & (
            curve.position < jnp.maximum(1 - length / curve.extent, 0.5) + 1e-4
        )
        log_rate = jnp.log(rate)
        count, summed = totals(early.astype(rate.dtype), early * log_rate)
        excess = jnp.maximum(log_rate - jnp.maximum(summed / count, -4 * jnp.log(length)), 0)
        return rate * jnp.exp(
            -corrections.LAST_SEASON_DAMPING
            * excess
            * ((curve.rank >= count) & (curve.rank < curve.n))
        )

    def jump_variance(self, latent: Latent) -> Points:
        return jnp.exp(latent["walk_log_variance"]) * self.curve.h

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        if residuals.scores is None:
            return Update({})
        (score, curvature), variance = residuals.scores.jumps, self.jump_variance(latent)
        roughness, dof = totals(variance * score**2 / residuals.noise, variance * curvature)
        log_variance, evidence = sparse_variance_step(
            latent["walk_log_variance"], roughness, dof, _PULL
        )
        return Update({"walk_log_variance": log_variance, "walk_evidence": evidence})

    def log_prior(self, latent: Latent) -> Scalar:
        return latent["walk_evidence"]
