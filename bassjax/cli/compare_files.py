"""`bassjax compare`: from files of curves or a saved fit, to tables of differences and a figure."""

import dataclasses
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.cli import fit_files
from bassjax.cli.chunk_work import fit_chunk, with_data
from bassjax.cli.files import (
    STDOUT,
    check_destinations,
    check_picture,
    sources_of,
    spool,
    write_table,
)
from bassjax.cli.fit_files import setup_for, tell_outcome
from bassjax.cli.flags import Value
from bassjax.cli.messages import Messages, as_flag
from bassjax.cli.pictures import check_report, write_figure
from bassjax.cli.predict_saved import named_flat, read_saved
from bassjax.cli.request import range_in
from bassjax.cli.result_tables import dated, place_column, summary_table
from bassjax.data.labels import Labels, as_arrays, label_named
from bassjax.data.time_axis import TimeAxis
from bassjax.diagnostics.faults import diagnostics_of
from bassjax.groups.compare import compare_fits, design_for
from bassjax.groups.comparison import Table, summary_of
from bassjax.groups.design import GroupDesign
from bassjax.output.feature_table import WantedFeatures
from bassjax.output.report.curves import ReportOptions
from bassjax.output.report.page import Batch, write_report
from bassjax.reading.chunks import Dataset
from bassjax.reading.instructions import ReadFlags, flag
from bassjax.reading.labelling.samples import with_samples
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.fits import Fits, concatenate
from bassjax.results.saving import is_saved_fit, write_fit
from bassjax.support.limits import InputError

_OUTPUTS = ("output", "stretches", "features", "differences", "means", "plot", "report", "save")
_ALL_T = (-np.inf, np.inf)


def _design(
    labels: Labels, fitted: np.ndarray, given: Mapping[str, Value], say: Callable[[str], object]
) -> GroupDesign:
    def named(name: str) -> dict[str, np.ndarray] | None:
        wanted = [x for text in given[name] for x in ([text] if text in known else text.split(","))]
        found = (label_named(flag(name), x, list(known)) for x in wanted)
        return {x: known[x] for x in found} or None

    known = as_arrays(labels)
    groups, replicate, within, adjust = map(named, ("group", "replicate", "within", "adjust"))
    return design_for(
        known,
        fitted,
        groups or {},
        given["control"],
        replicate,
        within,
        adjust,
        lambda x: say(f"warning: {x}"),
    )


def _from_data(
    files: Sequence[str],
    flags: ReadFlags,
    options: Mapping[str, object],
    given: Mapping[str, Value],
    scratch: Path,
    say: Messages,
) -> tuple[Fits, TimeFormat]:
    setup, saved_times = setup_for(options, flags, given["share_from"])
    tell = say.keeping(reading := list[str]())
    dataset = Dataset([spool(x, scratch, i) for i, x in enumerate(files)], flags, scratch, tell)
    # A slip in a label's name should not wait for the fit.
    _design(dataset.labels, np.ones(len(dataset.names), bool), given, lambda _: None)
    fit_files.refuse_other_times(given["share_from"], saved_times, dataset.times)
    setup = with_data(setup, dataset.times, dataset.covariates, dataset.levels, dataset.utc_offsets)
    setup = fit_files.learnt_from(dataset, setup, tell)
    setup.options["progress"] = False if say.quiet else None
    chunks = dataset.use_up(range(len(dataset)))
    fits = concatenate([fit_chunk(setup, chunk)[1] for chunk in chunks]).with_reading(reading)
    fits = (
        fits.named(dataset.names).with_labels(dataset.labels).with_axis_labels(dataset.axis_labels)
    )
    tell_outcome(summary_table(fits, dataset.times), diagnostics_of(fits), setup, say)
    return fits, dataset.times


def _from_saved(
    path: Path, flags: ReadFlags, fitting: list[str], say: Messages
) -> tuple[Fits, TimeFormat]:
    reading = [
        k for k, x in dataclasses.asdict(flags).items() if x and k not in ("samples", "t_range")
    ]
    if idle := reading + fitting:
        raise InputError(f"{path} is a saved fit, so {flag(idle[0])} cannot apply. Give the data.")
    saved, times = read_saved(path)
    fits = named_flat(saved)
    if flags.samples:
        fits = fits.with_labels(with_samples(flags.samples, fits.names or (), fits.labels, say))
    return fits, times


def _frame(table: Table, times: TimeFormat, has_places: bool) -> pl.DataFrame:
    """Differences between places are no places, and stay in the unit of t."""
    columns = {}
    for name, values in table.items():
        if has_places and (name == "t" or name.endswith("_t")):
            days = TimeAxis("days").encode(values) if values.dtype.kind == "M" else values
            columns[name] = place_column(days, times)
        elif name != "within" or values.dtype.kind != "U" or np.any(values != ""):
            columns[name] = pl.Series(values, nan_to_null=True)
    return pl.DataFrame(columns).with_columns(pl.col(pl.String).replace("", None))


def run_compare(
    files: Sequence[str],
    flags: ReadFlags,
    options: Mapping[str, object],
    fitting: list[str],
    given: Mapping[str, Value],
    say: Messages,
) -> int:
    """`fitting` are the model's flags that were given. Returns the number of p-values."""
    outputs = {name: given[name] for name in _OUTPUTS if given[name] is not None}
    if STDOUT not in outputs.values():
        outputs.setdefault("output", STDOUT)
    sources = sources_of(*files, flags.samples, given["share_from"], given["config"])
    check_destinations({flag(name): path for name, path in outputs.items()}, sources)
    if "plot" in outputs:
        check_picture("--plot", outputs["plot"])
    if "report" in outputs:
        check_report(outputs["report"])

    with tempfile.TemporaryDirectory(prefix="bassjax-") as scratch:
        if len(files) == 1 and is_saved_fit(path := Path(files[0])):
            fits, times = _from_saved(path, flags, fitting, say)
            t_range = range_in(times, flags.t_range)
        else:
            fits, times = _from_data(files, flags, options, given, Path(scratch), say)
            t_range = _ALL_T
    if "save" in outputs:
        write_fit(dated(fits, times), outputs["save"], dataclasses.asdict(times))

    tell = say.keeping(notes := list(fits.context.reading))
    design, level = _design(fits.labels, fits.has_results, given, tell), given["level"]
    found = compare_fits(dated(fits, times), design, given["deriv"], given["scale"], t_range)
    tables: dict[str, Callable[[], Table]] = {
        "output": found.table,
        "stretches": partial(found.stretches, level),
        "features": partial(found.features, level, given["crossing"], above=given["above"]),
        "differences": lambda: found.differences.table(level),
        "means": lambda: found.means.table(level),
    }
    for name in (x for x in tables if x in outputs):
        write_table([_frame(tables[name](), times, name != "features")], outputs[name])
    if "plot" in outputs:
        write_figure(partial(found.plot, level, most=given["plot_most"]), outputs["plot"], dpi=200)
        if len(found) > given["plot_most"]:
            say(f"the figure has the {given['plot_most']} lowest p-values: see --plot-most")
    if "report" in outputs:
        batch = Batch.of(dated(fits, times).with_reading(notes))
        wanted = WantedFeatures(given["crossing"], given["scale"], given["above"])
        write_report(outputs["report"], batch, [found], ReportOptions(level, wanted), as_flag)
    reasons = found.table()["reason"]
    for reason, count in zip(*np.unique(reasons[reasons != ""], return_counts=True), strict=True):
        say(f"warning: {count:,} comparison(s) have no p-value: {reason}")
    say(summary_of(found))
    return int(np.sum(reasons == ""))
