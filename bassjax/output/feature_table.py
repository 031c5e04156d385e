"""The table of features: which windows they are of, what is crossed, and where slopes count."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from bassjax.data.repeats import TimeUnit, window_length
from bassjax.data.standardise import fitted_extent, is_observation
from bassjax.data.time_axis import TimeAxis
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.options.advice import OptionError, Use
from bassjax.options.settings import tail_of
from bassjax.posterior.drawn_features import DRAWS, EXTREMES
from bassjax.posterior.features import AskFeatures, WindowLayout
from bassjax.results.asking import ask, in_pieces
from bassjax.results.fits import Context, Fits, Group
from bassjax.results.scales import ScaleName, allowed_slope, link_for, with_a_log
from bassjax.support.arrays import AnyArray, is_traced, namespace, on_host
from bassjax.support.limits import MOST_POINTS_PER_CURVE, check_limit

_EVEN_POINTS, _FEWEST_IN_A_WINDOW = 256, 16  # They join the data's t, where sharp features can be.
_ORDER = [
    *(name + end for name in EXTREMES for end in ("", "_t")),
    *("area", "crossing_t", "guessed", "crossing_guessed", "onset_t"),
    *("last_crossing_t", "crossing_side"),
]
_NOISE_SDS, _SHARE_OF_MAXIMUM = 5, 0.05
_OUTLIER_WEIGHT = 0.2


@dataclass(frozen=True)
class Windows:
    """The windows in which features are found, in the fit's own numbers of t."""

    t_range: tuple[float, float] = (-np.inf, np.inf)
    every: float | None = None
    months: int = 0  # if that length is of the calendar's

    @classmethod
    def of(cls, t_range: tuple[float, float], every: object, unit: TimeUnit) -> "Windows | None":
        if every is None:
            return None if t_range == cls.t_range else cls(t_range)
        return cls(t_range, *window_length(every, unit))

    def _start(self, first: np.ndarray) -> np.ndarray:
        return first if self.t_range[0] == -np.inf else np.full_like(first, self.t_range[0])

    def count(self, first: np.ndarray, last: np.ndarray) -> int:
        """An upper bound on the number of windows that any curve reaches into."""
        if self.every is None:
            return 1
        longest = np.nan_to_num(np.minimum(last, self.t_range[1]) - self._start(first))
        return int(longest.max(initial=0) / self.every + 0.2) + 1

    def edges(
        self, first: np.ndarray, last: np.ndarray, count: int, axis: TimeAxis
    ) -> Float[np.ndarray, "*batch count+1"]:
        """Moved into each curve's own range."""
        start, number = self._start(first), np.arange(count + 1)
        if self.months:
            day = np.floor(np.nan_to_num(start) + axis.start).astype("M8[D]")
            month = day.astype("M8[M]")
            ahead = (month + (self.months * number).astype("m8[M]")).astype("M8[D]")
            edges = start + (ahead - month.astype("M8[D]")).astype(float)
        else:
            edges = start + np.append(0, number[1:] * (self.every or np.inf))
        last = np.minimum(last, self.t_range[1])
        near_end = edges > last - 1e-9 * (last - first)  # Rounding must leave no sliver.
        return np.maximum(np.where(near_end, last, edges), first)


class WantedFeatures(NamedTuple):
    crossing: ArrayLike | None = None
    scale: ScaleName = "y"
    above: ArrayLike | None = None
    windows: Windows | None = None


def level_to_cross(crossing: ArrayLike | None) -> tuple[ArrayLike | None, bool]:
    """The level, and whether it is a share of the curve's range.

    >>> level_to_cross("50%"), level_to_cross("1.5")
    ((0.5, True), (1.5, False))
    """
    if not isinstance(crossing, str):
        return crossing, False
    is_share = (text := crossing.strip()).endswith("%")
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = np.nan
    if not (0 < number < 100 if is_share else np.isfinite(number)):
        text = f"{{}} is a value of y, or a share of its range such as 50%, not {crossing!r}."
        raise OptionError(text, Use("crossing"))
    return number / 100 if is_share else number, is_share


