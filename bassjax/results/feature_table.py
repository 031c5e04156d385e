"""The table of `Result.features`."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bassjax.batch.standardise import is_observation, observed_extent
from bassjax.kernels.questions import AskDraws, AskMoments
from bassjax.posterior.features import Table, features, is_guess
from bassjax.results.asking import ask, in_pieces
from bassjax.results.fits import Context, Fits, Group
from bassjax.results.prediction import INTERNAL_BITS, INTERNAL_DRAWS, tail_of
from bassjax.support.arrays import AnyArray, is_traced, on_host

_EVEN_POINTS = 256


def _search_grid(group: Group) -> np.ndarray:
    """The data's own t, where sharp features can be, and an even grid, sorted."""
    first, last = observed_extent(group.rows)
    even = first + (last - first) * np.linspace(0, 1, _EVEN_POINTS)
    own = np.where(np.isnan(group.rows.t), last, np.clip(group.rows.t, first, last))
    return np.sort(np.concatenate([own, even], axis=-1), axis=-1)


def _features(context: Context, tail: float, piece: tuple[Group, np.ndarray | None]) -> Table:
    group, crossing = piece
    grid = _search_grid(group)
    drawn = ask(context, group, grid, AskDraws(INTERNAL_DRAWS), INTERNAL_BITS)
    curves = [ask(context, group, grid, AskMoments(deriv)).points for deriv in (0, 1)]
    values, slopes = (np.concatenate([curves[k].mean[:, None], drawn[k]], axis=1) for k in (0, 1))
    seen, points = is_observation(group.rows), group.fitted.points
    at_data = (np.where(seen, x, np.nan) for x in (points.mean, points.sd))
    guess = is_guess(np.asarray(curves[0].sd), *at_data)
    return features(grid, values, slopes, guess, crossing, tail)


def feature_table(fits: Fits, level: float, crossing: ArrayLike | None) -> dict[str, AnyArray]:
    tail, context, heights = tail_of(level), fits.context, None
    if is_traced(fits, crossing):
        raise TypeError("features() runs on the host. Under jit, use predict() and sample().")
    if crossing is not None:
        try:
            heights = np.broadcast_to(np.asarray(crossing, float), fits.shape)
        except ValueError:
            raise ValueError(
                f"crossing is one value of y, or one per curve, shaped {fits.shape}."
            ) from None

    tables = []
    for i, group in enumerate(on_host(fits.groups)):
        own = heights[fits.ragged.members[i]] if fits.ragged and heights is not None else heights
        size = 2 * INTERNAL_DRAWS * (group.rows.t.shape[-1] + _EVEN_POINTS)
        tables.append(in_pieces(partial(_features, context, tail), (group, own), group.batch, size))

    def column(name: str) -> AnyArray:
        is_place = name.removesuffix("_lower").removesuffix("_upper").endswith("_t")
        return fits.per_curve(
            [context.axis.decode(table[name]) if is_place else table[name] for table in tables]
        )

    estimates = ("max", "min", "max_slope", "min_slope")
    names = [x for name in estimates for x in (name, f"{name}_t")] + ["area", "crossing_t"]
    ordered = (name + end for name in names for end in ("", "_lower", "_upper"))
    return {
        name: column(name)
        for name in (*ordered, "guessed", "crossing_guessed")
        if name in tables[0]
    }
