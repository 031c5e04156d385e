"""The posterior of the curve, or of a derivative, at given points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from bassjax.backend.kernel import Answer
from bassjax.data.inputs import Times
from bassjax.model.assembly import model_of
from bassjax.model.likelihoods.interface import Link, Predictive
from bassjax.model.spec import Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.settings import is_count, tail_of
from bassjax.output.tables import DataFrame, Library, points_frame, points_table
from bassjax.posterior.bands import AskEnvelope, AskProjectedBand, AskQuantiles
from bassjax.posterior.draws import AskDraws
from bassjax.posterior.moments import AskMoments, AskState
from bassjax.posterior.new_observation import AskNewObservation
from bassjax.posterior.query import Query
from bassjax.posterior.simultaneous import AskScatter, AskSlopeChange
from bassjax.results.asking import ask, in_pieces, new_points
from bassjax.results.fits import Context, Fits, Group, PerPoint
from bassjax.results.scales import (
    ScaleName,
    allowed_slope,
    derivative,
    link_for,
    sizes_of,
    with_a_log,
)
from bassjax.support.arrays import AnyArray, is_traced, key_bits, namespace, on_host
from bassjax.support.deferred import register_fetching_dataclass

_FEWEST_DRAWS, _MOST_DRAWS = 512, 1 << 15  # for a simultaneous band


class Band(NamedTuple):
    """A `lower` and an `upper` limit at each point. It unpacks as a pair."""

    lower: PerPoint
    upper: PerPoint


class GroupPrediction(NamedTuple):
    """A prediction for one group of curves. Its mean and sd are the spline's."""

    group: Group
    t: AnyArray | None  # None is the data's own
    mean: AnyArray
    sd: AnyArray
    noise_sd: AnyArray
    bandwidth: AnyArray | None = None
    linked: tuple[AnyArray, AnyArray] | None = None  # the two through a link, if one is asked for
    covariates: tuple[AnyArray, ...] = ()  # at t

    @property
    def shown(self) -> tuple[AnyArray, AnyArray]:
        return self.linked or (self.mean, self.sd)

    def ask(
        self,
        context: Context,
        query: Query[Answer],
        argument: AnyArray | None = None,
        tail: float = 0.025,
    ) -> Answer:
        return ask(context, self.group, self.t, query, argument, tail, self.covariates)


def _window_ends(part: GroupPrediction) -> GroupPrediction:
    """The prior's second derivative is white noise, with no variance at a point. So its sd and its
    draws are those of the curvature averaged over the local bandwidth."""
    assert part.t is not None
    assert part.bandwidth is not None
    xp = namespace(part)
    return part._replace(
        t=xp.concatenate([part.t - part.bandwidth, part.t + part.bandwidth], axis=-1),
        covariates=tuple(xp.concatenate([x, x], axis=-1) for x in part.covariates),
    )


def _per_window(part: GroupPrediction, change: AnyArray) -> AnyArray:
    """Convert values at the windows' starts, which come first, to curvatures."""
    assert part.bandwidth is not None
    return (change[..., : part.mean.shape[-1]] / (2 * part.bandwidth)).astype(part.mean.dtype)


def _draw(
    context: Context,
    part: GroupPrediction,
    deriv: int,
    link: Link | None,
    bits: AnyArray,
    count: int,
) -> AnyArray:
    """Draws of the curve or a derivative, shaped (*batch, count, points)."""
    at, points = _window_ends(part) if deriv == 2 else part, part.mean.shape[-1]
    values, slopes, *_ = at.ask(context, AskDraws(count), bits)
    if context.spec.covariates and deriv < 2:  # NaN where one is missing
        values += 0 * part.mean[..., None, :]
    if deriv == 0:
        return link.inverse(values) if link else values
    slopes = link.slope(values) * slopes if link else slopes
    if deriv == 1:
        return slopes
    mean = _predict_part(context, at.group, at.t, at.covariates, 1, link).shown[0]
    slopes = slopes - mean[..., None, :]
    xp, change = namespace(slopes), slopes[..., points:] - slopes[..., :points]
    return xp.moveaxis(part.shown[0] + _per_window(part, xp.moveaxis(change, -2, 0)), 0, -2)


