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
from bassjax.kernels.questions import AskDraws, AskMoments, AskQuantiles
from bassjax.kernels.reductions import AskScatter, AskSlopeChange
from bassjax.model.observations import kind_of
from bassjax.options.settings import is_count
from bassjax.results.asking import ask, in_pieces
from bassjax.results.fits import Context, Fits, Group, PerPoint
from bassjax.support.arrays import AnyArray, is_traced, key_bits, namespace, on_host

_FEWEST_DRAWS, _MOST_DRAWS = 512, 1 << 15  # for a simultaneous band


class Band(NamedTuple):
    """A lower and an upper limit at each point."""

    lower: PerPoint
    upper: PerPoint


class Part(NamedTuple):
    """A prediction for one group of curves."""

    group: Group
    t: AnyArray | None  # None is the data's own
    mean: AnyArray
    sd: AnyArray
    noise_sd: AnyArray
    bandwidth: AnyArray | None = None


def tail_of(level: float) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def _window_ends(part: Part) -> AnyArray:
    """The prior's second derivative is white noise, with no variance at a point. So its sd and its
    draws are those of the curvature averaged over the local bandwidth."""
    assert part.t is not None
    assert part.bandwidth is not None
    return namespace(part).concatenate([part.t - part.bandwidth, part.t + part.bandwidth], axis=-1)


def _per_window(part: Part, change: AnyArray) -> AnyArray:
    """From values at the windows' starts, which come first, to curvatures."""
    assert part.bandwidth is not None
    return (change[..., : part.mean.shape[-1]] / (2 * part.bandwidth)).astype(part.mean.dtype)


def _draw(context: Context, part: Part, deriv: int, bits: AnyArray, count: int) -> AnyArray:
    """Shaped (*batch, count, points)."""
    if deriv < 2:
        return ask(context, part.group, part.t, AskDraws(count), bits)[deriv]
    ends, points = _window_ends(part), part.mean.shape[-1]
    slopes = ask(context, part.group, ends, AskDraws(count), bits).slope
    slopes = slopes - ask(context, part.group, ends, AskMoments(1)).points.mean[..., None, :]
    xp, change = namespace(slopes), slopes[..., points:] - slopes[..., :points]
    return xp.moveaxis(part.mean + _per_window(part, xp.moveaxis(change, -2, 0)), 0, -2)


def _predict_part(context: Context, group: Group, t: AnyArray, deriv: int) -> Part:
    points, bandwidth = ask(context, group, t, AskMoments(deriv))
    if deriv < 2:
        return Part(group, t, points.mean, points.sd, points.noise_sd)
    part = Part(group, t, points.mean, points.sd, points.noise_sd, bandwidth)
    sd = ask(context, group, _window_ends(part), AskSlopeChange())
    return part._replace(sd=_per_window(part, sd))


