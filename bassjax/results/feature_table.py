"""The table of `Result.features`."""

import numpy as np
from numpy.typing import ArrayLike

from bassjax.batch.standardise import fitted_extent
from bassjax.kernels.reductions import AskFeatures
from bassjax.posterior.features import EXTREMES
from bassjax.results.asking import ask
from bassjax.results.fits import Context, Fits
from bassjax.results.prediction import tail_of
from bassjax.results.scales import ScaleName, allowed_slope, link_for, with_a_log
from bassjax.support.arrays import AnyArray, is_traced, namespace, on_host

_EVEN_POINTS = 256  # join the data's own t, where sharp features can be
_ORDER = [*(name + end for name in EXTREMES for end in ("", "_t")), "area", "crossing_t"]


def _shown(context: Context, name: str, values: AnyArray) -> AnyArray:
    if name.endswith("_slope"):
        return allowed_slope(context.spec, values)
    return context.axis.decode(values) if name.endswith("_t") else values


def feature_table(
    fits: Fits, level: float, crossing: ArrayLike | None, scale: ScaleName
) -> dict[str, AnyArray]:
    tail, context, xp = tail_of(level), fits.context, namespace(crossing)
    if context.axis.unit and is_traced(fits, crossing):
        raise TypeError("Under jit, features cannot be dated. Give t as numbers.")
    try:
        heights = xp.broadcast_to(
            xp.asarray(0 if crossing is None else crossing, float), fits.shape
        )
    except ValueError:
        raise ValueError(
            f"crossing is one value of y, or one per curve, shaped {fits.shape}."
        ) from None

    tables, query = [], AskFeatures(crossing is not None, link_for(context.spec, scale))
    for i, group in enumerate(on_host(fits.groups)):
        first, last = fitted_extent(group.rows, context.spec)
        grid = first + (last - first) * np.linspace(0, 1, _EVEN_POINTS)[1:-1]
        height = heights[fits.ragged.members[i]] if fits.ragged else heights
        asked = with_a_log(group, context.spec) if scale == "link" else group
        features = ask(context, asked, grid, query, height[..., None], tail)
        table = {}
        for name in (x for x in [*_ORDER, "guessed", "crossing_guessed"] if x in features):
            (estimate, limits, _), columns = features[name], {}
            if limits is not None:
                columns = {f"{name}_lower": limits[..., 0], f"{name}_upper": limits[..., 1]}
            for column, values in ({name: estimate} | columns).items():
                table[column] = _shown(context, name, values)
        tables.append(table)
    return {name: fits.per_curve([table[name] for table in tables]) for name in tables[0]}
