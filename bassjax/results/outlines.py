"""What the overview needs of a batch. It is small, so the command can keep it for every chunk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bassjax.results.faults import diagnose, diagnostics_of
from bassjax.results.fits import Fits
from bassjax.results.scales import on_y_scale
from bassjax.status import Status
from bassjax.support.arrays import on_host


class Overview(NamedTuple):
    outlines: np.ndarray  # as from `outlines_of`
    names: Sequence[str]
    warned: dict[str, np.ndarray]  # by the kind of warning
    y_label: str


def outline_width(curves: int) -> int:
    return 200 if curves <= 5000 else 40


def outlines_of(fits: Fits, width: int) -> np.ndarray:
    """Each mean at even steps over its own span, shaped (curves, width)."""
    flat = on_host(fits).flat()
    times = flat.per_point([group.rows.t for group in flat.groups])
    means = flat.per_point(
        [on_y_scale(x, fits.context.spec).fitted.points.mean for x in flat.groups]
    )
    outlines, steps = np.full((len(times), width), np.nan), np.linspace(0, 1, width)
    for i in np.flatnonzero(flat.has_results):
        order = np.argsort(times[i])[: np.sum(~np.isnan(times[i]))]
        t = times[i][order]
        outlines[i] = np.interp(t[0] + steps * (t[-1] - t[0]), t, means[i][order])
    return outlines


def with_mixing(faults: dict[str, np.ndarray], status: np.ndarray) -> dict[str, np.ndarray]:
    """Every warning that leaves a curve its results."""
    return {
        name: np.ravel(x)
        for name, x in (faults | {"not_mixed": status == Status.NOT_MIXED}).items()
    }


def overview_of(fits: Fits) -> Overview:
    count, context = int(np.prod(fits.shape)), fits.context
    return Overview(
        outlines_of(fits, outline_width(count)),
        fits.names or [str(i) for i in range(count)],
        with_mixing(diagnose(diagnostics_of(fits), context.spec), fits.status),
        context.axis_labels[1],
    )
