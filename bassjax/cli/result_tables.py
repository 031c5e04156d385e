"""A result as the tables that the command writes."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from bassjax.cli.messages import as_flag
from bassjax.cli.request import TableOptions
from bassjax.data.labels import Labels
from bassjax.data.standardise import fitted_extent
from bassjax.data.time_axis import TimeAxis
from bassjax.diagnostics.faults import diagnose, impossible_messages
from bassjax.diagnostics.screens import DiagnosticValues
from bassjax.model.assembly import model_of
from bassjax.model.spec import Spec
from bassjax.output import tables
from bassjax.output.feature_table import feature_table
from bassjax.output.summary import observations_in
from bassjax.output.tables import band_names, effect_names, join_curves, label_column, named_arrays
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.fits import Fits, Group, PerPoint
from bassjax.results.flat_test import flat_p_values
from bassjax.results.marginals import marginals
from bassjax.results.prediction import part_of
from bassjax.results.result import Result
from bassjax.status import Status
from bassjax.support.arrays import AnyArray
from bassjax.support.combining import false_discovery_rates

_OF_DATA = ("y", "weight")  # which a slope or a part does not have


def dated(fits: Fits, times: TimeFormat) -> Fits:
    """The command counts dates in plain days. Saved fits and plots get real ones."""
    return fits.with_axis(TimeAxis("days")) if times.kind == "date" else fits


def _grid(fits: Fits, wanted: TableOptions) -> np.ndarray | None:
    if wanted.grid is None:
        return None if wanted.at is None else np.tile(wanted.at, (*fits.shape, 1))
    first, last = fits.per_curve(
        [fitted_extent(group.rows, fits.context.spec) for group in fits.groups]
    )
    return np.asarray(first + (last - first) * np.linspace(0, 1, wanted.grid))


def _floats(values: PerPoint) -> pl.Series:
    return pl.Series(join_curves(values), nan_to_null=True)


def points_table(
    fits: Fits, wanted: TableOptions, times: TimeFormat, labels: pl.Series | None
) -> pl.DataFrame:
    """The table with a row for each point of the data, or of the grid."""
    result, grid = Result(fits), _grid(fits, wanted)
    as_fitted = grid is None and (wanted.deriv, wanted.scale, wanted.part) == (0, "y", "whole")
    curve = (
        result
        if as_fitted
        else result.predict(grid, wanted.deriv, scale=wanted.scale, part=wanted.part)
    )
    names = ["mean", "sd", "lower", "upper", "status"]
    if grid is None:
        names = ["y", *names, *band_names(fits.context.asked[0])[4:]]
    of_curve = tables.points_table(
        fits, curve, [x for x in names if x not in _OF_DATA], wanted.level, wanted.simultaneous
    )
    columns = {x: _floats(getattr(result, x) if x in _OF_DATA else of_curve[x]) for x in names}
    if grid is not None or labels is None:
        labels = times.write(join_curves(result.t if grid is None else grid))
    leading = {"curve": pl.Series(result.names).gather(of_curve["curve"]), "t": labels}
    return pl.DataFrame(leading | columns).cast({"status": pl.Int8})


def _written(times: TimeFormat, t: float) -> str:
    return str(times.write(np.array([t]))[0]).removesuffix(" 00:00:00").removesuffix(".0")


def summary_table(fits: Fits, times: TimeFormat) -> pl.DataFrame:
    """The table with a row for each curve."""

    def typical_noise(group: Group) -> np.ndarray:
        noise = group.fitted.points.noise_sd
        known = ~np.isnan(noise)
        with np.errstate(invalid="ignore"):
            return np.sum(noise, axis=-1, where=known) / known.sum(axis=-1)

    result = Result(fits)
    figures = {
        "edf": result.edf,
        "noise_sd": fits.per_curve([typical_noise(group) for group in fits.groups]),
        "log_evidence": result.log_evidence,
    }
    for name in model_of(fits.context.spec).summarised:
        whole = (replace(fits, groups=(group,), ragged=None) for group in fits.groups)
        figures[name] = fits.per_curve([marginals(x)[name].quantile(0.5) for x in whole])
    if (scores := result.scores) is not None and (unusual := result.unusual) is not None:
        figures |= {"unusual": unusual} | {f"score_{k}": x for k, x in enumerate(scores.T, 1)}
    figures |= {f"p_{name}": p for name, p in result.checks._asdict().items()}
    figures |= result.diagnostics._asdict() if result.diagnostics else {}
    status = pl.Series(result.status.astype(np.int8))
    message = status.replace_strict({int(code): code.message for code in Status})
    if details := impossible_messages(fits, as_flag, partial(_written, times)):
        message = message.scatter(list(details), list(details.values()))
    return pl.DataFrame(
        {
            "curve": pl.Series(result.names),
            "status": status,
            "message": message,
            "n": observations_in(fits),
            **{name: _floats(values) for name, values in figures.items()},
        }
    )


def with_faults(summary: pl.DataFrame, diagnostics: DiagnosticValues, spec: Spec) -> pl.DataFrame:
    """The summary of a whole batch, since what is worth a warning depends on its size."""
    names = [
        pl.when(pl.Series(x)).then(pl.lit(name)) for name, x in diagnose(diagnostics, spec).items()
    ]
    faults = pl.concat_str(names, separator=" ", ignore_nulls=True)
    return summary.with_columns(faults=faults, left_out=diagnostics["left_out"].astype(int))


def with_labels(
    pieces: Iterable[pl.DataFrame], labels: Labels, names: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """They come last, so that no other column moves."""
    columns = [pl.Series(name, x, strict=False) for name, x in labels]
    place = {name: i for i, name in enumerate(names if labels else [])}
    curves, row = pl.Enum(list(place)), pl.Series(place.values())
    for piece in pieces:
        places = row.gather(piece["curve"].cast(curves).to_physical()) if labels else row
        yield piece.with_columns(
            x.gather(places).alias(label_column(x.name, piece.columns)) for x in columns
        )


def finished(
    name: str, pieces: Iterable[pl.DataFrame], labels: Labels, names: Sequence[str]
) -> Iterable[pl.DataFrame]:
    """Complete the pieces of one table with the columns that need the whole batch."""
    if name == "test":
        table = pl.concat(pieces)
        pieces = [table.with_columns(q=_floats(false_discovery_rates(table["p"].to_numpy())))]
    return pieces if name in ("points", "jump_table") else with_labels(pieces, labels, names)


def place_column(values: AnyArray, times: TimeFormat) -> pl.Series:
    """Places are numbers in the unit of t, or dates."""
    if times.kind == "date":
        return times.write(np.asarray(values))
    return _floats(10.0**values if times.log else values)


def _with_places(table: Mapping[str, AnyArray], times: TimeFormat) -> dict[str, pl.Series]:
    return {
        name: place_column(x, times) if "t" in name.split("_") else _floats(x)
        for name, x in table.items()
    }


def features_table(fits: Fits, wanted: TableOptions, times: TimeFormat) -> pl.DataFrame:
    """With windows, there is a row for each that a curve reaches into, and at least one."""
    table = feature_table(part_of(fits, wanted.part), wanted.level, wanted.features)
    curve, leading = np.arange(fits.shape[0]), {}
    if table["area"].ndim > 1:
        reached = ~np.isnan(table["start_t"])
        reached[:, 0] |= ~reached.any(axis=1)
        (curve, window), table = np.nonzero(reached), {k: x[reached] for k, x in table.items()}
        leading = {"window": pl.Series(window)}
    own = {"curve": pl.Series(fits.names), "status": pl.Series(fits.status.astype(np.int8))}
    return pl.DataFrame(own)[curve].with_columns(**leading, **_with_places(table, times))


def _by_name(fits: Fits, table: dict[str, np.ndarray], times: TimeFormat) -> pl.DataFrame:
    names = pl.Series(fits.names).gather(table.pop("curve"))
    return pl.DataFrame({"curve": names} | _with_places(table, times))


def coefficients_table(fits: Fits, wanted: TableOptions) -> pl.DataFrame:
    result = Result(fits)
    columns = {"curve": pl.Series(result.names), "status": pl.Series(result.status.astype(np.int8))}
    effects = named_arrays(fits, result, effect_names(fits.context.spec), wanted.level)
    return pl.DataFrame(columns | {name: _floats(x) for name, x in effects.items()})


def p_values_table(fits: Fits) -> pl.DataFrame:
    status = pl.Series(fits.status.astype(np.int8))
    return pl.DataFrame(
        {"curve": pl.Series(fits.names), "status": status, "p": _floats(flat_p_values(fits))}
    )


def tables_of(
    fits: Fits, wanted: TableOptions, times: TimeFormat, labels: pl.Series | None = None
) -> dict[str, Callable[[], pl.DataFrame]]:
    """What makes each table that was asked for, by its name among the outputs."""
    makers: dict[str, Callable[[], pl.DataFrame]] = {
        "points": partial(points_table, fits, wanted, times, labels),
        "features": partial(features_table, fits, wanted, times),
        "test": partial(p_values_table, fits),
        "peaks": lambda: _by_name(
            fits, Result(fits).peaks(wanted.level, scale=wanted.scale, part=wanted.part), times
        ),
        "jump_table": lambda: _by_name(fits, Result(fits).jumps(wanted.level), times),
        "coefficients": partial(coefficients_table, fits, wanted),
    }
    return {name: make for name, make in makers.items() if name in wanted.tables}
