"""The posterior of the curve, or of a derivative, at given points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np

from bassjax.batch.arrays import AnyArray, is_traced, key_bits, namespace, on_host, to_jax
from bassjax.batch.ragged import Ragged
from bassjax.inference.settings import is_count
from bassjax.model.errors import scale_quadrature
from bassjax.posterior.queries import Context, Group, Question, ask, in_pieces

INTERNAL_DRAWS = 512
INTERNAL_BITS = np.array([0x5EED, 0xBA55], np.uint32)  # bands are repeatable without a key
_BISECTIONS = 22
_UNDERSMOOTHING = (1.8, 1.2, 1.2)  # in log λ, by derivative: those widen three times as fast


class Part(NamedTuple):
    """A prediction for one group of curves."""

    group: Group
    t: AnyArray | None  # None is the data's own
    mean: AnyArray
    sd: AnyArray
    noise_sd: AnyArray
    bandwidth: AnyArray | None = None


def tail_of(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return (1 - float(level)) / 2


def gather(
    groups: Sequence[Group], ragged: Ragged | None, values: list[AnyArray], lengths: Any = None
) -> Any:
    """Each group's values, arranged and typed as the caller's curves were."""
    if ragged is None:
        whole = values[0]
    else:
        values = on_host(values)
        whole = ragged.to_array(values) if lengths is None else ragged.to_list(values, lengths)
    return to_jax(whole) if isinstance(groups[0].fitted.edf, jax.Array) else whole


def _draw(context: Context, part: Part, deriv: int, bits: AnyArray, count: int) -> AnyArray:
    """Shaped (*batch, count, points)."""
    question = Question("draws", count=count)
    if deriv < 2:
        return ask(context, part.group, part.t, question, bits)[deriv]
    # The prior's second derivative is white noise, with no variance at a point. So the draws
    # scatter about the mean as the curvature averaged over the local bandwidth does.
    xp, points = namespace(part, bits), part.mean.shape[-1]
    assert part.t is not None
    assert part.bandwidth is not None
    ends = xp.concatenate([part.t - part.bandwidth, part.t + part.bandwidth], axis=-1)
    slopes = ask(context, part.group, ends, question, bits)[1]
    slopes = slopes - ask(context, part.group, ends, Question("moments", 1))[0].mean[..., None, :]
    change = (slopes[..., points:] - slopes[..., :points]) / (2 * part.bandwidth[..., None, :])
    return part.mean[..., None, :] + change


def _from_deviations(
    context: Context,
    part: Part,
    deriv: int,
    count: int,
    reduce: Callable[[AnyArray, Part], AnyArray],
) -> AnyArray:
    def piece(part: Part) -> AnyArray:
        draws = _draw(context, part, deriv, INTERNAL_BITS, count)
        return reduce(draws - part.mean[:, None], part)

    return in_pieces(piece, part, part.group.batch, count * part.mean.shape[-1])


def _rougher(part: Part, deriv: int) -> Part:
    """A simultaneous band fails at the curve's worst place, which is where the inferred λ is too
    high for a feature that the data barely shows. So it is set by draws at one lower λ. Draws from
    the whole mixture would let its heavy tails in flat stretches widen the band everywhere."""
    fitted, axis = part.group.fitted, len(part.group.batch)
    mixture, xp = fitted.mixture, namespace(fitted)
    if mixture.level.shape[axis] == 1:  # λ was fixed
        return part

    def averaged(x: AnyArray) -> AnyArray:
        weight = mixture.probability.reshape(mixture.probability.shape + (1,) * (x.ndim - axis - 1))
        return xp.broadcast_to(
            xp.where(weight > 0, weight * x, 0).sum(axis, keepdims=True), x.shape
        )

    level, knots, variance = jax.tree.map(
        averaged, (mixture.level, mixture.field, mixture.variance)
    )
    mixture = mixture._replace(level=level + _UNDERSMOOTHING[deriv], field=knots, variance=variance)
    return part._replace(group=part.group._replace(fitted=fitted._replace(mixture=mixture)))


def predict_part(context: Context, group: Group, t: AnyArray, deriv: int) -> Part:
    points, bandwidth = ask(context, group, t, Question("moments", deriv))
    part = Part(
        group, t, points.mean, points.sd, points.noise_sd, bandwidth if deriv == 2 else None
    )
    if deriv < 2:
        return part

    def spread(deviations: AnyArray, part: Part) -> AnyArray:
        # In units of the slope's sd over the bandwidth, so that no square overflows.
        unit = part.sd / part.bandwidth
        return unit * ((deviations / unit[:, None]) ** 2).mean(axis=1) ** 0.5

    return part._replace(sd=_from_deviations(context, part, 2, INTERNAL_DRAWS, spread))


def _noisy_half_width(
    sd: AnyArray, noise_sd: AnyArray, df: AnyArray | None, tail: float
) -> AnyArray:
    xp = namespace(sd, noise_sd)
    total = xp.hypot(sd, noise_sd)
    if df is None:
        return -NormalDist().inv_cdf(tail) * total
    from jax.scipy.special import ndtr as traced_ndtr
    from scipy.special import ndtr

    scales, log_masses = scale_quadrature(df[..., :1], xp)
    share, cdf = (noise_sd / total) ** 2, traced_ndtr if is_traced(total) else ndtr
    low, high = (
        xp.zeros_like(total),
        total * 0 + 4 * (2 * tail) ** (-1 / df[..., :1]) - 2 * NormalDist().inv_cdf(tail),
    )
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        beyond = cdf(-middle[..., None] / xp.sqrt(1 + share[..., None] * (scales - 1)))
        short = (beyond * xp.exp(log_masses)).sum(axis=-1) > tail
        low, high = xp.where(short, middle, low), xp.where(short, high, middle)
    return total * (low + high) / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """What `Result.predict` returns. Arrays are shaped (*curves, points), or are lists of one
    array per curve where the points are ragged."""

    _parts: tuple[Part, ...]
    _context: Context = field(metadata={"static": True})
    _ragged: Ragged | None = field(metadata={"static": True})
    _listed: bool = field(metadata={"static": True})
    deriv: int = field(metadata={"static": True})

    def _gather(self, values: list[AnyArray]) -> Any:
        lengths = self._ragged.lengths if self._ragged and self._listed else None
        return gather([part.group for part in self._parts], self._ragged, values, lengths)

    def _pair(self, bounds: Callable[[Part], tuple[AnyArray, AnyArray]]) -> tuple[Any, Any]:
        pairs = [bounds(on_host(part)) for part in self._parts]
        return self._gather([pair[0] for pair in pairs]), self._gather([pair[1] for pair in pairs])

    @property
    def mean(self) -> Any:
        """The posterior mean."""
        return self._gather([part.mean for part in self._parts])

    @property
    def sd(self) -> Any:
        """The posterior standard deviation."""
        return self._gather([part.sd for part in self._parts])

    @property
    def noise_sd(self) -> Any:
        """The noise of a new observation whose weight is the geometric mean of the data's."""
        return self._gather([part.noise_sd for part in self._parts])

    def band(self, level: float = 0.95, simultaneous: bool = False) -> tuple[Any, Any]:
        """The lower and upper credible limits.

        A pointwise band holds the truth at each point with probability `level`. A simultaneous
        band holds it at all points at once; it is found from draws, with a fixed seed.
        """
        tail, context = tail_of(level), self._context
        pointwise = -NormalDist().inv_cdf(tail)

        def half_width(deviations: AnyArray, part: Part) -> AnyArray:
            xp, z = namespace(deviations), deviations / part.sd[:, None]
            spread = xp.sqrt((z**2).mean(axis=1))
            widest = xp.nan_to_num(xp.abs(z) / spread[:, None]).max(axis=2, initial=0)
            factor = xp.maximum(xp.quantile(widest, level, axis=1), pointwise)
            return (factor[:, None] * xp.maximum(spread, 1) * part.sd).astype(part.sd.dtype)

        def bounds(part: Part) -> tuple[AnyArray, AnyArray]:
            if simultaneous:
                count = max(INTERNAL_DRAWS, min(1 << int(8 / tail).bit_length(), 1 << 15))
                half = _from_deviations(
                    context, _rougher(part, self.deriv), self.deriv, count, half_width
                )
            elif context.method != "laplace" and self.deriv < 2:
                levels = np.array([tail, 1 - tail], part.group.fitted.mixture.level.dtype)
                both = ask(context, part.group, part.t, Question("quantiles", self.deriv), levels)
                return both[..., 0, :], both[..., 1, :]
            else:
                half = pointwise * part.sd
            lower = part.mean - half
            half += part.mean  # in place on the host: fresh memory is much of a band's cost
            return lower, half

        return self._pair(bounds)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper limits for a new observation: the band, widened by the noise."""
        tail = tail_of(level)
        if self.deriv:
            raise ValueError("A derivative is never observed, so it has no interval. Use band().")

        def bounds(part: Part) -> tuple[AnyArray, AnyArray]:
            half = in_pieces(
                lambda sds: _noisy_half_width(sds[0], sds[1], sds[2], tail),
                (part.sd, part.noise_sd, part.group.fitted.mixture.df),
                part.group.batch,
                64 * part.sd.shape[-1],
            ).astype(part.sd.dtype)
            return part.mean - half, part.mean + half

        return self._pair(bounds)

    def sample(self, key: Any, count: int = 1000) -> Any:
        """Joint draws, shaped (count, *curves, points), with the uncertainty in λ and the noise.

        `key` is a JAX key or an integer. With the same key and points, the draws for `deriv=1`
        are the slopes of those for `deriv=0`.
        """
        if not is_count(count):
            raise ValueError(f"count must be a positive whole number, not {count!r}.")
        bits = key_bits(key)
        parts = on_host(self._parts)
        draws = self._gather([_draw(self._context, p, self.deriv, bits, int(count)) for p in parts])
        if isinstance(draws, list):
            return draws
        return draws.transpose(-2, *range(draws.ndim - 2), -1)

    def __repr__(self) -> str:
        return f"Prediction(deriv={self.deriv}), with mean, sd, band(), interval() and sample()"
