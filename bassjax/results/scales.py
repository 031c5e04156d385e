"""Answers on y's scale, from those on a link's. On the host or under a trace.

The curve is the link's inverse of the spline's mean, which is its posterior median. Its mean would
be ruled by the far tail wherever the spline is uncertain.
"""

from typing import Literal, get_args

import numpy as np

from bassjax.data.standardise import Rows, is_observation
from bassjax.linalg.steps import State
from bassjax.model.assembly import model_of
from bassjax.model.likelihoods.interface import Link
from bassjax.model.spec import Spec
from bassjax.results.fits import Group
from bassjax.support.arrays import AnyArray, is_traced, namespace, on_host

ScaleName = Literal["y", "link"]


def link_for(spec: Spec, scale: ScaleName = "y") -> Link | None:
    """What answers on this scale go through."""
    if scale not in get_args(ScaleName):
        raise ValueError(f"scale must be 'y' or 'link', not {scale!r}.")
    return None if scale == "link" else model_of(spec).link


def on_y_scale(group: Group, spec: Spec) -> Group:
    """The group with its mean and sd through the link, and counts per exposure or per trial."""
    if (link := link_for(spec)) is None:
        return group
    rows, fitted, number = on_host(group)
    points = fitted.points
    points = points._replace(mean=link.inverse(points.mean), sd=link.spread(points.mean, points.sd))
    if model_of(spec).likelihood.per_unit_size and rows.weights is not None:
        rows = rows._replace(
            y=rows.y / namespace(rows).where(rows.weights > 0, rows.weights, np.nan)
        )
    return Group(rows, fitted._replace(points=points), number)


def never_positive(group: Group, spec: Spec) -> AnyArray | bool:
    if (model := model_of(spec)).likelihood.link is None:
        return False
    rows, points = on_host((group.rows, group.fitted.points))
    with np.errstate(all="ignore"):
        y = namespace(rows).where(is_observation(rows), rows.y, np.nan)
        return model.likelihood.vanished(y, points.mean, points.noise_sd)


def with_a_log(group: Group, spec: Spec) -> Group:
    """Curves that are never positive have no growth rate, and get NaN."""
    lost = never_positive(group, spec)
    if not is_traced(lost) and not np.any(lost):
        return group
    xp = namespace(lost, group.rows)
    return group._replace(
        rows=group.rows._replace(y=xp.where(xp.expand_dims(lost, -1), np.nan, group.rows.y))
    )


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


def allowed_slope(spec: Spec, slope: AnyArray) -> AnyArray:
    """0 in place of one that goes against the curve's shape."""
    return namespace(slope).where(spec.direction * slope < 0, 0, slope) if spec.shape else slope


def sizes_of(rows: Rows, at_data: bool) -> AnyArray:
    """The exposure or trials of a new count: the geometric mean, or `at_data` each point's."""
    if rows.weights is None:
        return np.ones((*rows.y.shape[:-1], 1))
    xp, seen = namespace(rows), is_observation(rows)
    logs = xp.log(xp.where(seen, rows.weights, 1)).sum(axis=-1, keepdims=True)
    size = xp.exp(logs / xp.maximum(seen.sum(axis=-1, keepdims=True), 1))
    usable = (rows.weights > 0) & (rows.weights < np.inf)
    return xp.where(usable, rows.weights, size) if at_data else size
