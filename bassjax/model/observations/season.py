"""A pattern that repeats on top of the spline, as a sum of harmonics."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from bassjax.model.curve import Scalar
from bassjax.model.newton import capped
from bassjax.model.observations.interface import (
    Harmonics,
    Improved,
    Latent,
    Observations,
    Residuals,
    Structure,
)
from bassjax.model.spec import Spec
from bassjax.options.advice import Use

HARMONICS = 12
_ORDERS = np.arange(1, HARMONICS + 1)
# The prior of the harmonics' log variances, for a curve of sd 1: a common size, a power by which
# they fall (2 for a step, 4 for a cubic spline, more for most patterns), and a little each.
PRIOR_MEAN = -2 - 6 * np.log(_ORDERS)
PRIOR_COVARIANCE = (
    3**2 + 2**2 * np.outer(np.log(_ORDERS), np.log(_ORDERS)) + 0.8**2 * np.eye(HARMONICS)
)
_FIRST = 7 - 2 * np.log(_ORDERS)  # over the noise's. Less would let the trend take the pattern
_ON_A_LATTICE = 0.9


class Season(Observations):
    """Each harmonic has a variance of its own, which is inferred."""

    methods = ("laplace",)
    steps = 4
    roughest_start = -3.0  # interpolation would win just by making the first variances negligible

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("season") if spec.repeats == "season" else None

    def _like_y(self, values: np.ndarray) -> Array:
        return jnp.asarray(values, self.curve.y.dtype)

    def _resolved(self, phase: Array) -> Array:
        """Where the points fall on m phases, as months do, a harmonic over m/2 is an alias."""
        counts = np.arange(1, 2 * HARMONICS)
        angles, share = phase[:, None] * self._like_y(counts), self.curve.observed / self.curve.n
        alike = (share @ jnp.cos(angles)) ** 2 + (share @ jnp.sin(angles)) ** 2
        return jnp.min(jnp.where(alike > _ON_A_LATTICE**2, counts, 2 * HARMONICS)) >= 2 * _ORDERS

    def start(self) -> Latent:
        return super().start() | {
            "season_log_variance": self._like_y(_FIRST),
            "season_evidence": self.curve.zeros(),
        }

    def structure(self, latent: Latent) -> Structure:
        phase, cycle, orders = self.curve.phase, self.curve.cycle, self._like_y(_ORDERS)
        assert phase is not None
        assert cycle is not None
        sd = jnp.exp(latent["season_log_variance"] / 2) * self._resolved(phase)
        cos, sin = (sd * wave(phase[:, None] * orders) for wave in (jnp.cos, jnp.sin))
        speed = jnp.tile(2 * np.pi * orders / cycle, 2)
        value, slope = jnp.hstack([cos, sin]), speed * jnp.hstack([-sin, cos])
        harmonics = Harmonics(value, slope, -(speed**2) * value)
        return super().structure(latent)._replace(harmonics=harmonics)

    def improve(self, latent: Latent, residuals: Residuals) -> Improved:
        """A Newton step like that of the field."""
        so_far, now = super().improve(latent, residuals), latent["season_log_variance"]
        if residuals.scores is None or residuals.scores.harmonics is None:
            return so_far
        squares, dof = (x.reshape(2, -1).sum(axis=0) for x in residuals.scores.harmonics)
        roughness, dof = squares / residuals.noise, jnp.maximum(dof, 0)
        precision, curvature = self._like_y(np.linalg.inv(PRIOR_COVARIANCE)), (roughness + dof) / 4
        off = now + jnp.log(residuals.noise) - self._like_y(PRIOR_MEAN)
        factor = jnp.linalg.cholesky(precision + jnp.diag(curvature))
        step = capped(cho_solve((factor, True), (roughness - dof) / 2 - precision @ off))
        volume = (
            -jnp.sum(jnp.log(jnp.diag(factor))) - float(np.linalg.slogdet(PRIOR_COVARIANCE)[1]) / 2
        )
        found = {
            "season_log_variance": now + step,
            "season_evidence": volume - (off + step) @ precision @ (off + step) / 2,
        }
        return so_far._replace(latent=so_far.latent | found)

    def log_prior(self, latent: Latent) -> Scalar:
        return super().log_prior(latent) + latent["season_evidence"]