def _least_readable(group: Group) -> AnyArray:
    """Near zero the noise, or an error in the blank, decides the slope of the log. Readings below
    zero show such an error. A curve that never changes by more than its noise has no rate."""
    rows, points = on_host((group.rows, group.with_weights().fitted.points))
    xp = namespace(rows, points)
    seen = is_observation(rows) & (points.weight > _OUTLIER_WEIGHT)  # type: ignore[operator]
    lowest, depth, least_y = (
        xp.min(xp.where(seen, x, np.inf), axis=-1, initial=np.inf)
        for x in (xp.exp(points.mean), -xp.exp(points.mean), rows.y)
    )
    ordered = xp.sort(xp.where(seen, points.noise_sd, np.inf), axis=-1)
    median = xp.take_along_axis(ordered, seen.sum(axis=-1, keepdims=True) // 2, -1)[..., 0]
    floor = xp.maximum(xp.maximum(-_SHARE_OF_MAXIMUM * depth, -least_y), _NOISE_SDS * median)
    return xp.where(-depth - lowest > _NOISE_SDS * median, floor, np.inf)


def _for_each_curve(fits: Fits, name: str, values: ArrayLike) -> AnyArray:
    xp = namespace(values)
    try:
        return xp.broadcast_to(xp.asarray(values, float), fits.shape)
    except ValueError:
        text = f"{name} is one value of y, or one per curve, shaped {fits.shape}."
        raise ValueError(text) from None


def slope_floors(fits: Fits, scale: ScaleName, above: ArrayLike | None) -> AnyArray:
    """For each curve, the value of y above which its slopes count. Counts have no blank."""
    model = model_of(fits.context.spec)
    has_blank = model.likelihood.link is not None and not model.likelihood.per_unit_size
    if above is None and scale == "link" and has_blank and model.spec.with_spline:
        return on_host(fits.per_curve([_least_readable(group) for group in fits.groups]))
    return _for_each_curve(fits, "above", -np.inf if above is None else above)


def _in_windows(t: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, WindowLayout]:
    count = edges.shape[1] - 1
    even = max(-(-_EVEN_POINTS // count), _FEWEST_IN_A_WINDOW)
    grid = edges[:, :-1, None] + np.diff(edges)[..., None] * np.arange(even) / even
    rank = np.argsort(np.argsort(np.hstack([t, edges]), kind="stable"))[:, t.shape[1] :]
    # A population has two anchors. Few sizes are used, so that compiled code is shared.
    most = int(np.diff(rank).max(initial=0, where=np.diff(edges) > 0)) + even + 2
    step = 1 << max(most.bit_length() - 3, 0)
    layout = WindowLayout(count, even, -(-most // step) * step)
    return np.hstack([grid.reshape(len(t), count * even), edges[:, -1:]]), layout


def _shown(context: Context, name: str, values: AnyArray) -> AnyArray:
    if "_slope" in name and "_t" not in name:
        return allowed_slope(context.spec, values)
    return context.axis.decode(values) if "t" in name.split("_") else values


def _query(spec: Spec, wanted: WantedFeatures) -> AskFeatures:
    level, is_share = level_to_cross(wanted.crossing)
    return AskFeatures(
        None if level is None else "share" if is_share else "height",
        link_for(spec, wanted.scale),
        link_for(spec) is not None,
        stored=DRAWS * model_of(replace(spec, shape=None)).extended,
    )


def _window_count(fits: Fits, windows: Windows) -> int:
    spec, axis = fits.context.spec, fits.context.axis
    uses = Use("t_range"), Use("every")
    if model_of(spec).periodic:
        text = "The features of a fit with {} are of one period, so they take no {} or {}."
        raise OptionError(text, Use("period"), *uses)
    if is_traced([group.rows for group in fits.groups]):
        raise TypeError("Under jit, vmap or grad, features take no t_range or every.")
    first, last = map(
        np.asarray, fits.per_curve([fitted_extent(x.rows, spec) for x in fits.groups])
    )
    first, last = np.unique(np.column_stack([first.ravel(), last.ravel()]), axis=0).T[..., None]
    most = windows.count(first, last)
    limit = MOST_POINTS_PER_CURVE // _FEWEST_IN_A_WINDOW
    check_limit("The number of windows", most, limit, "Make them longer.")
    used = np.any(np.diff(windows.edges(first, last, most, axis)) > 0, axis=0)
    return int(np.flatnonzero(used).max(initial=0)) + 1


def feature_table(fits: Fits, level: float, wanted: WantedFeatures) -> dict[str, AnyArray]:
    tail, context, windows = tail_of(level), fits.context, wanted.windows
    spec, query = context.spec, _query(context.spec, wanted)
    if context.axis.unit and is_traced(fits, wanted.crossing):
        raise TypeError("Under jit, features cannot be dated. Give t as numbers.")
    crossing = level_to_cross(wanted.crossing)[0]
    heights = _for_each_curve(fits, "crossing", 0 if crossing is None else crossing)
    floors = slope_floors(fits, wanted.scale, wanted.above)
    count = _window_count(fits, windows) if windows else 1
    names = [*(("start_t", "end_t") if windows else ()), *_ORDER]

    def of_piece(piece: tuple[Any, ...]) -> dict[str, AnyArray]:
        group, height, floor = piece
        (first, last), layout = fitted_extent(group.rows, spec), None
        grid: AnyArray
        if windows:
            edges = windows.edges(np.asarray(first), np.asarray(last), count, context.axis)
            grid, layout = _in_windows(np.asarray(group.rows.t), edges)
        else:
            grid = first + (last - first) * np.linspace(0, 1, _EVEN_POINTS)[1:-1]
        asked = with_a_log(group, spec) if wanted.scale == "link" else group
        first_new = np.full(height.shape, group.rows.y.shape[-1])
        argument = namespace(height, floor).stack([height, floor, first_new], axis=-1)
        found = ask(context, asked, grid, replace(query, windows=layout), argument, tail)
        table: dict[str, AnyArray] = {}
        for name in (x for x in names if x in found):
            table[name], limits, _ = found[name]
            if limits is not None:
                table |= {f"{name}_lower": limits[:, 0], f"{name}_upper": limits[:, 1]}
        return table

    tables = []
    for i, group in enumerate(fits.groups):
        own = (x[fits.ragged.members[i]] if fits.ragged else x for x in (heights, floors))
        size = group.rows.y.shape[-1] + max(_EVEN_POINTS, count * _FEWEST_IN_A_WINDOW)
        table = in_pieces(of_piece, (group, *own), group.batch, size // 4)
        one = slice(None) if windows and windows.every else 0
        tables.append({name: _shown(context, name, x[..., one]) for name, x in table.items()})
    ends = ("", "_lower", "_upper")
    ordered = (name + end for name in names for end in ends if name + end in tables[0])
    table = {name: fits.per_curve([x[name] for x in tables]) for name in ordered}
    if wanted.scale == "link" and (link := link_for(spec)):
        table |= {f"max_y{end}": link.inverse(table[f"max{end}"]) for end in ends}
    return table
