"""What the user asked for: the options of `fit`, by flags or in TOML, and what to write."""

import contextlib
import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from bassjax.cli.files import STDOUT, check_destinations, check_picture
from bassjax.cli.flags import BESIDE_NOTHING, Value
from bassjax.cli.pictures import check_report
from bassjax.configure import settings_class
from bassjax.data.calendar import Calendar
from bassjax.data.repeats import TimeUnit
from bassjax.model.assembly import model_of
from bassjax.model.spec import PARTS, Spec
from bassjax.options.declared import OPTIONS, Option
from bassjax.output.feature_table import WantedFeatures, Windows, level_to_cross
from bassjax.output.report.curves import ReportOptions
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.prediction import refuse_without_covariates
from bassjax.support.limits import MOST_POINTS_PER_CURVE, InputError, check_limit

_WRITTEN = {name: declared for name, declared in OPTIONS.items() if not declared.python_only}
_KEYS = [name for name, declared in _WRITTEN.items() if not declared.classes]
_TABLES = {kind.__name__.lower(): kind for option in _WRITTEN.values() for kind in option.classes}


def _value(name: str, declared: Option, given: object) -> object:
    if isinstance(given, str) and (declared.whole or declared.positive):
        with contextlib.suppress(ValueError):
            given = int(given) if declared.whole else float(given)
    declared.check(name, given)
    return given


def _instance(kind: type, fields: object) -> object:
    if not isinstance(fields, dict):
        raise InputError(f"{kind.__name__.lower()} must be a table, as [{kind.__name__.lower()}].")
    if unknown := [name for name in fields if name not in kind.__annotations__]:
        names = ", ".join(kind.__annotations__)
        raise InputError(f"{kind.__name__} has no {unknown[0]!r}. It has {names}.")
    try:
        return kind(**fields)
    except ValueError as error:
        raise InputError(str(error)) from None


def to_options(table: Mapping[str, object]) -> dict[str, object]:
    """Keyword arguments of `fit`. Of [laplace] and [sampler], the method takes its own."""
    allowed = [*_KEYS, *_TABLES]
    if unknown := [name for name in table if name not in allowed]:
        raise InputError(f"There is no setting {unknown[0]!r}. There are {', '.join(allowed)}.")
    options = {name: _value(name, OPTIONS[name], table[name]) for name in _KEYS if name in table}
    objects = {kind: _instance(kind, table.get(name, {})) for name, kind in _TABLES.items()}
    for name, declared in _WRITTEN.items():
        if len(declared.classes) == 1:
            options[name] = objects[declared.classes[0]]
    return options | {"settings": objects[settings_class(table.get("method"))]}


def read_config(path: Path) -> dict[str, object]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


_TABLES_OF_CURVES = ("features", "peaks", "test", "jump_table", "coefficients", "points")
_FLAGS = {
    "points": "-o",
    "summary": "--summary",
    "features": "--features",
    "peaks": "--peaks",
    "test": "--test",
    "jump_table": "--jump-table",
    "coefficients": "--coefficients",
    "fit": "--save",
    "report": "--report",
    "plot": "--plot",
    "overview": "--overview",
    "population_plot": "--population-plot",
}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """What to write about each curve."""

    level: float = 0.95
    simultaneous: bool = False
    deriv: Literal[0, 1, 2] = 0
    grid: int | None = None  # points over each curve's own range
    at: tuple[float, ...] | None = None
    tables: tuple[str, ...] = ("points",)  # by their names among the outputs
    crossing: str | None = None
    scale: Literal["y", "link"] = "y"
    part: str = "whole"
    above: float | None = None
    windows: Windows | None = None

    @property
    def features(self) -> WantedFeatures:
        return WantedFeatures(self.crossing, self.scale, self.above, self.windows)

    @property
    def in_report(self) -> ReportOptions:
        return ReportOptions(self.level, self.features._replace(windows=None), self.deriv)


def range_in(times: TimeFormat, t_range: str | None) -> tuple[float, float]:
    """The limits of `--t-range`, in the numbers that the curves were fitted against."""
    with np.errstate(all="ignore"):
        limits = times.limits(t_range)
        return tuple(np.log10(np.maximum(limits, 0)).tolist()) if times.log else limits


