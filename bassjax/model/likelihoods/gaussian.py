"""y = f + ε, with the errors of the noise model. They are Gaussian, given its latent weights."""

import numpy as np
from jax import lax

from bassjax.model.core.curve import Points
from bassjax.model.likelihoods.interface import Likelihood, Predicted, Predictive, Scaled, Unscaled
from bassjax.model.noise.interface import Tails
from bassjax.model.parts import EVERY_METHOD, Latent
from bassjax.model.spec import Spec
from bassjax.support.arrays import (
    AnyArray,
    first_of,
    is_traced,
    known_true,
    masked,
    namespace,
    zeroed,
)

_LOG_WEIGHT_LIMIT = 30.0


def _rounding_variance(y: AnyArray, observed: AnyArray) -> AnyArray:
    """Δ²/12 for readings in steps of Δ, which show themselves by one value coming three times."""
    xp = namespace(y)
    ordered = xp.sort(
        masked(lax.stop_gradient(y) if is_traced(y) else y, observed, np.nan), axis=1, stable=False
    )
    quantised = (ordered[:, 2:] == ordered[:, :-2]).any(axis=1)
    if known_true(~quantised):
        return xp.zeros(len(y), y.dtype)
    steps = xp.diff(ordered, axis=1)
    # Steps of a few eps come from arithmetic on the readings, such as subtracting a blank.
    step = xp.where(steps > 64 * np.finfo(y.dtype).eps, steps, np.inf).min(axis=1)
    return xp.where(quantised & (step < np.inf), step, 0) ** 2 / 12


def _scale_y(
    y: AnyArray, observed: AnyArray, count: AnyArray, least: AnyArray | None, centred: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The standardised y, its centre and its scale. No square is taken of a raw value."""
    xp = namespace(y, observed)
    y = y if known_true(observed) else xp.where(observed, y, first_of(y, observed))
    low, high = y.min(axis=1, keepdims=True), y.max(axis=1, keepdims=True)
    origin = low if centred else xp.zeros_like(low)
    unit = xp.maximum(xp.abs(high - origin), xp.abs(low - origin))
    if least is not None:
        unit = xp.maximum(unit, least)
    unit = xp.where(unit > 0, unit, 1e-6 * xp.where(low == 0, 1, xp.abs(low)))
    y = zeroed(y - origin, observed)
    y /= unit
    mean = y.sum(axis=1, keepdims=True) / count if centred else xp.zeros_like(low)
    y -= mean
    y = zeroed(y, observed)
    variance = xp.einsum("ij,ij->i", y, y)[:, None] / count
    if least is not None:
        variance = variance + (least / unit) ** 2
    sd = xp.sqrt(xp.where(variance > 0, variance, 1))
    y /= sd
    return y, origin + unit * mean, unit * sd


class Gaussian(Likelihood):
    methods = EVERY_METHOD

    @classmethod
    def scaled(cls, spec: Spec, data: Unscaled) -> Scaled:
        xp, (y, observed, count, log_weight, relative) = namespace(data), data
        p = observed * xp.exp(xp.clip(relative, -_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT))
        stated_sd = xp.exp(-log_weight / 2) if spec.has_yerr else None
        centred = spec.priors.centre and cls.link is None
        y, centre, unit = _scale_y(y, observed, count, stated_sd, centred)
        rounding = _rounding_variance(y, observed) * (stated_sd is None)
        spline = (centre, unit) if cls.link is None else (xp.log(unit), xp.ones_like(unit))
        return Scaled(y, p, rounding, unit, log_weight, unit * xp.exp(-relative / 2), unit, *spline)

    @classmethod
    def interval(
        cls, new: Predictive, tails: type[Tails], tail: float
    ) -> tuple[AnyArray, AnyArray]:
        half = tails.half_interval(new.latent, new.sd, new.noise_sd, tail)
        return new.mean - half, new.mean + half

    def predicted(self, latent: Latent, mean: Points, variance: Points, noise: Points) -> Predicted:
        residual = self.curve.y - mean
        log_density = self.noise.tails.log_predictive(latent, residual, variance, noise)
        return Predicted(residual, variance + noise, log_density)
