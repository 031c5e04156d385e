"""Sort, shift and scale curves. Outside a caller's trace, this runs in float64."""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import NamedTuple, cast

import jax
import numpy as np

from bassjax.data.spacing import measure_spacing, previous
from bassjax.model.assembly import model_of
from bassjax.model.core.curve import Curve
from bassjax.model.likelihoods.interface import Scaled, Unscaled
from bassjax.model.spec import Spec
from bassjax.model.terms.interface import Sampling
from bassjax.model.terms.phase import clock_time, turns
from bassjax.options.declared import INPUTS
from bassjax.status import Status
from bassjax.support.arrays import (
    AnyArray,
    first_of,
    is_shared,
    known_true,
    masked,
    namespace,
    running_max,
    take,
    without_repeats,
)

# The least noise that a curve of sd 1 is taken to have: well above the sweeps' own rounding.
_LEAST_NOISE = {"float32": 1e-5, "float64": 1e-9}
_INSTANT = 1e-12  # the span of a single t, in spans of its population


class Rows(NamedTuple):
    """Curves as given, each (curves, n). In `standardise`, one row stands for a shared one."""

    t: AnyArray
    y: AnyArray
    weights: AnyArray | None = None  # or standard errors, exposures or trials: the spec knows
    repeat: AnyArray | None = None  # the length of a period or a season, along the whole row
    covariates: tuple[AnyArray, ...] = ()


class Scaling(NamedTuple):
    """What takes results back to the caller's order and units. Columns are (curves or 1, 1)."""

    status: AnyArray
    centre: AnyArray
    scale: AnyArray
    first: AnyArray  # observed t
    span: AnyArray
    spacing: AnyArray
    noise_unit: AnyArray  # per point, sorted: the noise sd in y's units where it is 1 in the fit
    response_unit: AnyArray  # of the curve on y's scale
    gap_after: AnyArray | None  # per point, sorted: the last of the points tied with it
    unsort: AnyArray | None
    present: AnyArray  # per point, in the caller's order: not padding

    @property
    def fitted(self) -> AnyArray:
        return self.status[:, 0] == 0

    def blank(self, values: AnyArray) -> AnyArray:
        """Put NaN, or 0 for whole numbers, in place of the values of curves with a status."""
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
        if not (known_true(self.present[:, keep]) and known_true(self.status == 0)):
            values = xp.where((self.present[:, keep] & (self.status == 0))[middle], values, np.nan)
        return values.astype(dtype, copy=False)

    def through_link(self) -> "Scaling":
        """The scaling of values that have been through the link's inverse."""
        xp = namespace(self.centre)
        return self._replace(centre=xp.zeros_like(self.centre), scale=xp.exp(self.centre))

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
    seen = reduce(and_, map(xp.isfinite, rows.covariates), seen)
    return seen if rows.weights is None else seen & (rows.weights > 0) & (rows.weights < np.inf)


def fitted_extent(rows: Rows, spec: Spec) -> tuple[AnyArray, AnyArray]:
    """Each curve's first and last observed t, or its first period. Each is shaped (*batch, 1)."""
    xp, seen = namespace(rows), is_observation(rows)
    first = xp.min(xp.where(seen, rows.t, np.inf), axis=-1, keepdims=True, initial=np.inf)
    last = xp.max(xp.where(seen, rows.t, -np.inf), axis=-1, keepdims=True, initial=-np.inf)
    if (period := model_of(spec).period(rows.repeat)) is not None and period.shape[-1]:
        last = first + period[..., :1]
    return xp.where(first < np.inf, first, np.nan), xp.where(first < np.inf, last, np.nan)


def folded(rows: Rows, spec: Spec) -> AnyArray:
    """t, moved into the first period where the curve has one."""
    if (period := model_of(spec).period(rows.repeat)) is None:
        return rows.t
    first = fitted_extent(rows, spec)[0]
    time = clock_time(spec, rows.t, period[..., :1])[0]
    return first + (time - clock_time(spec, first, period[..., :1])[0]) % period


def with_anchors(rows: Rows, spec: Spec) -> Rows:
    """Append a population's two anchors to the rows, as points that have no y."""
    if spec.population is None:
        return rows
    return with_points(rows, np.broadcast_to(spec.population.anchors, (len(rows.y), 2)))


