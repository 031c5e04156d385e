"""The tables of points, coefficients and jumps. Each is built here and nowhere else."""

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from bassjax.data.labels import as_arrays
from bassjax.data.standardise import fitted_extent
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.model.terms.jumps import REACH
from bassjax.options.advice import OptionError, Use
from bassjax.options.settings import tail_of
from bassjax.posterior.parameters import AskCoefficients, AskJumps
from bassjax.results.asking import ask
from bassjax.results.fits import Fits, PerPoint
from bassjax.support.arrays import AnyArray, is_traced, on_host
from bassjax.support.process import require_threads

Library = Literal["polars", "pandas"]
DataFrame: TypeAlias = Any  # of that library


def as_frame(columns: Mapping[str, np.ndarray], library: Library) -> DataFrame:
    if library not in get_args(Library):
        raise ValueError(f"library must be 'polars' or 'pandas', not {library!r}.")
    if library == "pandas":
        import pandas

        return pandas.DataFrame(dict(columns))
    require_threads("Polars")
    import polars as pl

    def series(name: str, x: np.ndarray) -> pl.Series:
        if x.dtype.kind == "O":
            return pl.Series(name, x.tolist(), strict=False)
        return pl.Series(name, x, nan_to_null=True)

    return pl.DataFrame([series(name, x) for name, x in columns.items()])


def join_curves(values: PerPoint) -> np.ndarray:
    """Put the curves' values end to end."""
    return np.concatenate(values) if isinstance(values, list) else np.ravel(np.asarray(values))


def band_names(errors: str) -> tuple[str, ...]:
    """What every table of the data's points has. No column depends on what was chosen."""
    names = ("mean", "sd", "lower", "upper")
    return (*names, "weight") if errors in ("student", "cauchy", "trimmed") else names


def effect_names(spec: Spec) -> tuple[str, ...]:
    """The coefficients' columns, whose names must differ from the covariates' own."""
    return tuple(f"{x}_effect{end}" for x in spec.covariates for end in ("", "_lower", "_upper"))


def point_results(spec: Spec) -> tuple[str, ...]:
    names = ("mean", "sd", "lower", "upper", "log_lambda", "noise_sd", "weight")
    return (*names, "trend") if spec.covariates else names


def curve_results(spec: Spec) -> tuple[str, ...]:
    of_sharing = ("unusual", "scores") if spec.share else ()
    return ("edf", "log_evidence", "status", *of_sharing, *effect_names(spec))


def named_arrays(
    fits: Fits, answer: Any, names: Sequence[str], level: float, simultaneous: bool = False
) -> dict[str, PerPoint]:
    """`answer` is the fits' `Result`, or a `Prediction` from them."""
    made, effects = dict[str, PerPoint](status=fits.status), effect_names(fits.context.spec)
    if "lower" in names:
        made |= answer.band(level, simultaneous)._asdict()
    if "trend" in names:
        made["trend"] = answer.predict(part="trend").mean
    if set(effects) & set(names):
        made |= zip(effects, coefficient_table(fits, level).values(), strict=True)
    return {name: made[name] if name in made else getattr(answer, name) for name in names}


def points_table(
    fits: Fits, answer: Any, names: Sequence[str], level: float, simultaneous: bool = False
) -> dict[str, np.ndarray]:
    """A row for each point, curve after curve: its curve's number, and the `named_arrays`."""
    arrays = named_arrays(fits, answer, names, level, simultaneous)
    mean, of_curves = arrays["mean"], curve_results(fits.context.spec)
    lengths = [len(x) for x in mean] if isinstance(mean, list) else mean.shape[-1]
    curve = np.repeat(np.arange(math.prod(fits.shape)), lengths)
    return {"curve": curve} | {
        name: np.ravel(x)[curve] if name in of_curves else join_curves(x)
        for name, x in arrays.items()
    }


def label_column(name: str, taken: Container[str]) -> str:
    """A label never displaces one of a table's own columns."""
    return label_column(f"label_{name}", taken) if name in taken else name


