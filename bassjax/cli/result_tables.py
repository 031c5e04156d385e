"""A result as the tables that the command writes."""

import numpy as np
import polars as pl

from bassjax.adapters.columns import join_curves
from bassjax.batch.standardise import observed_extent
from bassjax.batch.time_axis import TimeAxis
from bassjax.cli.request import Report
from bassjax.model.observations import kind_of
from bassjax.model.spec import Spec
from bassjax.reading.time_formats import TimeFormat
from bassjax.results.faults import diagnose
from bassjax.results.fits import Fits, Group, PerPoint
from bassjax.results.result import Result
from bassjax.results.signs import Signs
from bassjax.status import Status


def dated(fits: Fits, times: TimeFormat) -> Fits:
    """The command counts dates in plain days. Saved fits and plots get real ones."""
    return fits.with_axis(TimeAxis("days")) if times.kind == "date" else fits


def _grid(fits: Fits, report: Report) -> np.ndarray | None:
    if report.grid is None:
        return None if report.at is None else np.tile(report.at, (*fits.shape, 1))
    first, last = fits.per_curve([observed_extent(group.rows) for group in fits.groups])
    return np.asarray(first + (last - first) * np.linspace(0, 1, report.grid))


def _floats(values: PerPoint) -> pl.Series:
    return pl.Series(join_curves(values), nan_to_null=True)


def points_table(
    fits: Fits, report: Report, times: TimeFormat, labels: pl.Series | None
) -> pl.DataFrame:
    """One row per point of the data, or of the grid."""
    result, grid = Result(fits), _grid(fits, report)
    curve = result if grid is None and not report.deriv else result.predict(grid, report.deriv)
    mean, (lower, upper) = curve.mean, curve.band(report.level, report.simultaneous)
    lengths = [len(x) for x in mean] if isinstance(mean, list) else [mean.shape[1]] * len(mean)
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
    if grid is None:
        columns |= {x: _floats(getattr(result, x)) for x in kind_of(fits.context.spec).per_point}
    return pl.DataFrame(columns)


def summary_table(fits: Fits) -> pl.DataFrame:
    """One row per curve."""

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
    figures |= {f"p_{name}": p for name, p in result.checks._asdict().items()}
    figures |= result.diagnostics._asdict() if result.diagnostics else {}
    status = pl.Series(result.status.astype(np.int8))
    return pl.DataFrame(
        {
            "curve": pl.Series(result.names),
            "status": status,
            "message": status.replace_strict({int(code): code.message for code in Status}),
            "n": fits.per_curve([np.sum(~np.isnan(g.rows.y), axis=-1) for g in fits.groups]),
            **{name: _floats(values) for name, values in figures.items()},
        }
    )


def with_faults(summary: pl.DataFrame, signs: Signs, spec: Spec) -> pl.DataFrame:
    """The summary of a whole batch, since what is worth a warning depends on its size."""
    names = [pl.when(pl.Series(x)).then(pl.lit(name)) for name, x in diagnose(signs, spec).items()]
    return summary.with_columns(faults=pl.concat_str(names, separator=" ", ignore_nulls=True))


def features_table(fits: Fits, report: Report, times: TimeFormat) -> pl.DataFrame:
    """Places are numbers in the unit of t, or dates."""
    result = Result(fits)
    columns = {"curve": pl.Series(result.names), "status": pl.Series(result.status.astype(np.int8))}
    for name, values in result.features(report.level, report.crossing).items():
        is_date = times.kind == "date" and "t" in name.split("_")
        if times.log and "t" in name.split("_"):
            values = 10.0**values
        columns[name] = times.write(np.asarray(values)) if is_date else _floats(values)
    return pl.DataFrame(columns)


def tables_of(
    fits: Fits, report: Report, times: TimeFormat, labels: pl.Series | None = None
) -> dict[str, pl.DataFrame]:
    tables = {"summary": summary_table(fits)}
    if report.points:
        tables["points"] = points_table(fits, report, times, labels)
    if report.features:
        tables["features"] = features_table(fits, report, times)
    return tables
