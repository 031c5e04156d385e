"""The points that a prediction is asked for: their times, and their covariates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bassjax.batch.inputs import Times, covariates_at, encode_times
from bassjax.batch.ragged import Ragged, is_ragged
from bassjax.options.advice import OptionError, Use
from bassjax.options.inputs import covariate_names
from bassjax.results.fits import Fits
from bassjax.support.arrays import AnyArray, namespace


class NewPoints(NamedTuple):
    """Each list has an entry for each group of curves."""

    t: list[AnyArray]
    covariates: list[tuple[AnyArray, ...]]
    ragged: Ragged | None
    listed: bool  # whether answers are lists, where the curves are ragged


def _in_order(fits: Fits, covariates: Mapping[str, object] | None) -> dict[str, object]:
    if covariates is None:
        return {}
    wanted = fits.context.spec.covariates
    if set(given := covariate_names(covariates)) != set(wanted):
        raise OptionError(
            f"{{}} has {list(given)}, but this fit's are {list(wanted)}.", Use("covariates")
        )
    return {name: covariates[name] for name in wanted}


def new_points(
    fits: Fits, t_new: Times | None, covariates: Mapping[str, object] | None
) -> NewPoints:
    axis, ragged, given = fits.context.axis, fits.ragged, _in_order(fits, covariates)
    if t_new is None:
        times, own = [x.rows.t for x in fits.groups], [x.rows.covariates for x in fits.groups]
        return NewPoints(times, covariates_at(given, ragged, times) if given else own, ragged, True)
    if is_ragged(t_new):
        if fits.shape != (len(t_new),):
            raise ValueError(f"t_new lists {len(t_new)} curves, but the fit has {fits.shape}.")
        rows = [encode_times(row, axis, "t_new") for row in t_new]
        members = ragged.members if ragged else (np.arange(len(rows)),)
        ragged = Ragged(members, np.array([len(row) for row in rows]))
        times = ragged.pad(rows)
        return NewPoints(times, covariates_at(given, ragged, times), ragged, True)
    t = encode_times(t_new, axis, "t_new")
    t = t.reshape(1) if t.ndim == 0 else t
    try:
        t = namespace(t).broadcast_to(t, (*fits.shape, t.shape[-1]))
    except ValueError:
        raise ValueError(
            f"t_new has shape {t.shape}. Give points shared by all curves, shaped (k,), or "
            f"points for each curve, shaped {(*fits.shape, 'k')}."
        ) from None
    (values,) = covariates_at(given, None, [t], "t_new")
    if ragged is None:
        return NewPoints([t], [values], None, False)
    each = [tuple(x[members] for x in values) for members in ragged.members]
    return NewPoints([t[members] for members in ragged.members], each, ragged, False)
