"""Sort, shift and scale curves. On the host this runs in float64, whatever the fit's precision."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax

from bassjax.batch.spacing import measure_spacing, previous
from bassjax.model.curve import Curve
from bassjax.model.observations import kind_of
from bassjax.model.spec import Spec
from bassjax.status import Status
from bassjax.support.arrays import (
    AnyArray,
    is_shared,
    is_traced,
    known_true,
    masked,
    namespace,
    running_max,
    take,
    without_repeats,
)

FEWEST_POINTS = 4
# The least noise that a curve of sd 1 is taken to have: well above the sweeps' own rounding.
_LEAST_NOISE = {"float32": 1e-5, "float64": 1e-9}
_LOG_WEIGHT_LIMIT = 30.0


class Rows(NamedTuple):
    """Curves as given, each (curves, n). In `standardise`, one row stands for a shared one."""

    t: AnyArray
    y: AnyArray
    weights: AnyArray | None = None  # or standard errors: the kind of observation knows


class Scaling(NamedTuple):
    """What takes results back to the caller's order and units. Columns are (curves or 1, 1)."""

    status: AnyArray
    centre: AnyArray
    scale: AnyArray
    first: AnyArray  # observed t
    span: AnyArray
    spacing: AnyArray
    noise_unit: AnyArray  # per point, sorted: the noise sd in y's units where it is 1 in the fit
    gap_after: AnyArray | None  # per point, sorted: the last of the points tied with it
    unsort: AnyArray | None
    present: AnyArray  # per point, in the caller's order: not padding

    @property
    def fitted(self) -> AnyArray:
        return self.status[:, 0] == 0

    def blank(self, values: AnyArray) -> AnyArray:
        """NaN, or 0 for whole numbers, in place of the values of curves with a status."""
        if known_true(self.fitted):
            return values
        keep = self.fitted.reshape(-1, *(1,) * (values.ndim - 1))
        fill = np.nan if values.dtype.kind == "f" else 0
        return namespace(values, keep).where(keep, values, fill).astype(values.dtype)

    def restore(self, values: AnyArray, keep: slice, dtype: str) -> AnyArray:
        """Sorted values (curves, ..., n) in the caller's order, NaN where there is no answer."""
        xp, middle = namespace(values), (slice(None), *(None,) * (values.ndim - 2))
        if self.unsort is None:
            values = values[..., keep]
        else:
            values = take(values, self.unsort[:, keep][middle])
        if not (known_true(self.present) and known_true(self.status == 0)):
            values = xp.where((self.present[:, keep] & (self.status == 0))[middle], values, np.nan)
        return values.astype(dtype, copy=False)

    def to_data_units(self, values: AnyArray, deriv: int, shift: bool) -> AnyArray:
        middle = (slice(None), *(None,) * (values.ndim - 2))
        values = values * (self.scale / self.spacing**deriv)[middle]
        if shift and deriv == 0:
            values += self.centre[middle]
        return values


def is_observation(rows: Rows) -> AnyArray:
    xp = namespace(rows)
    seen = xp.isfinite(
        rows.t[:1] if is_shared(rows.t) and rows.t.ndim > 1 else rows.t
    ) & xp.isfinite(rows.y)
    return seen if rows.weights is None else seen & (rows.weights > 0) & (rows.weights < np.inf)


def observed_extent(rows: Rows) -> tuple[AnyArray, AnyArray]:
    """Each curve's first and last observed t, each shaped (*batch, 1)."""
    xp, seen = namespace(rows), is_observation(rows)
    first = xp.min(xp.where(seen, rows.t, np.inf), axis=-1, keepdims=True, initial=np.inf)
    last = xp.max(xp.where(seen, rows.t, -np.inf), axis=-1, keepdims=True, initial=-np.inf)
    return xp.where(first < np.inf, first, np.nan), xp.where(first < np.inf, last, np.nan)


def _running_min_from_right(x: AnyArray) -> AnyArray:
    return -running_max(-x[:, ::-1])[:, ::-1]


def _classify(rows: Rows, power: int) -> tuple[AnyArray, AnyArray | None, AnyArray]:
    """Which points are observations, the log weights (NaN if unusable), and each curve's status."""
    xp, (t, y, weights) = namespace(rows), rows
    observed = without_repeats(xp.isfinite(y)) & without_repeats(xp.isfinite(t))
    log_weight, infinite, negative = None, xp.zeros((1, 1), bool), xp.zeros((1, 1), bool)
    counted = ~xp.isnan(t)
    if weights is not None:
        usable = (weights > 0) & (weights < np.inf)
        log_weight = xp.log(xp.where(usable, weights, 1)) * power
        log_weight = xp.where(usable, log_weight, np.nan)
        infinite = observed & (weights == (np.inf if power > 0 else 0))
        negative = observed & (weights < 0)
        observed, counted = without_repeats(observed & usable), counted & usable
    if not known_true(observed):
        infinite = infinite | xp.isinf(t) | (xp.isinf(y) & counted)

    count = observed.sum(axis=1)
    first = masked(t, observed, np.inf).min(axis=1)
    spread = first < masked(t, observed, -np.inf).max(axis=1)
    status = xp.where((count < FEWEST_POINTS) | ~spread, Status.TOO_FEW_POINTS, Status.OK)
    status = xp.where(count == 0, Status.EMPTY, status)
    status = xp.where(infinite.any(axis=1), Status.INFINITE, status)
    status = xp.where(negative.any(axis=1), Status.NEGATIVE_WEIGHT, status)
    return observed, log_weight, status.astype(np.int32)[:, None]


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


