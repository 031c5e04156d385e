"""The units in which the sweeps see y and its weights. Arrays are sorted, and (curves or 1, n)."""

from typing import NamedTuple

import numpy as np
from jax import lax

from bassjax.model.observations import kind_of
from bassjax.model.observations.counts import Counts
from bassjax.model.spec import Spec
from bassjax.support.arrays import AnyArray, is_traced, known_true, masked, namespace

_LOG_WEIGHT_LIMIT = 30.0


class Scaled(NamedTuple):
    y: AnyArray
    p: AnyArray
    rounding: AnyArray
    unit: AnyArray  # of y
    log_weight: AnyArray  # a typical one
    noise_unit: AnyArray
    centre: AnyArray  # the spline is centre + scale times the standardised one
    scale: AnyArray
    size: AnyArray | None = None


def _rounding_variance(y: AnyArray, observed: AnyArray) -> AnyArray:
    """Δ²/12 for readings in steps of Δ, which show themselves by one value coming three times."""
    xp = namespace(y)
    ordered = xp.sort(masked(lax.stop_gradient(y) if is_traced(y) else y, observed, np.nan), axis=1)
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
    low = masked(y, observed, np.inf).min(axis=1, keepdims=True)
    high = masked(y, observed, -np.inf).max(axis=1, keepdims=True)
    origin = low if centred else xp.zeros_like(low)
    unit = xp.maximum(xp.abs(high - origin), xp.abs(low - origin))
    if least is not None:
        unit = xp.maximum(unit, least)
    unit = xp.where(unit > 0, unit, 1e-6 * xp.where(low == 0, 1, xp.abs(low)))
    y = masked(y - origin, observed, 0)
    y /= unit
    mean = y.sum(axis=1, keepdims=True) / count if centred else xp.zeros_like(low)
    y -= mean
    y = masked(y, observed, 0)
    variance = xp.einsum("ij,ij->i", y, y)[:, None] / count
    if least is not None:
        variance = variance + (least / unit) ** 2
    sd = xp.sqrt(xp.where(variance > 0, variance, 1))
    y /= sd
    return y, origin + unit * mean, unit * sd


def _of_counts(
    kind: type[Counts], y: AnyArray, size: AnyArray, observed: AnyArray, count: AnyArray, rate: bool
) -> Scaled:
    """A rate is relative to the curve's mean rate, which goes into the exposure."""
    xp, y = namespace(y, size, observed), masked(y, observed, 0)
    logs = masked(xp.log(kind.information(y, size)), observed, 0)
    log_weight = logs.sum(axis=1, keepdims=True) / count
    one = unit = xp.ones_like(log_weight)
    if rate:
        exposed = masked(size, observed, 0).sum(axis=1, keepdims=True)
        unit = (y.sum(axis=1, keepdims=True) + 0.5) / exposed
    p = observed.astype(y.dtype)
    return Scaled(y, p, 0 * one[:, 0], one, log_weight, unit, xp.log(unit), one, size * unit)


def scale_values(
    spec: Spec, y: AnyArray, log_weight: AnyArray | None, observed: AnyArray, count: AnyArray
) -> Scaled:
    xp, kind = namespace(y, observed, log_weight), kind_of(spec)
    typical, relative = xp.zeros((1, 1), y.dtype), xp.zeros((1, 1), y.dtype)
    if log_weight is not None:
        typical = xp.where(observed, log_weight, 0).sum(axis=1, keepdims=True) / count
        relative = xp.where(xp.isnan(log_weight), 0, log_weight - typical)
    if issubclass(kind, Counts):
        size, rate = xp.exp(typical + relative) + xp.zeros_like(observed), spec.link == "log"
        size = size if rate else xp.maximum(size.round(), masked(y, observed, 1))
        return _of_counts(kind, y, size, observed, count, rate)
    p = observed * xp.exp(xp.clip(relative, -_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT))
    least, plain = kind.stated_noise(typical), spec.link == "identity"
    y, centre, unit = _scale_y(y, observed, count, least, spec.priors.centre and plain)
    rounding = _rounding_variance(y, observed) * (least is None)
    spline = (centre, unit) if plain else (xp.log(unit), xp.ones_like(unit))
    return Scaled(y, p, rounding, unit, typical, unit * xp.exp(-relative / 2), *spline)