def _simultaneous_half_width(context: Context, part: Part, deriv: int, tail: float) -> AnyArray:
    count = min(max(1 << int(8 / tail).bit_length(), _FEWEST_DRAWS), _MOST_DRAWS)
    t, xp = _window_ends(part) if deriv == 2 else part.t, namespace(part)
    sd, widest = ask(context, part.group, t, AskScatter(deriv, count), tail=tail)
    factor = xp.maximum(widest, -NormalDist().inv_cdf(tail))[..., None]
    return factor * xp.maximum(_per_window(part, sd) if deriv == 2 else sd, part.sd)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `Result.predict` returns. Arrays are shaped (*curves, points), or are lists of one
    array per curve where the points are ragged."""

    _parts: tuple[Part, ...]
    _fits: Fits  # its `ragged` is the layout of these points
    _listed: bool = field(metadata={"static": True})  # whether each curve has its own count
    deriv: int = field(metadata={"static": True})

    def _gather(self, values: list[AnyArray]) -> PerPoint:
        return self._fits.per_point(values) if self._listed else self._fits.per_curve(values)

    def _band(self, bounds: Callable[[Part], tuple[AnyArray, AnyArray]]) -> Band:
        pairs = [bounds(on_host(part)) for part in self._parts]
        return Band(*(self._gather(list(side)) for side in zip(*pairs, strict=True)))

    @property
    def mean(self) -> PerPoint:
        """The posterior mean."""
        return self._gather([part.mean for part in self._parts])

    @property
    def sd(self) -> PerPoint:
        """The posterior standard deviation."""
        return self._gather([part.sd for part in self._parts])

    @property
    def noise_sd(self) -> PerPoint:
        """The noise of a new observation whose weight is the geometric mean of the data's."""
        return self._gather([part.noise_sd for part in self._parts])

    def band(self, level: float = 0.95, simultaneous: bool = False) -> Band:
        """The lower and upper credible limits.

        A pointwise band holds the truth at each point with probability `level`. A simultaneous
        band holds it at all points at once; it is found from draws, with a fixed seed.
        """
        tail, context = tail_of(level), self._fits.context
        pointwise = -NormalDist().inv_cdf(tail)

        def bounds(part: Part) -> tuple[AnyArray, AnyArray]:
            if simultaneous:
                half = _simultaneous_half_width(context, part, self.deriv, tail)
            elif context.method != "laplace" and self.deriv < 2:
                levels = np.array([tail, 1 - tail], part.group.fitted.mixture.level.dtype)
                both = ask(context, part.group, part.t, AskQuantiles(self.deriv), levels)
                return both[..., 0, :], both[..., 1, :]
            else:
                half = pointwise * part.sd
            lower = part.mean - half
            half += part.mean  # in place on the host: fresh memory is much of a band's cost
            return lower, half

        return self._band(bounds)

    def interval(self, level: float = 0.95) -> Band:
        """The lower and upper limits for a new observation: the band, widened by the noise."""
        tail = tail_of(level)
        if self.deriv:
            raise ValueError("A derivative is never observed, so it has no interval. Use band().")

        kind = kind_of(self._fits.context.spec)

        def bounds(part: Part) -> tuple[AnyArray, AnyArray]:
            half = in_pieces(
                lambda piece: kind.half_interval(*piece, tail),
                (part.group.fitted.mixture.latent, part.sd, part.noise_sd),
                part.group.batch,
                64 * part.sd.shape[-1],
            ).astype(part.sd.dtype)
            return part.mean - half, part.mean + half

        return self._band(bounds)

    def sample(self, key: int | jax.Array, count: int = 1000) -> PerPoint:
        """Joint draws, shaped (count, *curves, points), with the uncertainty in λ and the noise.

        `key` is a JAX key or an integer. With the same key and points, the draws for `deriv=1`
        are the slopes of those for `deriv=0`.
        """
        if not is_count(count):
            raise ValueError(f"count must be a positive whole number, not {count!r}.")
        bits, parts, context = key_bits(key), on_host(self._parts), self._fits.context
        draws = self._gather([_draw(context, p, self.deriv, bits, int(count)) for p in parts])
        if isinstance(draws, list):
            return draws
        return draws.transpose(-2, *range(draws.ndim - 2), -1)

    def __repr__(self) -> str:
        return f"Prediction(deriv={self.deriv}), with mean, sd, band(), interval() and sample()"


def at_data(fits: Fits) -> Prediction:
    parts = tuple(
        Part(group, None, points.mean, points.sd, points.noise_sd)
        for group in fits.groups
        for points in [group.fitted.points]
    )
    return Prediction(parts, fits, True, 0)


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


def predict(fits: Fits, t_new: Times | None, deriv: int) -> Prediction:
    if deriv not in (0, 1, 2):
        raise ValueError(f"deriv must be 0, 1 or 2, not {deriv!r}.")
    (times, ragged, listed), parts = _new_times(fits, t_new), []
    for group, t in zip(fits.groups, on_host(times), strict=True):
        if is_traced(t) or np.isinf(t).any():
            t = namespace(t).where(namespace(t).isfinite(t), t, np.nan)
        parts.append(_predict_part(fits.context, on_host(group), t, int(deriv)))
    return Prediction(tuple(parts), replace(fits, ragged=ragged), listed, int(deriv))