def _lumped_mass(position: AnyArray, observed: AnyArray, extent: AnyArray) -> AnyArray:
    """B̃ of the mesh of observations, and 0 at its ends, where H has no row."""
    after = 1 - previous(1 - position[:, ::-1], observed[:, ::-1])[:, ::-1]
    inside = observed & (position > 0) & (position < 1)
    return masked((after - previous(position, observed)) * extent / 2, inside, 0)


def standardise(rows: Rows, spec: Spec, dtype: str) -> tuple[Curve, Scaling]:
    """Leaves of the `Curve` have a first axis of curves, or of 1 where all curves share them."""
    xp, (t, y, _) = namespace(rows), rows
    kind = kind_of(spec)
    observed, log_weight, status = _classify(rows, kind.weight_power)
    present, index = ~xp.isnan(t), xp.arange(t.shape[1])[None]
    if not known_true(status == 0):
        # A harmless curve stands in for a bad one, so that no NaN reaches a loop or a gradient.
        bad, stand_in = status != 0, index.astype(y.dtype)
        t, y = xp.where(bad, stand_in, t), xp.where(bad, xp.cos(stand_in), y)
        observed = observed | bad
        log_weight = None if log_weight is None else xp.where(bad, 0, log_weight)

    sort_key, order, unsort = masked(t, ~xp.isnan(t), np.inf), index, None
    if not known_true(sort_key[:, 1:] >= sort_key[:, :-1]):
        order = xp.argsort(sort_key, axis=1, stable=True)
        unsort = xp.argsort(order, axis=1, stable=True)
        t, y, observed = (take(x, order) for x in (t, y, observed))
        log_weight = None if log_weight is None else take(log_weight, order)
        observed = without_repeats(observed)

    real = ~xp.isnan(t)
    if not known_true(real):
        t = xp.where(real, t, xp.where(real, t, -np.inf).max(axis=1, keepdims=True))
    count = observed.sum(axis=1, keepdims=True).astype(y.dtype)
    first = masked(t, observed, np.inf).min(axis=1, keepdims=True)
    span = masked(t, observed, -np.inf).max(axis=1, keepdims=True) - first
    position = (t - first) / span
    extent, log_local_gap, unseen = measure_spacing(position, observed, count)
    spacing = span / extent
    h = xp.diff(t, axis=1, append=t[:, -1:]) / spacing
    gap_after = None
    if not known_true((h[:, :-1] > 0) | ~real[:, 1:]):
        gap_after = _running_min_from_right(xp.where(h > 0, index, t.shape[1] - 1))

    typical, relative = xp.zeros((1, 1), y.dtype), xp.zeros((1, 1), y.dtype)
    if log_weight is not None:
        typical = xp.where(observed, log_weight, 0).sum(axis=1, keepdims=True) / count
        relative = xp.where(xp.isnan(log_weight), 0, log_weight - typical)
    p = observed * xp.exp(xp.clip(relative, -_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT))
    least = kind.stated_noise(typical)
    y, centre, scale = _scale_y(y, observed, count, least, spec.priors.centre)
    rounding = _rounding_variance(y, observed) * (least is None)

    # These are NumPy arrays on the host, until a kernel is called on them.
    curve = cast(Callable[..., Curve], Curve)(
        h=h,
        mass=None if spec.mesh == "cubic" else _lumped_mass(position, observed, extent),
        position=position,
        origin=masked(order, real, -1).astype(np.int32),
        log_local_gap=log_local_gap,
        unseen=unseen,
        rank=observed.cumsum(axis=1, dtype=np.int32),
        y=y,
        p=p,
        n=count[:, 0],
        extent=extent[:, 0],
        rounding=rounding + _LEAST_NOISE[np.dtype(dtype).name] ** 2,
        log_scale=xp.log(scale[:, 0]),
        log_spacing=xp.log(spacing[:, 0]),
        log_weight=typical[:, 0],
    )
    curve = jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, curve)
    noise_unit = scale * xp.exp(-relative / 2)
    return curve, Scaling(
        status, centre, scale, first, span, spacing, noise_unit, gap_after, unsort, present
    )
