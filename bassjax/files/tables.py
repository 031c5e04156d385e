"""A result as the tables that the command writes."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bassjax.adapters.columns import join_curves, split_curves
from bassjax.api import fit_quietly
from bassjax.batch.times import TimeAxis
from bassjax.files.dataset import Chunk
from bassjax.files.limits import MOST_POINTS_PER_CURVE, InputError, check_limit
from bassjax.files.numbers import Numbers
from bassjax.files.times import TimeFormat
from bassjax.posterior.queries import observed_extent
from bassjax.posterior.result import Result
from bassjax.status import Status


@dataclass(frozen=True, kw_only=True)
class Report:
    """What to write about each curve."""

    level: float = 0.95
    simultaneous: bool = False
    deriv: int = 0
    grid: int | None = None  # points over each curve's own range
    at: tuple[float, ...] | None = None
    points: bool = True
    features: bool = False
    crossing: float | None = None


def parse_grid(grid: str | None, at: str | None, times: TimeFormat) -> dict[str, Any]:
    """The `grid` and `at` of a `Report`, from the flags of those names."""

    def parsed(flag: str, text: str) -> list[float]:
        cells = pl.Series(text.split(","))
        values = times.parse(cells, Numbers())
        values = values if times.kind == "date" else values.fill_null(Numbers().parse(cells))
        if values.has_nulls() or not values.is_finite().all():
            raise InputError(
                f"{flag} {text!r} does not hold times like the data's ({times.words or 'numbers'})."
            )
        return values.to_list()

    if grid is None:
        return {} if at is None else {"at": tuple(parsed("--at", at))}
    if at is not None:
        raise InputError("Give --grid or --at, not both.")
    *ends, count = grid.split(",")
    if len(ends) not in (0, 2) or not count.strip().isdecimal() or int(count) < 2:
        raise InputError(
            f"--grid is COUNT or FIRST,LAST,COUNT, with a count of 2 or more, not {grid!r}."
        )
    check_limit("--grid", int(count), MOST_POINTS_PER_CURVE, "Ask for fewer points.")
    if not ends:
        return {"grid": int(count)}
    first, last = parsed("--grid", ",".join(ends))
    return {"at": tuple(np.linspace(first, last, int(count)))}


def fit_chunk(chunk: Chunk, options: dict[str, Any], precision: str | None) -> Result:
    def curves(column: str) -> Any:
        return split_curves(chunk.points[column].to_numpy(), chunk.lengths)

    numbers = chunk.first + np.arange(len(chunk.names))
    given = options | ({precision: curves("w")} if precision else {})
    result = fit_quietly(curves("t"), curves("y"), numbers=numbers, **given)
    return dataclasses.replace(result, _names=tuple(chunk.names))


def with_axis(result: Result, axis: TimeAxis) -> Result:
    return dataclasses.replace(result, _context=dataclasses.replace(result._context, axis=axis))


def dated(result: Result, times: TimeFormat) -> Result:
    """The command counts dates in plain days. Saved fits and plots get real ones."""
    return with_axis(result, TimeAxis("days")) if times.kind == "date" else result


def _grid(result: Result, report: Report) -> np.ndarray | None:
    if report.grid is None:
        return (
            None if report.at is None else np.broadcast_to(report.at, (len(result), len(report.at)))
        )
    first, last = result._per_curve(lambda group: observed_extent(group.rows))
    return first + (last - first) * np.linspace(0, 1, report.grid)


def _floats(values: Any) -> pl.Series:
    return pl.Series(join_curves(values), nan_to_null=True)


def points_table(
    result: Result, report: Report, times: TimeFormat, labels: pl.Series | None
) -> pl.DataFrame:
    """One row per point of the data, or of the grid."""
    grid = _grid(result, report)
    curve = result if grid is None and not report.deriv else result.predict(grid, report.deriv)
    mean, (lower, upper) = curve.mean, curve.band(report.level, report.simultaneous)
    lengths = [len(x) for x in mean] if isinstance(mean, list) else mean.shape[1]
    owner = np.repeat(np.arange(len(result), dtype=np.uint32), lengths)
    if grid is not None or labels is None:
        labels = times.write(join_curves(result.t if grid is None else grid))
    columns = {"curve": pl.Series(result.names).gather(owner), "t": labels}
    if grid is None:
        columns["y"] = _floats(result.y)
    columns |= {
        "mean": _floats(mean),
        "sd": _floats(curve.sd),
        "lower": _floats(lower),
        "upper": _floats(upper),
    }
    columns["status"] = pl.Series(result.status.astype(np.int8)[owner])
    if grid is None and result._context.spec.df is not None:
        columns["weight"] = _floats(result.weight)
    return pl.DataFrame(columns)


def summary_table(result: Result) -> pl.DataFrame:
    """One row per curve."""

    def typical_noise(group: Any) -> np.ndarray:
        noise = group.fitted.points.noise_sd
        known = ~np.isnan(noise)
        with np.errstate(invalid="ignore"):
            return np.sum(noise, axis=-1, where=known) / known.sum(axis=-1)

    figures = {
        "edf": result.edf,
        "noise_sd": result._per_curve(typical_noise),
        "log_evidence": result.log_evidence,
    }
    figures |= {f"p_{name}": p for name, p in result.checks._asdict().items()}
    figures |= result.diagnostics._asdict() if result.diagnostics else {}
    status = pl.Series(result.status.astype(np.int8))
    return pl.DataFrame(
        {
            "curve": pl.Series(result.names),
            "status": status,
            "message": status.replace_strict({int(code): code.message for code in Status}),
            "n": result._per_curve(lambda group: np.sum(~np.isnan(group.rows.y), axis=-1)),
            **{name: _floats(values) for name, values in figures.items()},
        }
    )


def features_table(result: Result, report: Report, times: TimeFormat) -> pl.DataFrame:
    """Places are numbers in the unit of t, or dates."""
    columns = {"curve": pl.Series(result.names), "status": pl.Series(result.status.astype(np.int8))}
    for name, values in result.features(report.level, report.crossing).items():
        is_date = times.kind == "date" and "t" in name.split("_")
        columns[name] = times.write(values) if is_date else _floats(values)
    return pl.DataFrame(columns)


def tables_of(
    result: Result, report: Report, times: TimeFormat, labels: pl.Series | None = None
) -> dict[str, pl.DataFrame]:
    tables = {"summary": summary_table(result)}
    if report.points:
        tables["points"] = points_table(result, report, times, labels)
    if report.features:
        tables["features"] = features_table(result, report, times)
    return tables