def _through(link: Link | None, part: GroupPrediction) -> GroupPrediction:
    if link is None:
        return part
    mean, sd = on_host((part.mean, part.sd))
    return part._replace(linked=(link.inverse(mean), link.spread(mean, sd)))


def _where_known(
    spec: Spec, part: GroupPrediction, covariates: tuple[AnyArray, ...]
) -> GroupPrediction:
    """Put NaN wherever the answer depends on a covariate that is missing."""
    if not (spec.with_covariates and covariates):
        return part
    xp = namespace(part, covariates)
    known = xp.isfinite(xp.stack(covariates)).all(axis=0)
    mean, sd, linked = jax.tree.map(
        lambda x: xp.where(known, x, np.nan), on_host((part.mean, part.sd, part.linked))
    )
    return part._replace(mean=mean, sd=sd, linked=linked)


def _predict_part(
    context: Context,
    group: Group,
    t: AnyArray | None,
    covariates: tuple[AnyArray, ...],
    deriv: int,
    link: Link | None,
) -> GroupPrediction:
    points, bandwidth = ask(context, group, t, AskMoments(deriv), covariates=covariates)
    part = GroupPrediction(
        group,
        t,
        points.mean,
        points.sd,
        points.noise_sd,
        bandwidth if deriv == 2 else None,
        covariates=covariates,
    )
    if deriv == 2:
        sd = _window_ends(part).ask(context, AskSlopeChange())
        part = part._replace(sd=_per_window(part, sd))
    if link is None or deriv == 0:
        return _through(link, part)
    noise_sd = part.ask(context, AskMoments(0)).points.noise_sd
    curvature = part.shown if deriv == 2 else None
    linked = derivative(link, part.ask(context, AskState()), curvature)
    return part._replace(noise_sd=noise_sd, linked=linked)


def _simultaneous_half_width(
    context: Context, part: GroupPrediction, deriv: int, tail: float
) -> AnyArray:
    count = min(max(1 << int(8 / tail).bit_length(), _FEWEST_DRAWS), _MOST_DRAWS)
    at, xp = _window_ends(part) if deriv == 2 else part, namespace(part)
    sd, widest = at.ask(context, AskScatter(deriv, count), tail=tail)
    factor = xp.maximum(widest, -NormalDist().inv_cdf(tail))[..., None]
    return factor * xp.maximum(_per_window(part, sd) if deriv == 2 else sd, part.sd)