def with_points(rows: Rows, t: AnyArray, covariates: tuple[AnyArray, ...] = ()) -> Rows:
    """Flat curves, with unobserved points after their own."""

    def joined(old: AnyArray, new: AnyArray) -> AnyArray:
        if is_shared(old) and is_shared(new):
            both = np.concatenate([old[0], new[0]])
            return np.broadcast_to(both, (len(old), len(both)))
        return namespace(old, new).concatenate([old, new], axis=-1)

    nothing = np.broadcast_to(np.array(np.nan, rows.y.dtype), t.shape)
    new = jax.tree.map(lambda _: nothing, rows)
    return jax.tree.map(joined, rows, new._replace(t=t, covariates=covariates or new.covariates))


def _running_min_from_right(x: AnyArray) -> AnyArray:
    return -running_max(-x[:, ::-1])[:, ::-1]


def impossible_values(rows: Rows, spec: Spec) -> AnyArray | None:
    """The points whose y the likelihood cannot have given, if there can be any."""
    xp, (t, y, weights, *_) = namespace(rows), rows
    size = xp.ones((), y.dtype) if weights is None else weights
    if (impossible := model_of(spec).likelihood.impossible(y, size)) is None:
        return None
    return impossible & xp.isfinite(y) & ~xp.isnan(t) & ~xp.isnan(size)


def classify(rows: Rows, spec: Spec) -> tuple[AnyArray, AnyArray | None, AnyArray]:
    """Which points are observations, the log weights (NaN if unusable), and each curve's status."""
    xp, power = namespace(rows), INPUTS[spec.weights_name].power
    t, y, weights, repeat, covariates = rows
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
    for x in covariates:
        infinite, counted = infinite | (observed & xp.isinf(x)), counted & ~xp.isnan(x)
        observed = without_repeats(observed & xp.isfinite(x))
    if not known_true(observed):
        infinite = infinite | xp.isinf(t) | (xp.isinf(y) & counted)

    count = observed.sum(axis=1)
    spread = (observed & (t != first_of(t, observed))).any(axis=1)
    fewest = model_of(spec).fewest_points
    status = xp.where((count < fewest) | (~spread & (fewest > 1)), Status.TOO_FEW_POINTS, Status.OK)
    if repeat is not None:
        status = xp.where((repeat[:, 0] > 0) & (repeat[:, 0] < np.inf), status, Status.IMPOSSIBLE)
    if (period := model_of(spec).period(repeat)) is not None:
        furthest = masked(turns(t, observed, period[:, :1])[1], observed, 0).max(axis=1)
        status = xp.where(furthest < 1e-9, Status.TOO_FEW_POINTS, status)
    if (impossible := impossible_values(rows, spec)) is not None:
        status = xp.where(impossible.any(axis=1), Status.IMPOSSIBLE, status)
    status = xp.where(count == 0, Status.EMPTY, status)
    status = xp.where(infinite.any(axis=1), Status.INFINITE, status)
    status = xp.where(negative.any(axis=1), Status.NEGATIVE_WEIGHT, status)
    return observed, log_weight, status.astype(np.int32)[:, None]


def _lumped_mass(position: AnyArray, observed: AnyArray, extent: AnyArray) -> AnyArray:
    """B̃ of the mesh of observations, and 0 at its ends, where H has no row."""
    after = 1 - previous(1 - position[:, ::-1], observed[:, ::-1])[:, ::-1]
    inside = observed & (position > 0) & (position < 1)
    return masked((after - previous(position, observed)) * extent / 2, inside, 0)


def _scaled(
    spec: Spec, y: AnyArray, log_weight: AnyArray | None, observed: AnyArray, count: AnyArray
) -> Scaled:
    xp = namespace(y, observed, log_weight)
    typical = relative = xp.zeros((1, 1), y.dtype)
    if log_weight is not None:
        typical = xp.where(observed, log_weight, 0).sum(axis=1, keepdims=True) / count
        relative = xp.where(xp.isnan(log_weight), 0, log_weight - typical)
    return model_of(spec).likelihood.scaled(spec, Unscaled(y, observed, count, typical, relative))


