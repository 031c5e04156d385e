"""Values that are known at each point, each with a linear effect.

The columns are centred and scaled, so that the spline holds the level. A coefficient's prior is
wide enough to count as flat, unless the data says nothing of it.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from bassjax.linalg import sweeps
from bassjax.linalg.sums import total
from bassjax.model.core.curve import Scalar
from bassjax.model.parts import Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import InPart, Regressors, Sampling, Term
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, known_true, masked, namespace, running_max, take

PerCovariate = Float[Array, "covariates *#lanes"]
_PRIOR_SD = 10.0  # of the effect of one sd of a covariate, in sds of y or on a link's scale
_FIRST_NOISE_SD = 0.01
# A covariate is as smooth as a trend if a spline of this bandwidth, as a share of the points,
# leaves so little of its variance. That is a wave of two cycles or fewer.
_BANDWIDTH, _LEAST_LEFT = 1 / 40, 0.01
_FEW = 16  # points, on which any covariate may look smooth by chance
_LEAST_INFORMATION = 0.5  # about an effect, in observations of it alone


def _interpolated(x: AnyArray, t: AnyArray) -> AnyArray:
    """Straight lines fill its gaps. So plots and features describe the curve that joins the fitted
    values. Where a user left a value out, the answer is hidden later."""
    xp = namespace(x, t)
    if known_true(known := xp.isfinite(x)):
        return x
    places, last = np.arange(x.shape[1], dtype=np.int32), x.shape[1] - 1
    before = running_max(xp.where(known, places, -1))
    after = last - running_max(xp.where(known[:, ::-1], places, -1))[:, ::-1]
    ends = xp.where(before < 0, after, before), xp.where(after > last, before, after)
    x = xp.where(known, x, 0)
    (t0, x0), (t1, x1) = ([take(v, xp.clip(i, 0, last)) for v in (t, x)] for i in ends)
    return x0 + (x1 - x0) * (t - t0) / xp.where(t1 > t0, t1 - t0, np.inf)


def _standardised(x: AnyArray, observed: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """x standardised, its centre in sds, and its sd. No square is taken of a raw value."""
    xp, count = namespace(x, observed), observed.sum(axis=1, keepdims=True)
    low = masked(x, observed, np.inf).min(axis=1, keepdims=True)
    width = masked(x, observed, -np.inf).max(axis=1, keepdims=True) - low
    # Differences of a few eps come from arithmetic on a constant.
    varies = width > 16 * np.finfo(x.dtype).eps * xp.abs(low)
    unit = xp.where(varies, width, xp.where(low == 0, 1, xp.abs(low)))
    x = (x - low) / unit
    mean = masked(x, observed, 0).sum(axis=1, keepdims=True) / count
    variance = masked((x - mean) ** 2, observed, 0).sum(axis=1, keepdims=True) / count
    sd = xp.sqrt(xp.where(varies, variance, 1))
    return (x - mean) / sd, ((low / unit + mean) / sd)[:, 0], (unit * sd)[:, 0]


class Covariates(Term):
    """Columns are in units of the noise's sd, so `covariate_scale` is the prior's sd over that."""

    belongs_to, broadcasts = "covariates", True
    refuses = (Use("period"), Use("share"))

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("covariates") if spec.covariates else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        return replace(search, smoothest_start=search.screening_level, steps=max(search.steps, 4))

    @staticmethod
    def column_count(spec: Spec) -> int:
        return len(spec.covariates)

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        xp, t = namespace(sampling[:-1]), sampling.t
        each = (_standardised(_interpolated(x, t), sampling.observed) for x in sampling.covariates)
        stacked = (xp.stack(xp.broadcast_arrays(*x), axis=-1) for x in zip(*each, strict=True))
        return dict(zip(("covariates", "covariate_centre", "covariate_sd"), stacked, strict=True))

    def _is_smooth(self) -> Array:
        curve, values = lax.stop_gradient((self.curve, self.prepared_array("covariates")))
        rate = jnp.maximum(_BANDWIDTH * curve.n, 1) ** -4 * jnp.exp(-3 * curve.log_local_gap)
        h, q, p = curve.h, curve.h * rate, curve.observed.astype(values.dtype)

        def left(x: Array) -> Scalar:
            return sweeps.smooth(h, q, p, p * x, self.spec.kicks, self.prior.schedule).misfit

        least = _LEAST_LEFT * total(p) * jnp.minimum(curve.n / _FEW, 1) ** 3
        return lax.map(left, values.swapaxes(0, 1)) < least

    def _separates(self) -> Array | bool:
        """Whether counts are all 0, or all successes, wherever a covariate is on. Its effect then
        has a limit on one side alone, but is not confounded."""
        if not self.spec.counts:
            return False
        curve, values = self.curve, self.prepared_array("covariates")
        seen, y = curve.observed[:, None], curve.y[:, None]
        ends = [
            y == 0,
            *([y == jnp.asarray(curve.size)[:, None]] if self.spec.errors == "binomial" else []),
        ]
        ons = [
            seen & (x > jnp.min(x, 0, where=seen, initial=jnp.inf))
            for x in jnp.broadcast_arrays(values, -values, seen)[:2]
        ]
        return jnp.any(jnp.stack([on.any(0) & (end | ~on).all(0) for on in ons for end in ends]), 0)

    def start(self) -> Latent:
        zeros = self.curve.zeros(len(self.spec.covariates))
        return {
            "covariate_scale": self.curve.zeros() + _PRIOR_SD / _FIRST_NOISE_SD,
            "covariate_smooth": zeros + self._is_smooth(),
            "covariate_information": zeros,
        }

    def _regressors(self, latent: Latent, values: Array) -> Regressors:
        """Slopes are taken with the covariates held fixed."""
        values = latent["covariate_scale"] * values
        return Regressors(values, jnp.zeros_like(values), jnp.zeros_like(values))

    def columns(self, latent: Latent) -> Regressors:
        return self._regressors(latent, self.prepared_array("covariates"))

    def in_part(self, latent: Latent, coefficients: PerCovariate, spline: Regressors) -> InPart:
        """The trend is the curve where every covariate is 0, and not at its centre."""
        values, centre = (self.prepared_array(x) for x in ("covariates", "covariate_centre"))
        values = self.in_question * (values + centre) - (self.spec.part == "trend") * centre
        return (
            super()
            .in_part(latent, coefficients, spline)
            ._replace(columns=self._regressors(latent, values))
        )

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        changed = {"covariate_scale": _PRIOR_SD / jnp.sqrt(residuals.noise)}
        if residuals.scores is not None and residuals.scores.coefficients is not None:
            variance = residuals.scores.coefficients[1] * latent["covariate_scale"] ** 2
            information = lax.stop_gradient(1 / variance)
            # A spline through a few points absorbs much of any covariate, and its interval says so.
            exempt = (self.curve.n < _FEW) & (residuals.scores.coefficients[1] < 1 / 4)
            exempt |= self._separates()
            changed["covariate_information"] = information + _LEAST_INFORMATION * exempt
        return Update(changed)

    def log_prior(self, latent: Latent) -> Scalar:
        """The prior is in units of y, so the evidence must not depend on the scale."""
        return len(self.spec.covariates) * jnp.log(latent["covariate_scale"] / _PRIOR_SD)

    @staticmethod
    def faults(latent: Latent) -> dict[str, np.ndarray]:
        smooth, information = (
            np.asarray(latent[f"covariate_{x}"])[:, 0] for x in ("smooth", "information")
        )
        unclear = (smooth > 0.5) | (information < _LEAST_INFORMATION)
        # Where several are, the message names the first.
        return {"confounded": 1.0 - unclear.any(axis=1), "covariate": unclear.argmax(axis=1) + 1.0}
