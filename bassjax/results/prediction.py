"""The posterior of the curve, or of a derivative, at given points."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from bassjax.batch.inputs import Times, encode_times
from bassjax.batch.ragged import Ragged, is_ragged
from bassjax.kernels.queries import AskDraws, AskEnvelope, AskMoments, AskQuantiles, AskState
from bassjax.kernels.reductions import AskScatter, AskSlopeChange
from bassjax.model.assembly import model_of
from bassjax.model.likelihoods.interface import Predictive
from bassjax.model.links import Link
from bassjax.options.settings import is_count
from bassjax.results.asking import ask, in_pieces
from bassjax.results.fits import Context, Fits, Group, PerPoint
from bassjax.results.scales import ScaleName, derivative, link_for, sizes_of, with_a_log
from bassjax.support.arrays import AnyArray, is_traced, key_bits, namespace, on_host

_FEWEST_DRAWS, _MOST_DRAWS = 512, 1 << 15  # for a simultaneous band


class Band(NamedTuple):
    """A lower and an upper limit at each point."""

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

    @property
    def shown(self) -> tuple[AnyArray, AnyArray]:
        return self.linked or (self.mean, self.sd)


def tail_of(level: float) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def _window_ends(part: GroupPrediction) -> AnyArray:
    """The prior's second derivative is white noise, with no variance at a point. So its sd and its
    draws are those of the curvature averaged over the local bandwidth."""
    assert part.t is not None
    assert part.bandwidth is not None
    return namespace(part).concatenate([part.t - part.bandwidth, part.t + part.bandwidth], axis=-1)


def _per_window(part: GroupPrediction, change: AnyArray) -> AnyArray:
    """From values at the windows' starts, which come first, to curvatures."""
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
    """Shaped (*batch, count, points)."""
    t, points = _window_ends(part) if deriv == 2 else part.t, part.mean.shape[-1]
    values, slopes, *_ = ask(context, part.group, t, AskDraws(count), bits)
    if deriv == 0:
        return link.inverse(values) if link else values
    slopes = link.slope(values) * slopes if link else slopes
    if deriv == 1:
        return slopes
    slopes = slopes - _predict_part(context, part.group, t, 1, link).shown[0][..., None, :]
    xp, change = namespace(slopes), slopes[..., points:] - slopes[..., :points]
    return xp.moveaxis(part.shown[0] + _per_window(part, xp.moveaxis(change, -2, 0)), 0, -2)


def _through(link: Link | None, part: GroupPrediction) -> GroupPrediction:
    if link is None:
        return part
    mean, sd = on_host((part.mean, part.sd))
    return part._replace(linked=(link.inverse(mean), link.spread(mean, sd)))


def _predict_part(
    context: Context, group: Group, t: AnyArray | None, deriv: int, link: Link | None
) -> GroupPrediction:
    points, bandwidth = ask(context, group, t, AskMoments(deriv))
    part = GroupPrediction(
        group, t, points.mean, points.sd, points.noise_sd, bandwidth if deriv == 2 else None
    )
    if deriv == 2:
        sd = ask(context, group, _window_ends(part), AskSlopeChange())
        part = part._replace(sd=_per_window(part, sd))
    if link is None or deriv == 0:
        return _through(link, part)
    noise_sd = ask(context, group, t, AskMoments(0)).points.noise_sd
    curvature = part.shown if deriv == 2 else None
    linked = derivative(link, ask(context, group, t, AskState()), curvature)
    return part._replace(noise_sd=noise_sd, linked=linked)


def _simultaneous_half_width(
    context: Context, part: GroupPrediction, deriv: int, tail: float
) -> AnyArray:
    count = min(max(1 << int(8 / tail).bit_length(), _FEWEST_DRAWS), _MOST_DRAWS)
    t, xp = _window_ends(part) if deriv == 2 else part.t, namespace(part)
    sd, widest = ask(context, part.group, t, AskScatter(deriv, count), tail=tail)
    factor = xp.maximum(widest, -NormalDist().inv_cdf(tail))[..., None]
    return factor * xp.maximum(_per_window(part, sd) if deriv == 2 else sd, part.sd)