def _named_and_labelled(fits: Fits, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    curve = columns["curve"]
    columns["curve"] = curve if fits.names is None else np.array(fits.names, object)[curve]
    for name, x in as_arrays(fits.labels).items():
        values = x.astype(object) if x.dtype.kind == "U" else x
        columns[label_column(name, columns)] = values[curve]
    return columns


def points_frame(
    fits: Fits, t: PerPoint, table: dict[str, np.ndarray], library: Library
) -> DataFrame:
    """A `points_table` without its padding, and with names, times and labels."""
    given = ~np.isnan(times := join_curves(t))
    columns = {name: x[given] for name, x in ({"curve": times, "t": times} | table).items()}
    columns["t"] = np.asarray(fits.context.axis.decode(columns["t"]))
    columns["status"] = columns["status"].astype(np.int8)
    return as_frame(_named_and_labelled(fits, columns), library)


def tidy_frame(fits: Fits, table: Mapping[str, ArrayLike], library: Library) -> DataFrame:
    """Make a dataframe of a table that has a `curve` column, or a value per curve or window."""
    columns, count = {name: np.asarray(x) for name, x in table.items()}, math.prod(fits.shape)
    if "curve" not in columns:
        shapes, rank = {x.shape for x in columns.values()}, len(fits.shape)
        if len(shapes) != 1 or (shape := shapes.pop())[:rank] != fits.shape:
            raise ValueError(f"Every column needs a value for each curve, shaped {fits.shape}.")
        curve, window = np.indices((count, math.prod(shape[rank:]))).reshape(2, -1)
        leading = {"curve": curve} | ({"window": window} if shape[rank:] else {})
        columns = leading | {name: x.ravel() for name, x in columns.items()}
    return as_frame(_named_and_labelled(fits, columns), library)


def coefficient_table(fits: Fits, level: float) -> dict[str, AnyArray]:
    sds, names = -NormalDist().inv_cdf(tail_of(level)), fits.context.spec.covariates
    if not names:
        raise OptionError("This fit has no coefficients: fit with {}.", Use("covariates"))
    answers = [ask(fits.context, group, None, AskCoefficients()) for group in fits.groups]
    return {
        name + end: fits.per_curve([x[..., 0, k] + side * sds * x[..., 1, k] for x in answers])
        for k, name in enumerate(names)
        for end, side in (("", 0), ("_lower", -1), ("_upper", 1))
    }


LEAST_LISTED = 0.05
_NEGLIGIBLE = 1e-3
_PLACES = ("t", "t_lower", "t_upper")


def _jumps(
    edges: np.ndarray, probability: np.ndarray, mean: np.ndarray, tail: float
) -> Iterator[list[float]]:
    """Yield the jumps of one curve, whose gaps lie between these edges."""
    gaps = np.flatnonzero(probability > _NEGLIGIBLE)
    apart = (np.diff(gaps) > REACH) | (np.diff(np.sign(mean[gaps])) != 0)
    for near in np.split(gaps, np.flatnonzero(apart) + 1):
        so_far = np.append(0, np.cumsum(probability[near]))
        if so_far[-1] < LEAST_LISTED:
            continue
        # A jump is as likely anywhere in its gap. A stretch may hold several.
        count, sizes = max(round(so_far[-1]), 1), np.append(0, np.cumsum(mean[near]))
        ends = np.column_stack([edges[near], edges[near + 1]]).ravel()
        each = so_far[-1] / count
        for start in each * np.arange(count):
            shares = start + each * np.array([0.5, tail, 1 - tail])
            places = np.interp(shares, np.repeat(so_far, 2)[1:-1], ends)
            places[1] = edges[max(np.searchsorted(edges, places[1], "right") - 1, 0)]
            places[2] = edges[min(np.searchsorted(edges, places[2]), len(edges) - 1)]
            size = np.diff(np.interp([start, start + each], so_far, sizes))[0] / each
            yield [*places, size, min(each, 1)]


def jump_table(fits: Fits, level: float) -> dict[str, np.ndarray]:
    tail, context = tail_of(level), fits.context
    model_of(context.spec).refuse_without_jumps()
    if is_traced(fits):
        raise TypeError("jumps cannot run under jit, vmap or grad. Return the fit first.")
    flat, rows = on_host(fits).flat(), []
    for i, group in enumerate(flat.groups):
        t, probability, mean = map(np.asarray, ask(context, group, None, AskJumps()))
        last = fitted_extent(group.rows, context.spec)[1]
        for j in np.flatnonzero(np.nansum(probability, axis=1) >= LEAST_LISTED):
            seen = ~np.isnan(t[j])
            edges, in_gaps = np.append(t[j, seen], last[j]), (probability[j, seen], mean[j, seen])
            opens = np.diff(edges) > 0
            edges = np.append(edges[:-1][opens], edges[-1])
            curve = flat.ragged.members[i][j] if flat.ragged else j
            rows += [[curve, *x] for x in _jumps(edges, in_gaps[0][opens], in_gaps[1][opens], tail)]
    columns = np.array(sorted(rows), float).reshape(-1, 6).T
    table = dict(zip(("curve", *_PLACES, "size", "probability"), columns, strict=True))
    places = {name: np.asarray(context.axis.decode(table[name])) for name in _PLACES}
    return table | places | {"curve": table["curve"].astype(int)}
