"""Answers on y's scale, from those on a link's. On the host or under a trace.

The curve is the link's inverse of the spline's mean, which is its posterior median. Its mean would
be ruled by the far tail wherever the spline is uncertain.
"""

from collections.abc import Mapping
from typing import Literal, get_args

import jax.scipy.special
import numpy as np

from bassjax.batch.standardise import Rows, is_observation
from bassjax.linalg.steps import State
from bassjax.model.links import LINKS, Link
from bassjax.model.observations import kind_of
from bassjax.model.observations.counts import Counts
from bassjax.model.spec import Spec
from bassjax.results.fits import Group
from bassjax.support.arrays import AnyArray, is_traced, namespace, on_host

ScaleName = Literal["y", "link"]
_BISECTIONS = 32


def link_for(spec: Spec, scale: ScaleName = "y") -> Link | None:
    """What answers on this scale go through. A season is a factor, on the odds for a logit."""
    if scale not in get_args(ScaleName):
        raise ValueError(f"scale must be 'y' or 'link', not {scale!r}.")
    if scale == "link" or spec.link == "identity":
        return None
    return LINKS["log" if spec.part == "season" else spec.link]


def on_y_scale(group: Group, spec: Spec) -> Group:
    """With its mean and sd through the link, and counts per unit of exposure or per trial."""
    if (link := link_for(spec)) is None:
        return group
    rows, fitted, number = on_host(group)
    points = fitted.points
    points = points._replace(mean=link.inverse(points.mean), sd=link.spread(points.mean, points.sd))
    if spec.counts and rows.weights is not None:
        rows = rows._replace(
            y=rows.y / namespace(rows).where(rows.weights > 0, rows.weights, np.nan)
        )
    return Group(rows, fitted._replace(points=points), number)


def derivative(
    link: Link, state: State, curvature: tuple[AnyArray, AnyArray] | None
) -> tuple[AnyArray, AnyArray]:
    """The slope and its sd, to first order; or given the spline's, the second derivative's."""
    xp, (w, s, ww, ws, ss) = namespace(state), state
    sd, (second, third) = xp.sqrt(ww) + np.finfo(w.dtype).tiny, link.bend(w)
    mean: AnyArray
    variance: AnyArray
    if curvature is None:
        mean, variance = s, ss + second * s * (2 * ws + second * s * ww)
    else:
        mean = second * s**2 + curvature[0]
        variance = curvature[1] ** 2 + (2 * second * s) ** 2 * ss
        variance = variance + (second * curvature[0] + third * s**2) ** 2 * ww
    with np.errstate(over="ignore"):
        return link.slope(w) * mean, link.spread(w, sd) / sd * xp.sqrt(xp.maximum(variance, 0))


def sizes_of(rows: Rows, spec: Spec, own: bool) -> AnyArray:
    """The exposure or trials of a new count: the geometric mean, or each point's `own`."""
    if rows.weights is None:
        return np.ones((*rows.y.shape[:-1], 1))
    xp, seen = namespace(rows), is_observation(rows)
    logs = xp.log(xp.where(seen, rows.weights, 1)).sum(axis=-1, keepdims=True)
    size = xp.exp(logs / xp.maximum(seen.sum(axis=-1, keepdims=True), 1))
    size = (
        xp.where((rows.weights > 0) & (rows.weights < np.inf), rows.weights, size) if own else size
    )
    return size.round() if spec.link == "logit" else size


def count_limits(
    spec: Spec,
    latent: Mapping[str, AnyArray],
    size: AnyArray,
    curve: tuple[AnyArray, AnyArray, AnyArray],
    tail: float,
) -> tuple[AnyArray, AnyArray]:
    """For a new count, over its size, given the curve's lower limit, value and upper limit. On
    each side, the count's own quantile and the band add in squares."""
    kind, (lower, mean, upper), xp = kind_of(spec), curve, namespace(latent, size, curve)
    assert issubclass(kind, Counts)
    if is_traced(latent, size, curve):
        special = jax.scipy.special
    else:
        from scipy import special  # type: ignore[no-redef]  # half a second to import

    def quantile(share: float) -> AnyArray:
        low, high = xp.zeros_like(mean * size), xp.log(2 + size * mean / min(share, 1 - share))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = kind.at_most(special, latent, xp.floor(xp.expm1(middle)), size, mean) < share
            low, high = xp.where(short, middle, low), xp.where(short, high, middle)
        return xp.floor(xp.expm1(high))

    below = xp.hypot(size * (mean - lower), size * mean - quantile(tail))
    above = xp.hypot(size * (upper - mean), quantile(1 - tail) - size * mean)
    most = size if spec.link == "logit" else np.inf
    limits = size * mean - below, size * mean + above
    return tuple((xp.abs(xp.clip(x.round(), 0, most)) / size).astype(mean.dtype) for x in limits)  # type: ignore[return-value]
