"""A batch's mean curve, and its components as columns with standard normal scores."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from bassjax.model import corrections
from bassjax.model.core.curve import Scalar
from bassjax.model.parts import Alternatives, Latent, Residuals, Update
from bassjax.model.search_settings import SearchSettings
from bassjax.model.shared_curves import hermite
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Regressors, Sampling, Term
from bassjax.options.advice import Use
from bassjax.support.arrays import AnyArray, namespace


class Shared(Term):
    """Columns are in units of the noise's sd, so `shared_scale` is its inverse. 0 turns the term
    off, and `own_spline` turns the spline off.

    The curve's own spline is anchored near 0, within `anchor_sd`, at both ends of the population's
    range. Left free, it would carry its last slope through a stretch that was not observed.
    """

    broadcasts, fewest_points = True, 1

    @staticmethod
    def asked_by(spec: Spec) -> Use | None:
        return Use("share", True) if spec.share else None

    @staticmethod
    def tuned(search: SearchSettings) -> SearchSettings:
        """Both corrections assume that the spline is the whole curve."""
        return replace(search, cross_validates=False, floors_noise=False)

    @staticmethod
    def column_count(spec: Spec) -> int:
        return 0 if spec.population is None else spec.population.columns

    @staticmethod
    def prepared(sampling: Sampling) -> dict[str, AnyArray]:
        """The splines stay in the population's units, so that curves on one grid share them."""
        xp, shared = namespace(sampling[:-1]), sampling.spec.population
        assert shared is not None
        centre, unit = shared.value[0].mean(), np.abs(shared.error[0, 0]).mean()
        padding = np.zeros((shared.columns - shared.components, len(shared.t)))
        value = np.vstack([shared.value[0] - centre, shared.value[1:], padding]) / unit
        slope = np.vstack([shared.slope, padding]) / unit
        error = shared.error / np.array([unit, 1])[:, None, None]
        rows = np.vstack([error[:, 0], value]), np.vstack([error[:, 1], slope])
        t = xp.where(xp.isfinite(sampling.t), sampling.t, shared.t[0])
        spacing = sampling.spacing[..., None]
        splines = [x * spacing**k for k, x in enumerate(hermite(shared.t, *rows, t))]
        settings = {
            "log_noise_variance": shared.log_noise_variance,
            "noise_df": shared.noise_df,
            "usual_departure": shared.departure,
            "log_prior": shared.log_prior,
            "learning_factor": corrections.learnt_population_factor(
                shared.count, shared.components
            ),
        }
        first, last = xp.asarray(shared.anchors, t.dtype)
        is_new = xp.diff(t, axis=1, prepend=xp.full_like(t[:, :1], -np.inf)) > 0
        noise = {}
        if sampling.spec.noise == "varying":
            (shares, levels), (along, up) = shared.noise_pattern
            times, levels = np.interp(shares, (0, 1), shared.t[[1, -2]]), (levels - centre) / unit
            noise["shared_log_noise"] = xp.interp(
                t, times.astype(t.dtype), (along + up[0]).astype(t.dtype)
            )
            settings["noise_ramps"] = np.column_stack([levels[:-1], levels[1:], np.diff(up)])
        return noise | {
            "shared_anchor": (is_new & ((t == first) | (t == last))).astype(t.dtype),
            "shared_value": splines[0],
            "shared_slope": splines[1],
            "shared_curvature": splines[2],
            **{f"shared_{name}": xp.asarray([x], t.dtype) for name, x in settings.items()},
            "y_shared_centre": ((centre - sampling.centre) / sampling.scale)[:, 0],
            "y_shared_unit": (unit / sampling.scale)[:, 0],
        }

    def setting(self, name: str) -> Array:
        return self.prepared_array(f"shared_{name}")

    @property
    def noise_prior(self) -> tuple[Scalar, Scalar]:
        """The scale and the degrees of freedom of the standardised variance's prior."""
        log_variance = self.setting("log_noise_variance") - self.curve.log_noise_unit
        return jnp.exp(log_variance), self.setting("noise_df")

    def _splines(self, columns: slice) -> Regressors:
        return Regressors._make(
            self.prepared_array(f"shared_{name}")[:, columns] for name in Regressors._fields
        )

    def start(self) -> Latent:
        one = self.curve.zeros() + 1
        return {"shared_scale": one, "own_spline": one, "anchor_sd": one}

    def alternatives(self) -> Alternatives:
        """`inference/sharing/curve.py` fits each in a way of its own."""
        scale, spline = self.curve.per_lane(np.array([[0, 1, 1], [1, 0, 1]]))
        log_prior = self.setting("log_prior")
        return Alternatives({"shared_scale": scale, "own_spline": spline}, log_prior)

    def columns(self, latent: Latent) -> Regressors:
        scale = latent["shared_scale"] * self.prepared_array("y_shared_unit")
        return Regressors._make(scale * x for x in self._splines(slice(3, None)))

    def known_curve(self, latent: Latent) -> Regressors:
        """The error of learning is sd × (a cos θ + b sin θ), for normal a and b. That has the
        right variance at each point, and about the right one for the slope."""
        unit, scale = self.prepared_array("y_shared_unit"), latent["shared_scale"]
        (sd, phase, mean), (sd_slope, speed, slope), (*_, curvature) = (
            jnp.unstack(x, axis=1) for x in self._splines(slice(3))
        )
        on = scale > 0
        cos, sin = (scale * unit * wave(phase) for wave in (jnp.cos, jnp.sin))
        value = [on * (self.prepared_array("y_shared_centre") + unit * mean), sd * cos, sd * sin]
        slopes = [
            on * unit * slope,
            sd_slope * cos - sd * speed * sin,
            sd_slope * sin + sd * speed * cos,
        ]
        curvatures = [on * unit * curvature, 0 * sd, 0 * sd]
        return Regressors._make(
            jnp.stack(jnp.broadcast_arrays(*x), axis=1) for x in (value, slopes, curvatures)
        )

    def anchors(self, latent: Latent) -> Array:
        relative_sd = latent["anchor_sd"] * latent["shared_scale"]
        return (
            self.prepared_array("shared_anchor")
            / jnp.where(relative_sd > 0, relative_sd, jnp.inf) ** 2
        )

    def keeps_spline(self, latent: Latent) -> Array:
        return latent["own_spline"] > 0

    def update(self, latent: Latent, residuals: Residuals) -> Update:
        return Update({"shared_scale": residuals.noise**-0.5})
