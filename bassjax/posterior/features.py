"""Extremes, steepest slopes, area and crossings, with intervals from joint draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from bassjax.batch.arrays import is_traced, on_host
from bassjax.posterior.prediction import INTERNAL_BITS, INTERNAL_DRAWS, gather, tail_of
from bassjax.posterior.queries import Context, Group, Question, ask, in_pieces, observed_extent

if TYPE_CHECKING:
    from bassjax.posterior.result import Result

_EVEN_POINTS = 256
Paths = Float[np.ndarray, "curves paths points"]  # the mean curve first, then the draws
Values = Float[np.ndarray, "curves paths"]


def search_grid(group: Group) -> np.ndarray:
    """The data's own t, where sharp features can be, and an even grid, sorted."""
    first, last = observed_extent(group.rows)
    even = first + (last - first) * np.linspace(0, 1, _EVEN_POINTS)
    own = np.where(np.isnan(group.rows.t), last, np.clip(group.rows.t, first, last))
    return np.sort(np.concatenate([own, even], axis=-1), axis=-1)


def _at(values: np.ndarray, index: np.ndarray) -> Values:
    return np.take_along_axis(values, index[..., None], axis=-1)[..., 0]


def _summary(
    name: str, values: Values, tail: float, lowest: Values | None = None
) -> dict[str, Any]:
    """The mean curve's value, and an interval that holds it."""
    estimate, below = values[:, 0], values if lowest is None else lowest
    lower = np.quantile(below[:, 1:], tail, axis=1, method="lower")
    upper = np.quantile(values[:, 1:], 1 - tail, axis=1, method="higher")
    return {
        name: estimate,
        f"{name}_lower": np.minimum(lower, estimate),
        f"{name}_upper": np.maximum(upper, estimate),
    }


def _maximum(name: str, t: Paths, paths: Paths, tail: float) -> dict[str, Any]:
    # Rough draws overshoot the maximum of a smooth truth, so the lower limit is that of the value
    # at the mean curve's peak: the maximum is at least that.
    place = paths.argmax(axis=-1)
    height = _summary(name, _at(paths, place), tail, lowest=_at(paths, place[:, :1]))
    return height | _summary(f"{name}_t", _at(t, place), tail)


def _minimum(name: str, t: Paths, paths: Paths, tail: float) -> dict[str, Any]:
    found, lower, upper = _maximum(name, t, -paths, tail), f"{name}_lower", f"{name}_upper"
    return found | {name: -found[name], lower: -found[upper], upper: -found[lower]}


def _first_crossing(t: Paths, above: Paths) -> Values:
    """Infinite where a path never crosses."""
    crosses = np.sign(above[..., :-1]) * np.sign(above[..., 1:]) <= 0
    i = crosses.argmax(axis=-1)
    before, after = _at(above, i), _at(above, i + 1)
    share = np.divide(before, before - after, out=np.zeros_like(before), where=before != after)
    return np.where(crosses.any(axis=-1), _at(t, i) + share * (_at(t, i + 1) - _at(t, i)), np.inf)


def _features(context: Context, group: Group, crossing: Any, tail: float) -> dict[str, Any]:
    grid = search_grid(group)
    drawn = ask(context, group, grid, Question("draws", count=INTERNAL_DRAWS), INTERNAL_BITS)
    levels, slopes = (
        np.concatenate(
            [ask(context, group, grid, Question("moments", k))[0].mean[:, None], drawn[k]], 1
        )
        for k in (0, 1)
    )
    t = grid[:, None]
    table = _maximum("max", t, levels, tail) | _minimum("min", t, levels, tail)
    table |= _maximum("max_slope", t, slopes, tail) | _minimum("min_slope", t, slopes, tail)
    table |= _summary("area", np.trapezoid(levels, t), tail)
    if crossing is not None:
        table |= _summary("crossing_t", _first_crossing(t, levels - crossing[:, None, None]), tail)
    fitted = ~np.isnan(levels[:, 0, 0])
    return {name: np.where(fitted & np.isfinite(x), x, np.nan) for name, x in table.items()}


def feature_table(result: "Result", level: float, crossing: Any) -> dict[str, Any]:
    tail, context = tail_of(level), result._context
    if is_traced(result, crossing):
        raise TypeError("features() runs on the host. Under jit, use predict() and sample().")
    if crossing is not None:
        try:
            crossing = np.broadcast_to(np.asarray(crossing, float), result.shape)
        except ValueError:
            raise ValueError(
                f"crossing is one value of y, or one per curve, shaped {result.shape}."
            ) from None

    tables = []
    for i, group in enumerate(on_host(result._groups)):
        own = (
            crossing[result._ragged.members[i]]
            if result._ragged and crossing is not None
            else crossing
        )
        size = 2 * INTERNAL_DRAWS * (group.rows.t.shape[-1] + _EVEN_POINTS)
        tables.append(
            in_pieces(
                lambda x: _features(context, x[0], x[1], tail), (group, own), group.batch, size
            )
        )

    def column(name: str) -> Any:
        values = [table[name] for table in tables]
        if name.removesuffix("_lower").removesuffix("_upper").endswith("_t"):
            values = [context.axis.decode(x) for x in values]
        return gather(result._groups, result._ragged, values)

    estimates = ("max", "min", "max_slope", "min_slope")
    names = [x for name in estimates for x in (name, f"{name}_t")] + ["area", "crossing_t"]
    ordered = (name + end for name in names for end in ("", "_lower", "_upper"))
    return {name: column(name) for name in ordered if name in tables[0]}