def _with_grid(
    wanted: TableOptions, grid: str | None, at: str | None, times: TimeFormat
) -> TableOptions:
    def parsed(flag: str, text: str) -> list[float]:
        values = times.typed(text.split(","))
        if values is None:
            raise InputError(
                f"{flag} {text!r} does not hold times like the data's ({times.words or 'numbers'})."
            )
        if times.log and min(values) <= 0:
            raise InputError(f"{flag} {text!r} must be above 0, as t is on a log scale.")
        return np.log10(values).tolist() if times.log else values

    if grid is None:
        return wanted if at is None else replace(wanted, at=tuple(parsed("--at", at)))
    if at is not None:
        raise InputError("Give --grid or --at, not both.")
    *ends, count = grid.split(",")
    if len(ends) not in (0, 2) or not count.strip().isdecimal() or int(count) < 2:
        raise InputError(
            f"--grid is COUNT or FIRST,LAST,COUNT, with a count of 2 or more, not {grid!r}."
        )
    check_limit("--grid", int(count), MOST_POINTS_PER_CURVE, "Ask for fewer points.")
    if not ends:
        return replace(wanted, grid=int(count))
    first, last = parsed("--grid", ",".join(ends))
    return replace(wanted, at=tuple(np.linspace(first, last, int(count))))


def _names_folder(given: str | Path | None) -> bool:
    return given is not None and (str(given).endswith(("/", os.sep)) or Path(given).is_dir())


@dataclass(frozen=True)
class Request:
    outputs: dict[str, Path]  # by the names in `_FLAGS`
    table_options: TableOptions
    grid: str | None  # as written, until the data shows how to read times
    at: str | None
    plotted: tuple[str, ...]  # names and patterns
    to_folder: bool = False  # the points go to a folder of Parquet files
    t_range: str | None = None
    every: str | None = None
    one_scale: bool | None = None

    @classmethod
    def from_flags(cls, given: Mapping[str, Value], folders: bool = False) -> "Request":
        for name in ("crossing", "above"):
            if given[name] is not None and given["features"] is given["report"] is None:
                raise InputError(
                    f"--{name} adds to --features and --report: give one of those too."
                )
        if (given["every"] or given["t_range"]) and given["features"] is None:
            raise InputError("--every and --t-range set the windows of --features: give that too.")
        level_to_cross(given["crossing"])
        if given["plot_curves"] and given["plot"] is None:
            raise InputError("--plot-curves chooses the curves of --plot: give that too.")
        paths = {name: given.get(name) for name in _FLAGS} | {"fit": given.get("save")}
        if paths["features"] == BESIDE_NOTHING:
            paths |= {"features": paths["points"] or STDOUT, "points": None}
        elif paths["points"] is paths["report"] is None and "-" not in (
            str(paths[x]) for x in ("summary", *_TABLES_OF_CURVES)
        ):
            paths["points"] = STDOUT
        outputs = {name: Path(path) for name, path in paths.items() if path is not None}
        wanted = TableOptions(
            **{
                name: given[name]
                for name in ("level", "simultaneous", "deriv", "crossing", "scale", "above")
            },
            part=part.lower() if (part := given["part"]).lower() in PARTS else part,
            tables=tuple(x for x in _TABLES_OF_CURVES if x in outputs),
        )
        to_folder = folders and _names_folder(paths["points"])
        later = {name: given[name] for name in ("grid", "at", "t_range", "every", "one_scale")}
        return cls(outputs, wanted, plotted=given["plot_curves"], to_folder=to_folder, **later)

    def check(self, inputs: Sequence[Path]) -> None:
        by_flag = {_FLAGS[name]: path for name, path in self.outputs.items()}
        check_destinations(by_flag, inputs, self.to_folder)
        for name in {"plot", "overview", "population_plot"} & set(self.outputs):
            check_picture(_FLAGS[name], self.outputs[name])
        if "report" in self.outputs:
            check_report(self.outputs["report"])

    def check_against(self, spec: Spec) -> None:
        if "jump_table" in self.outputs and not spec.jumps:
            raise InputError("--jump-table needs a fit with --jumps.")
        if "population_plot" in self.outputs and not spec.share:
            raise InputError("--population-plot needs a fit with --share or --share-from.")
        if "coefficients" in self.outputs and not spec.covariates:
            raise InputError("--coefficients needs a fit with --covariates.")
        if "test" in self.outputs and spec.quantile is not None:
            raise InputError("--test is of a curve's mean, so it takes no --quantile.")
        model_of(spec).refuse_other_part(self.table_options.part)
        if "points" in self.outputs and (self.grid or self.at):
            asked = replace(spec, part=self.table_options.part)
            refuse_without_covariates(asked, self.table_options.deriv, self.table_options.scale)

    def table_options_for(self, times: TimeFormat) -> TableOptions:
        unit = TimeUnit(times.unit_seconds, Calendar(0) if times.kind == "date" else None)
        windows = Windows.of(range_in(times, self.t_range), self.every, unit)
        return _with_grid(replace(self.table_options, windows=windows), self.grid, self.at, times)