def _within_levels(
    context: Context, part: GroupPrediction, lower: AnyArray, upper: AnyArray, sds: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Where a jump's place is in doubt, the band spans the two levels, and no more."""
    xp, dtype = namespace(part), part.group.fitted.mixture.level.dtype
    most = xp.nan_to_num(sds, posinf=0).max(axis=-1, keepdims=True, initial=0).astype(dtype)
    both = ask(context, part.group, part.t, AskEnvelope(0), most)
    return xp.clip(both[..., 0, :], lower, part.mean), xp.clip(both[..., 1, :], part.mean, upper)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `Result.predict` returns. Arrays are shaped (*curves, points), or are lists of one
    array per curve where the points are ragged."""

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
        """The posterior mean. With a link, it is taken on the link's scale."""
        return self._gather([part.shown[0] for part in self._parts])

    @property
    def sd(self) -> PerPoint:
        """The posterior standard deviation."""
        return self._gather([part.shown[1] for part in self._parts])

    @property
    def noise_sd(self) -> PerPoint:
        """The noise of a new observation whose weight is the geometric mean of the data's."""
        return self._gather([part.noise_sd for part in self._parts])

    def band(self, level: float = 0.95, simultaneous: bool = False) -> Band:
        """The lower and upper credible limits.

        A pointwise band holds the truth at each point with probability `level`. A simultaneous
        band holds it at all points at once; it is found from draws, with a fixed seed.
        """
        tail, context, link = tail_of(level), self._fits.context, self._link
        pointwise = -NormalDist().inv_cdf(tail)
        has_scenarios = model_of(context.spec).search.scenarios > 0

        def bounds(part: GroupPrediction) -> tuple[AnyArray, AnyArray]:
            if simultaneous:
                half = _simultaneous_half_width(context, part, self.deriv, tail)
            elif context.method != "laplace" and self.deriv < 2:
                levels = np.array([tail, 1 - tail], part.group.fitted.mixture.level.dtype)
                both = ask(context, part.group, part.t, AskQuantiles(self.deriv), levels)
                return both[..., 0, :], both[..., 1, :]
            else:
                half = pointwise * part.sd
            if link and self.deriv:
                mean, sd = part.shown
                return mean - half / part.sd * sd, mean + half / part.sd * sd
            lower = part.mean - half
            sds = half / part.sd if has_scenarios and not self.deriv else None
            half += part.mean  # in place on the host: fresh memory is much of a band's cost
            limits = (
                (lower, half) if sds is None else _within_levels(context, part, lower, half, sds)
            )
            return (link.inverse(limits[0]), link.inverse(limits[1])) if link else limits

        return self._band(bounds)

    def interval(self, level: float = 0.95) -> Band:
        """The lower and upper limits for a new observation: the band, widened by the noise."""
        tail = tail_of(level)
        if self.deriv:
            raise ValueError("A derivative is never observed, so it has no interval. Use band().")

        spec, link = self._fits.context.spec, self._link
        if spec.part != "whole" or link != link_for(spec):
            raise ValueError("Only the whole curve on y's scale is observed. Use band().")

        model = model_of(spec)

        def bounds(part: GroupPrediction) -> tuple[AnyArray, AnyArray]:
            group, size = part.group, sizes_of(part.group.rows, at_data=part.t is None)
            lower, upper = in_pieces(
                lambda new: model.likelihood.interval(new, model.tails, tail),
                Predictive(part.mean, part.sd, part.noise_sd, size, group.fitted.mixture.latent),
                group.batch,
                64 * part.sd.shape[-1],
            )
            return lower.astype(part.sd.dtype), upper.astype(part.sd.dtype)

        return self._band(bounds)

    def sample(self, key: int | jax.Array, count: int = 1000) -> PerPoint:
        """Joint draws, shaped (count, *curves, points), with the uncertainty in λ and the noise.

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

    def __repr__(self) -> str:
        return f"Prediction(deriv={self.deriv}), with mean, sd, band(), interval() and sample()"


def at_data(fits: Fits) -> Prediction:
    link = link_for(fits.context.spec)
    parts = tuple(
        _through(link, GroupPrediction(group, None, points.mean, points.sd, points.noise_sd))
        for group in fits.groups
        for points in [group.fitted.points]
    )
    return Prediction(parts, fits, True, 0, link)


def _new_times(fits: Fits, t_new: Times | None) -> tuple[list[AnyArray], Ragged | None, bool]:
    """Each group's new points, their layout, and whether answers are lists."""
    axis, ragged = fits.context.axis, fits.ragged
    if t_new is None:
        return [group.rows.t for group in fits.groups], ragged, True
    if is_ragged(t_new):
        if fits.shape != (len(t_new),):
            raise ValueError(f"t_new lists {len(t_new)} curves, but the fit has {fits.shape}.")
        rows = [encode_times(row, axis, "t_new") for row in t_new]
        members = ragged.members if ragged else (np.arange(len(rows)),)
        ragged = Ragged(members, np.array([len(row) for row in rows]))
        return ragged.pad(rows), ragged, True
    t = encode_times(t_new, axis, "t_new")
    t = t.reshape(1) if t.ndim == 0 else t
    try:
        t = namespace(t).broadcast_to(t, (*fits.shape, t.shape[-1]))
    except ValueError:
        raise ValueError(
            f"t_new has shape {t.shape}. Give points shared by all curves, shaped (k,), or "
            f"points for each curve, shaped {(*fits.shape, 'k')}."
        ) from None
    return [t[members] for members in ragged.members] if ragged else [t], ragged, False


def part_of(fits: Fits, part: str) -> Fits:
    """For questions about this part alone."""
    model_of(fits.context.spec).refuse_other_part(part)
    return replace(fits, context=replace(fits.context, spec=replace(fits.context.spec, part=part)))


def predict(fits: Fits, t_new: Times | None, deriv: int, scale: ScaleName = "y") -> Prediction:
    link = link_for(fits.context.spec, scale)
    if deriv not in (0, 1, 2):
        raise ValueError(f"deriv must be 0, 1 or 2, not {deriv!r}.")
    (times, ragged, listed), parts = _new_times(fits, t_new), []
    for group, t in zip(fits.groups, on_host(times), strict=True):
        if is_traced(t) or np.isinf(t).any():
            t = namespace(t).where(namespace(t).isfinite(t), t, np.nan)
        asked = with_a_log(group, fits.context.spec) if deriv and scale == "link" else group
        parts.append(_predict_part(fits.context, on_host(asked), t, int(deriv), link))
    return Prediction(tuple(parts), replace(fits, ragged=ragged), listed, int(deriv), link)
