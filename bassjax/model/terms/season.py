"""A pattern that repeats on top of the spline, as a sum of harmonics."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.linalg import dense
from bassjax.model.curve import Scalar
from bassjax.model.newton import capped
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Regressors, Sampling, Term
from bassjax.model.terms.phase import turns
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray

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


class Season(Term):
    """Each harmonic has a variance of its own, which is inferred."""

    belongs_to = "season"
    skips_checks = ("lone_end",)

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("season") if spec.repeats == "season" else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """A start at interpolation would win just by making the first variances negligible."""
        roughest = min(search.roughest_start, -3.0)
        return replace(search, steps=max(search.steps, 4), roughest_start=roughest)

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        t, observed, spacing, length, *_ = sampling
        assert length is not None
        phase = 2 * np.pi * turns(t, observed, length)[1]
        return {"season_phase": phase, "season_length": (length / spacing)[:, 0]}

    @staticmethod
    def column_count(spec: Spec) -> int:
        return 2 * HARMONICS

    def _like_y(self, values: np.ndarray) -> Array:
        return jnp.asarray(values, self.curve.y.dtype)

    def _resolved(self, phase: Array) -> Array:
        """Where the points fall on m phases, as months do, a harmonic over m/2 is an alias."""
        counts = np.arange(1, 2 * HARMONICS)
        angles, share = phase[:, None] * self._like_y(counts), self.curve.observed / self.curve.n
        alike = (share @ jnp.cos(angles)) ** 2 + (share @ jnp.sin(angles)) ** 2
        return jnp.min(jnp.where(alike > _ON_A_LATTICE**2, counts, 2 * HARMONICS)) >= 2 * _ORDERS

    def start(self) -> Latent:
        return {
            "season_log_variance": self._like_y(_FIRST),
            "season_evidence": self.curve.zeros(),
        }

    def columns(self, latent: Latent) -> Regressors:
        phase, length = self.prepared_array("season_phase"), self.prepared_array("season_length")
        orders = self._like_y(_ORDERS)
        sd = jnp.exp(latent["season_log_variance"] / 2) * self._resolved(phase)
        cos, sin = (sd * wave(phase[:, None] * orders) for wave in (jnp.cos, jnp.sin))
        speed = jnp.tile(2 * np.pi * orders / length, 2)
        value, slope = jnp.hstack([cos, sin]), speed * jnp.hstack([-sin, cos])
        return Regressors(value, slope, -(speed**2) * value)

    def finest_detail(self) -> Scalar:
        return self.prepared_array("season_length") / (2 * HARMONICS)

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        """A Newton step like that of the field."""
        if residuals.scores is None or residuals.scores.coefficients is None:
            return Update({})
        squares, dof = (x.reshape(2, -1).sum(axis=0) for x in residuals.scores.coefficients)
        roughness, dof = squares / residuals.noise, jnp.maximum(dof, 0)
        precision, curvature = self._like_y(np.linalg.inv(PRIOR_COVARIANCE)), (roughness + dof) / 4
        log_variance = latent["season_log_variance"]
        off = log_variance + jnp.log(residuals.noise) - self._like_y(PRIOR_MEAN)
        factor = dense.factorise(precision + jnp.diag(curvature))
        step = capped(factor.solve((roughness - dof) / 2 - precision @ off))
        volume = -(factor.log_det + float(np.linalg.slogdet(PRIOR_COVARIANCE)[1])) / 2
        evidence = volume - (off + step) @ precision @ (off + step) / 2
        return Update({"season_log_variance": log_variance + step, "season_evidence": evidence})

    def log_prior(self, latent: Latent) -> Scalar:
        return latent["season_evidence"]
