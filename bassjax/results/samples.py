"""Fitted curves in the form that the diagnostic tests take."""

from dataclasses import replace

import numpy as np

from bassjax.batch.standardise import is_observation
from bassjax.kernels.queries import AskMoments
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.results.asking import ask
from bassjax.results.diagnostic_tests import Sample, Table
from bassjax.results.fits import Context, Group
from bassjax.results.scales import on_y_scale
from bassjax.support.arrays import extremes, namespace


def _sample(group: Group, mean: Table, unit: Table | float = 1, step: Table | float = 0) -> Sample:
    """With the residuals put about another mean, and times `unit`."""
    xp = namespace(group)
    rows, points, seen = group.rows, group.fitted.points, is_observation(group.rows)
    t, y, noise_sd = (xp.asarray(x, float) for x in (rows.t, rows.y, points.noise_sd))
    t, residual = xp.where(seen, t, np.nan), xp.where(seen, y - points.mean, np.nan) * unit
    y = xp.where(seen, y, np.nan) if mean is points.mean else mean + residual
    # In units of the data, so that no square overflows.
    span, height = (high - low for low, high in map(extremes, (t, y)))
    height = xp.where(height > 0, height, np.nan)[:, None]
    table = Sample(
        t / span[:, None],
        y / height,
        residual / height,
        noise_sd * unit / height,
        xp.square(points.sd / noise_sd),
        xp.broadcast_to(step * unit / height, y.shape),
    )
    return table.in_order()


def sample_of(group: Group) -> Sample:
    """Of curves on y's scale."""
    return _sample(group, group.fitted.points.mean)


def _by_phase(group: Group, spec: Spec) -> Group:
    """With t as the place in the shortest season."""
    xp = namespace(group)
    rows = group.rows
    length = min(x.length or 0 for x in spec.seasons) if rows.repeat is None else rows.repeat
    return group._replace(rows=rows._replace(t=xp.round(rows.t / length % 1, 6)))


def trend_of(group: Group, context: Context) -> Table:
    """On the link's scale."""
    if not model_of(context.spec).separable:
        return group.fitted.points.mean
    of_trend = replace(context, spec=replace(context.spec, part="trend"))
    return ask(of_trend, group, None, AskMoments(0)).points.mean


def views_of(group: Group, trend: Table, spec: Spec, by_phase: bool) -> list[Sample]:
    """Those in which a lone point can stand out. Seasons are taken out, or `by_phase` the trend is,
    since a pattern takes up part of a spike. Under a link, a low count stands out on its scale and
    a high one on y's."""
    model, linear = model_of(spec), group.fitted.points.mean
    shown, link = on_y_scale(group, spec), model.link
    folded = [_by_phase(shown, spec)] if by_phase and "season" in model.separable else []
    if link is None:
        return [_sample(shown, trend), *(_sample(x, linear - trend) for x in folded)]
    sizes = 1 if group.rows.weights is None else group.rows.weights
    step, unit = model.likelihood.per_unit_size / sizes, 1 / link.slope(linear)
    level, mean = (link.inverse(x) for x in (trend, linear))
    return [
        _sample(shown, trend, unit, step),
        _sample(shown, level, link.slope(trend) * unit, step),
        *(_sample(x, mean / level, 1 / level, step) for x in folded),
    ]