def standardise(
    rows: Rows, spec: Spec, dtype: str, shared_design: bool = False
) -> tuple[Curve, Scaling]:
    """Leaves of the `Curve` have a first axis of curves, or of 1 where all curves share them.

    A trace cannot see that all curves miss the same points, so `shared_design` tells it.
    """
    xp, (t, y, _, repeat, covariates), model = namespace(rows), rows, model_of(spec)
    observed, log_weight, status = classify(rows._replace(y=y[:1]) if shared_design else rows, spec)
    repeat = None if repeat is None else repeat[:, :1]
    present, index = ~xp.isnan(t), xp.arange(t.shape[1])[None]
    if not known_true(status == 0):
        # A harmless curve stands in for a bad one, so that no NaN reaches a loop or a gradient.
        bad, stand_in = status != 0, index.astype(y.dtype)
        t = xp.where(bad, stand_in, t)
        y = xp.where(bad, stand_in % 2, y)
        repeat = None if repeat is None else xp.where(bad, t.shape[1], repeat)
        observed = observed | bad
        log_weight = None if log_weight is None else xp.where(bad, 0, log_weight)
    period, start = model.period(repeat), None
    fold = period if model.closed else None
    if period is not None:
        start = masked(t, observed, np.inf).min(axis=1, keepdims=True)
    if fold is not None:
        t = turns(clock_time(spec, t, fold)[0], observed, fold)[1] * fold

    sort_key, order, unsort = masked(t, ~xp.isnan(t), np.inf), index, None
    if not known_true(sort_key[:, 1:] >= sort_key[:, :-1]):
        order = xp.argsort(sort_key, axis=1, stable=True)
        unsort = xp.argsort(order, axis=1, stable=True)
        t, y, observed = (take(x, order) for x in (t, y, observed))
        log_weight, covariates = jax.tree.map(lambda x: take(x, order), (log_weight, covariates))
        observed = without_repeats(observed)

    real = ~xp.isnan(t)
    if not known_true(real):
        t = xp.where(real, t, xp.where(real, t, -np.inf).max(axis=1, keepdims=True))
    count = observed.sum(axis=1, keepdims=True).astype(y.dtype)
    first = first_of(t, observed)
    span = first_of(t[:, ::-1], observed[:, ::-1]) - first
    length = span
    if spec.population is not None:  # which can fit a curve that was seen at one t alone
        length = xp.where(span > 0, span, _INSTANT * np.ptp(spec.population.anchors))
    position = (t - first) / length
    closing = None if fold is None else fold / span - 1
    extent, log_local_gap, unseen = measure_spacing(position, observed, count, closing)
    if spec.population is not None:
        extent = xp.where(span > 0, extent, _INSTANT)
        log_local_gap, unseen = (masked(x, span > 0, 0) for x in (log_local_gap, unseen))
    spacing = length / extent
    end = t[:, -1:] if fold is None else fold + xp.zeros_like(t[:, -1:])
    h = xp.diff(t, axis=1, append=end) / spacing
    gap_after = None
    if not known_true((h[:, :-1] > 0) | ~real[:, 1:]):
        gap_after = _running_min_from_right(xp.where(h > 0, index, t.shape[1] - 1))

    values = _scaled(spec, y, log_weight, observed, count)
    sampling = Sampling(t, observed, spacing, repeat, values.centre, values.scale, covariates, spec)
    prepared = {name: x for term in model.terms for name, x in term.prepared(sampling).items()}

    # These are NumPy arrays on the host, until a kernel is called on them.
    curve = cast(Callable[..., Curve], Curve)(
        h=h,
        mass=None if spec.mesh == "cubic" else _lumped_mass(position, observed, extent),
        position=position,
        origin=masked(order, real, -1).astype(np.int32),
        log_local_gap=log_local_gap,
        unseen=unseen,
        rank=observed.cumsum(axis=1, dtype=np.int32),
        y=values.y,
        p=values.p,
        n=count[:, 0],
        extent=extent[:, 0],
        rounding=model.rounding(values.rounding, values.y, observed)
        + _LEAST_NOISE[np.dtype(dtype).name] ** 2,
        log_scale=xp.log(values.unit[:, 0]),
        log_spacing=xp.log(spacing[:, 0]),
        log_weight=values.log_weight[:, 0],
        size=values.size,
        period=None if period is None else (period / spacing)[:, 0],
        terms={name: x for name, x in prepared.items() if not name.startswith("y_")} or None,
        terms_of_y={name: x for name, x in prepared.items() if name.startswith("y_")} or None,
    )
    curve = jax.tree.map(lambda x: x.astype(dtype, copy=False) if x.dtype.kind == "f" else x, curve)
    if period is not None and start is not None:
        first, span = start, period
    centre = values.centre if spec.with_spline else 0 * values.centre
    return curve, Scaling(
        status,
        centre,
        values.scale,
        first,
        span,
        spacing,
        values.noise_unit,
        values.response_unit,
        gap_after,
        unsort,
        present,
    )
