"""The observations of a batch in one flat list, and their residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from bassjax.batch.standardise import is_observation
from bassjax.kernels.queries import AskLeaveOneOut
from bassjax.options.inputs import INPUTS
from bassjax.results.asking import ask
from bassjax.results.fits import Fits, Group
from bassjax.results.scales import ScaleName, link_for, on_y_scale

Flat = Float[np.ndarray, " observations"]


class Observations(NamedTuple):
    curve: Int[np.ndarray, " observations"]
    t: Flat


def _flat(fits: Fits, get: Callable[[Group], object]) -> Flat:
    return np.concatenate(
        [
            np.broadcast_to(np.asarray(get(x), float), x.rows.y.shape)[
                np.asarray(is_observation(x.rows))
            ]
            for x in fits.groups
        ]
    )


def _curve_numbers(fits: Fits) -> Int[np.ndarray, " observations"]:
    members = fits.ragged.members if fits.ragged else [np.arange(fits.shape[0])]
    counts = (np.asarray(is_observation(x.rows)).sum(axis=1) for x in fits.groups)
    return np.concatenate([np.repeat(*x) for x in zip(members, counts, strict=True)])


def observations_of(fits: Fits) -> Observations:
    return Observations(_curve_numbers(fits), _flat(fits, lambda x: x.rows.t))


def residuals_of(fits: Fits, scale: ScaleName, unseen: Flat) -> tuple[Flat, Flat]:
    """On this scale, with their weights, which average 1 in each curve.

    `unseen` is the share of the group's curves that have no observation at this t. The bias of
    their fits there is that of a fit without the point, so they are given such a residual.
    """
    spec, curve = fits.context.spec, _curve_numbers(fits)

    def plain(group: Group) -> object:
        rows, fitted, _ = on_y_scale(group, spec)
        return rows.y - fitted.points.mean

    def given_weight(group: Group) -> object:
        given, robust = group.rows.weights, group.fitted.points.weight
        precision = (
            1 if given is None else np.asarray(given, float) ** INPUTS[spec.weights_name].power
        )
        return precision * (1 if robust is None else robust)

    residual, weight = _flat(fits, plain), _flat(fits, given_weight)
    if unseen.any():
        left_out = _flat(fits, lambda x: ask(fits.context, x, None, AskLeaveOneOut())[0])
        residual += unseen * np.where(np.isfinite(left_out), left_out - residual, 0)
    if (link := link_for(spec)) is not None and scale == "link":
        slope = np.maximum(_flat(fits, lambda x: link.slope(x.fitted.points.mean)), 1e-100)
        residual, weight = residual / slope, weight * slope
    return residual, weight / (np.bincount(curve, weight) / np.bincount(curve))[curve]