def _value_limits(
    context: Context, part: GroupPrediction, half: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Where a jump's place is in doubt, the band spans the two levels, and no more. With a shape,
    its limits have that shape."""
    model, xp, lower = model_of(context.spec), namespace(part), part.mean - half
    if not (model.constrained or model.search.scenarios):
        half += part.mean  # in place on the host: fresh memory is much of a band's cost
        return lower, half
    most = xp.nan_to_num(half / part.sd, posinf=0).max(axis=-1, keepdims=True, initial=0)
    query = AskProjectedBand(0) if model.constrained else AskEnvelope(0)
    both = part.ask(context, query, most.astype(part.group.fitted.mixture.level.dtype))
    low, high = xp.minimum(both[..., 0, :], part.mean), xp.maximum(both[..., 1, :], part.mean)
    if model.constrained:
        return low, high
    return xp.maximum(low, lower), xp.minimum(high, part.mean + half)


@register_fetching_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """A curve or its derivative at chosen points, as `Result.predict` returns it.

    Arrays are shaped `(*curves, points)`. If the curves have different numbers of points, they are
    lists of arrays.

    Attributes:
        deriv: 0 for the curve, 1 for its slope and 2 for its second derivative. The last has an
            exact mean, but its sd and its draws are those of the curvature averaged over the
            local bandwidth.
    """

    _parts: tuple[GroupPrediction, ...]
    _fits: Fits  # its `ragged` is the layout of these points
    _listed: bool = field(metadata={"static": True})  # whether each curve has its own count
    deriv: int = field(metadata={"static": True})
    _link: Link | None = field(metadata={"static": True})

    def _gather(self, values: list[AnyArray]) -> PerPoint:
        return self._fits.per_point(values) if self._listed else self._fits.per_curve(values)

    def _band(self, bounds: Callable[[GroupPrediction], tuple[AnyArray, AnyArray]]) -> Band:
        pairs = [bounds(on_host(part)) for part in self._parts]
        return Band(*(self._gather(list(side)) for side in zip(*pairs, strict=True)))

    @property
    def mean(self) -> PerPoint:
        """The estimate: the posterior mean, or with a link the median."""
        return self._gather([part.shown[0] for part in self._parts])

    @property
    def sd(self) -> PerPoint:
        """The posterior standard deviation."""
        return self._gather([part.shown[1] for part in self._parts])

    @property
    def noise_sd(self) -> PerPoint:
        """The noise's sd for a new observation of typical weight (the data's geometric mean)."""
        return self._gather([part.noise_sd for part in self._parts])

    def band(self, level: float = 0.95, simultaneous: bool = False) -> Band:
        """The `lower` and `upper` limits for the true curve (a credible band).

        By default it holds the truth at each point with probability `level`. A `simultaneous` band
        holds it at all the points at once, so use that to ask where a curve differs from a value.
        It comes from draws, with a fixed seed.
        """
        tail, context, link = tail_of(level), self._fits.context, self._link
        pointwise = -NormalDist().inv_cdf(tail)

        def bounds(part: GroupPrediction) -> tuple[AnyArray, AnyArray]:
            if simultaneous:
                half = _simultaneous_half_width(context, part, self.deriv, tail)
            elif context.method != "laplace" and self.deriv < 2:
                levels = np.array([tail, 1 - tail], part.group.fitted.mixture.level.dtype)
                both = part.ask(context, AskQuantiles(self.deriv), levels)
                return both[..., 0, :], both[..., 1, :]
            else:
                half = pointwise * part.sd
            if not self.deriv:
                lower, upper = _value_limits(context, part, half)
                return (link.inverse(lower), link.inverse(upper)) if link else (lower, upper)
            mean, sd = part.shown
            half = half / part.sd * sd if link else half
            lower, upper = mean - half, mean + half
            if self.deriv == 1:
                return allowed_slope(context.spec, lower), allowed_slope(context.spec, upper)
            return lower, upper

        return self._band(bounds)

    def interval(self, level: float = 0.95) -> Band:
        """The lower and upper limits for a new observation: the band, widened by the noise.

        At a time that was not observed, they allow for what its neighbours say of correlated noise.
        """
        tail = tail_of(level)
        if self.deriv:
            raise ValueError("A derivative is never observed, so it has no interval. Use band().")

        spec, link = self._fits.context.spec, self._link
        if spec.part != "whole" or link != link_for(spec):
            raise ValueError("Only the whole curve on y's scale is observed. Use band().")

        model = model_of(spec)

        def bounds(part: GroupPrediction) -> tuple[AnyArray, AnyArray]:
            group, size = part.group, sizes_of(part.group.rows, at_data=part.t is None)
            moments = part.mean, part.sd, part.noise_sd
            if model.pattern.extends_sweeps:
                given = part.ask(self._fits.context, AskNewObservation())
                xp = namespace(given, moments)
                unused = xp.isnan(given[0] + part.mean)
                moments = tuple(map(partial(xp.where, unused), moments, given))
            lower, upper = in_pieces(
                lambda new: model.likelihood.interval(new, model.tails, tail),
                Predictive(*moments, size, group.fitted.mixture.latent),
                group.batch,
                64 * part.sd.shape[-1],
            )
            return lower.astype(part.sd.dtype), upper.astype(part.sd.dtype)

        return self._band(bounds)

    def sample(self, key: int | jax.Array, count: int = 1000) -> PerPoint:
        """Plausible curves (joint posterior draws), shaped `(count, *curves, points)`.

        `key` is a JAX key or an integer. With the same key and points, the draws for `deriv=1`
        are the slopes of those for `deriv=0`.
        """
        if not is_count(count):
            raise ValueError(f"count must be a positive whole number, not {count!r}.")
        bits, parts, context = key_bits(key), on_host(self._parts), self._fits.context
        draws = self._gather(
            [_draw(context, p, self.deriv, self._link, bits, int(count)) for p in parts]
        )
        if isinstance(draws, list):
            return draws
        return draws.transpose(-2, *range(draws.ndim - 2), -1)

    def to_frame(
        self, level: float = 0.95, simultaneous: bool = False, *, library: Library = "polars"
    ) -> DataFrame:
        """A tidy dataframe, with the columns of `Result.to_frame` except `y` and `weight`."""
        if is_traced(self._parts):
            raise TypeError("A dataframe cannot be made under jit, vmap or grad. Return the fit.")
        host = replace(self, _parts=on_host(self._parts), _fits=on_host(self._fits))
        t = host._gather([x.group.rows.t if x.t is None else x.t for x in host._parts])
        names = ("mean", "sd", "lower", "upper", "status")
        table = points_table(host._fits, self, names, level, simultaneous)
        return points_frame(host._fits, t, table, library)

    def __repr__(self) -> str:
        what = ("curve", "slope", "second derivative")[self.deriv]
        return f"Prediction of the {what}, with mean, sd, band(), sample() and to_frame()"


def at_data(fits: Fits) -> Prediction:
    link, parts = link_for(fits.context.spec), []
    for group in fits.groups:
        points = group.fitted.points
        part = _through(link, GroupPrediction(group, None, points.mean, points.sd, points.noise_sd))
        parts.append(_where_known(fits.context.spec, part, group.rows.covariates))
    return Prediction(tuple(parts), fits, True, 0, link)


def part_of(fits: Fits, part: str) -> Fits:
    """The same fits, for questions about this part alone."""
    model_of(fits.context.spec).refuse_other_part(part)
    return replace(fits, context=replace(fits.context, spec=replace(fits.context.spec, part=part)))


def refuse_without_covariates(spec: Spec, deriv: int, scale: ScaleName) -> None:
    """New points need covariates, except for a slope that goes through no link."""
    if spec.with_covariates and (not deriv or link_for(spec, scale)):
        raise OptionError(
            f"At new points the curve needs the values of {', '.join(map(repr, spec.covariates))}. "
            "In Python, give them to predict as covariates. Or ask for {}, which is without them.",
            Use("part", "trend"),
        )


def predict(
    fits: Fits,
    t_new: Times | None,
    deriv: int,
    scale: ScaleName = "y",
    covariates: Mapping[str, object] | None = None,
) -> Prediction:
    """At new points with no `covariates`, those of the data are interpolated."""
    spec = fits.context.spec
    link = link_for(spec, scale)
    if deriv not in (0, 1, 2):
        raise ValueError(f"deriv must be 0, 1 or 2, not {deriv!r}.")
    new, parts = new_points(fits, t_new, covariates), []
    for group, t, values in zip(fits.groups, *on_host((new.t, new.covariates)), strict=True):
        if is_traced(t) or np.isinf(t).any():
            t = namespace(t).where(namespace(t).isfinite(t), t, np.nan)
        asked = on_host(with_a_log(group, spec) if deriv and scale == "link" else group)
        part = _predict_part(fits.context, asked, t, values, int(deriv), link)
        parts.append(_where_known(spec, part, values) if link or not deriv else part)
    return Prediction(tuple(parts), replace(fits, ragged=new.ragged), new.listed, int(deriv), link)
