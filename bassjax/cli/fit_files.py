"""`bassjax fit`: read the files, fit them chunk by chunk, and write what was asked for."""

import dataclasses
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.adapters.dask_workers import share_card_with_other_workers
from bassjax.batch.repeats import TimeUnit
from bassjax.cli import sharing
from bassjax.cli.checkpoint import Checkpoint, checkpoint_in, fingerprint
from bassjax.cli.cluster import map_on_cluster
from bassjax.cli.messages import Messages, as_flag
from bassjax.cli.pictures import Choice, write_overview, write_plot, write_population
from bassjax.cli.request import Report, Request
from bassjax.cli.result_tables import dated, tables_of, with_faults, with_labels
from bassjax.cli.spooling import spool
from bassjax.cli.writers import STDOUT, Add, is_parquet, sources_of, table_writer, write_table
from bassjax.configure import Setup, configure
from bassjax.fitting import fit_curves
from bassjax.model.calendar import Calendar
from bassjax.model.spec import Spec
from bassjax.options.inputs import covariate_names
from bassjax.reading.chunks import Chunk, Dataset
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.diagnostics import DiagnosticValues
from bassjax.results.faults import describe, diagnose, diagnostics_of
from bassjax.results.fits import Fits, concatenate
from bassjax.results.outlines import Overview, outline_width, outlines_of, with_mixing
from bassjax.results.saving import read_fit, write_fit
from bassjax.runtime.devices import CALLS_AT_ONCE, is_tuned_for_cpu
from bassjax.runtime.progress import progress_bar
from bassjax.status import WITH_RESULTS, Status
from bassjax.support.limits import InputError
from bassjax.support.pipeline import ahead, side_by_side
from bassjax.version import __version__


class _Work(NamedTuple):
    """Everything that a worker needs besides the chunk."""

    setup: Setup
    report: Report
    times: TimeFormat
    numeric_labels: bool
    keep_fit: bool
    plotted: Choice | None
    outline_width: int | None
    axis_labels: tuple[str, str]
    keep_population: bool


class _Done(NamedTuple):
    tables: dict[str, pl.DataFrame]
    fits: dict[str, Fits]
    seconds: float  # of fitting


def fit_chunk(setup: Setup, chunk: Chunk) -> tuple[Chunk, Fits, float]:
    start = time.perf_counter()
    numbers = chunk.first + np.arange(len(chunk.names))
    setup = setup.with_inputs({"covariates": chunk.covariates})
    if (weights := chunk.weights) is not None:
        setup = setup.with_inputs({setup.input_at("weights")[0]: weights})
    fits = fit_curves(setup, chunk.curves("t"), chunk.curves("y"), numbers).named(chunk.names)
    return chunk, fits, time.perf_counter() - start


def _report(work: _Work, chunk: Chunk, fits: Fits, seconds: float) -> _Done:
    labels = chunk.points["label"]
    if work.numeric_labels and labels.dtype == pl.String:
        labels = Numbers().parse(labels) if work.times.log else chunk.points["t"]
    fits = fits.with_axis_labels(work.axis_labels)
    kept = {"fit": dated(fits, work.times)} if work.keep_fit else {}
    if work.plotted is not None:
        kept["plot"] = dated(work.plotted.shown(fits, chunk.first), work.times)
    if work.keep_population and chunk.first == 0:
        kept["population"] = dated(fits.select(slice(1)), work.times)
    tables = tables_of(fits, work.report, work.times, labels)
    if work.outline_width:
        tables["outlines"] = pl.DataFrame({"mean": outlines_of(fits, work.outline_width)})
    # Ragged chunks give their diagnostics in another order.
    tables["diagnostics"] = pl.DataFrame(dict(sorted(diagnostics_of(fits).items())))
    return _Done(tables, kept, seconds)


def _process(work: _Work, chunk: Chunk) -> _Done:
    share_card_with_other_workers()
    return _report(work, *fit_chunk(work.setup, chunk))


def _is_file(output: Path) -> bool:
    return output != STDOUT and (output.is_file() or not output.exists())


def _working_folder(outputs: dict[str, Path], resume: bool, stack: ExitStack) -> Path:
    if outputs and all(map(_is_file, outputs.values())):
        first = next(iter(outputs.values()))
        return first.with_name(f"{first.name}.partial")
    if resume:
        raise InputError("--resume needs every output to be a file: give -o.")
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bassjax-"))) / "work"


def _keep(checkpoint: Checkpoint, number: int, done: _Done) -> None:
    for name, table in done.tables.items():
        checkpoint.keep_table(number, name, table)
    for name, fits in done.fits.items():
        write_fit(fits, checkpoint.part(number, name))
    checkpoint.mark_done(number)


def tell_outcome(
    summary: pl.DataFrame, diagnostics: DiagnosticValues, spec: Spec, say: Messages
) -> None:
    def some(flags: np.ndarray) -> str:
        names = summary["curve"].filter(flags)
        listed = ", ".join(map(repr, names[:3])) + ", ..." * (len(names) > 3)
        return f"{len(names):,} curve(s) ({listed})"

    status = summary["status"].to_numpy()
    for code in filter(None, np.unique(status)):
        name, message = summary.filter(status == code).select("curve", "message").row(0)
        if code == Status.IMPOSSIBLE and not np.isin(status, WITH_RESULTS).any():
            raise InputError(f"No curve can be fitted: in {name!r}, {message}.")
        detail = f". In {name!r}, {message}" * (message != Status(code).message)
        say(f"warning: {some(status == code)}: {Status(code).message}{detail}")
    for sentence in describe(diagnostics, spec, some, as_flag):
        say(f"warning: {sentence}")


def _fit_chunks(
    dataset: Dataset,
    work: _Work,
    checkpoint: Checkpoint,
    scheduler: str | None,
    quiet: bool,
    add_points: Add | None,
) -> float:
    """Those that are not yet in the checkpoint. Returns the seconds of fitting."""
    fit_shows_bar = len(dataset) == 1 and scheduler is None and not quiet
    work.setup.options["progress"] = None if fit_shows_bar else False
    todo = [number for number in range(len(dataset)) if not checkpoint.is_done(number)]
    chunks, seconds = ahead(dataset.use_up(todo)), 0.0
    done: Iterator[_Done]
    if scheduler is None:
        # One chunk fills a CPU's cores, but is a single call on an accelerator.
        at_once = 1 if is_tuned_for_cpu(work.setup.compute) else CALLS_AT_ONCE + 1
        # A spare chunk keeps the fitting going when a write is slow.
        fitted = side_by_side(partial(fit_chunk, work.setup), chunks, at_once, at_once + 1)
        done = starmap(partial(_report, work), fitted)
    else:
        done = map_on_cluster(scheduler, partial(_process, work), chunks)
    total = sum(map(dataset.curves_in, todo))
    with progress_bar(total, False if fit_shows_bar or quiet else None) as advance:
        for number in range(len(dataset)):
            if number in todo:
                _keep(checkpoint, number, one := next(done))
                seconds += one.seconds
                advance(dataset.curves_in(number))
            if add_points:
                fresh = number in todo
                add_points(one.tables["points"] if fresh else checkpoint.table(number, "points"))
    return seconds


def _write_outputs(
    dataset: Dataset, checkpoint: Checkpoint, request: Request, work: _Work, say: Messages
) -> int:
    """Returns how many curves have results."""

    def parts(name: str) -> Iterator[pl.DataFrame]:
        return (checkpoint.table(number, name) for number in range(len(dataset)))

    def fits(name: str) -> Iterator[Fits]:
        return (read_fit(checkpoint.part(number, name))[0] for number in range(len(dataset)))

    summary = pl.concat(parts("summary"), how="vertical_relaxed")
    diagnostics = {x.name: x.to_numpy() for x in pl.concat(parts("diagnostics"))}
    spec, status, outputs = work.setup.spec, summary["status"].to_numpy(), request.outputs
    has_results = np.isin(status, WITH_RESULTS)
    tell_outcome(summary, diagnostics, spec, say)
    if "fit" in outputs:
        whole = concatenate(list(fits("fit")))
        write_fit(
            whole.named(dataset.names).with_labels(dataset.labels),
            outputs["fit"],
            dataclasses.asdict(dataset.times),
        )
    if work.plotted is not None:
        shown = work.plotted.joined(fits("plot"), has_results, dataset.names)
        write_plot(shown, work.plotted, has_results, request.report.level, outputs["plot"])
    if work.keep_population:
        write_population(next(fits("population")), request.report.level, outputs["population_plot"])
    if work.outline_width:
        outlines = pl.concat(parts("outlines"))["mean"].to_numpy()
        warned = with_mixing(diagnose(diagnostics, spec), status)
        overview = Overview(outlines, dataset.names, warned, work.axis_labels[1])
        write_overview(overview, outputs["overview"])
    if "summary" in outputs:
        write_table(
            with_labels([with_faults(summary, diagnostics, spec)], dataset.labels),
            outputs["summary"],
        )
    for name in ("features", "coefficients"):
        if name in outputs:
            write_table(with_labels(parts(name), dataset.labels), outputs[name])
    if "jump_table" in outputs:
        write_table(parts("jump_table"), outputs["jump_table"])
    if "points" in outputs and not _is_file(outputs["points"]):
        write_table(parts("points"), outputs["points"])
    return int(has_results.sum())


def setup_for(
    options: Mapping[str, object], flags: ReadFlags, share_from: Path | None
) -> tuple[Setup, TimeFormat | None]:
    """Before the data is read. Also returns how a saved population wrote its times."""
    given, saved_times = {**options, **flags.companions}, None
    given["covariates"] = dict.fromkeys(flags.covariates)
    if share_from:
        given["share"], saved_times = sharing.saved_population(share_from)
    return configure(given), saved_times


def with_data(
    setup: Setup, dataset: Dataset, share_from: Path | None, saved_times: TimeFormat | None
) -> Setup:
    """Once the data shows how its times are written, and which covariates it has."""
    times = dataset.times
    if share_from and saved_times:
        sharing.refuse_other_times(share_from, saved_times, times)
    repeats_by_date = times.kind == "date" and setup.lengths[1] is not None
    calendar = Calendar(0, dataset.utc_offsets()) if repeats_by_date else None
    spec = dataclasses.replace(
        setup.spec, covariates=covariate_names(dict.fromkeys(dataset.covariates))
    )
    return setup._replace(spec=spec, unit=TimeUnit(times.unit_seconds, calendar))


def run_fit(
    files: Sequence[str],
    flags: ReadFlags,
    options: Mapping[str, object],
    request: Request,
    say: Messages,
    resume: bool,
    scheduler: str | None,
    share_from: Path | None,
) -> int:
    """Returns how many curves have results."""
    started, outputs = time.perf_counter(), request.outputs
    setup, saved_times = setup_for(options, flags, share_from)
    request.check_against(setup.spec)
    request.check(sources_of(*files, flags.samples, share_from))

    with ExitStack() as stack:
        checkpoint = stack.enter_context(checkpoint_in(_working_folder(outputs, resume, stack)))
        inputs = [spool(name, checkpoint.scratch, i) for i, name in enumerate(files)]
        dataset = Dataset(inputs, flags, checkpoint.scratch, say)
        report, times = request.report_for(dataset.times), dataset.times
        setup = with_data(setup, dataset, share_from, saved_times)
        parquet = is_parquet(outputs.get("points", STDOUT))
        # The chunk size may change, as it must after a device has run out of memory.
        settings = sorted(x for x in options.items() if x[0] != "compute")
        run: dict[str, object] = {
            "input": [
                fingerprint([x.path for x in dataset.inputs]),
                [x.name for x in dataset.inputs],
            ],
            "settings": repr((flags, settings, report, sorted(outputs), parquet, request.plotted)),
            "sample sheet": flags.samples and fingerprint(sources_of(flags.samples)),
            "population": share_from and fingerprint([share_from]),
            "version of bassjax": __version__,
        }
        checkpoint.begin(run, resume, say)
        setup = sharing.learnt_from(dataset, setup, say)
        numeric_labels = times.kind == "number" and parquet
        plotted = Choice.of(request.plotted, dataset.names) if "plot" in outputs else None
        width = outline_width(len(dataset.names)) if "overview" in outputs else None
        work = _Work(
            setup,
            report,
            times,
            numeric_labels,
            "fit" in outputs,
            plotted,
            width,
            dataset.axis_labels,
            "population_plot" in outputs and setup.spec.share,
        )
        # A file of points is written while the fitting goes on, and takes its name last.
        points = outputs.get("points", STDOUT)
        add_points = stack.enter_context(table_writer(points)) if _is_file(points) else None
        fitting = _fit_chunks(dataset, work, checkpoint, scheduler, say.quiet, add_points)
        fitted = _write_outputs(dataset, checkpoint, request, work, say)
    seconds = f"{time.perf_counter() - started:.1f} s"
    seconds += f" ({fitting:.1f} s of fitting)" * (scheduler is None)
    say(f"fitted {fitted:,} of {len(dataset.names):,} curve(s) in {seconds}")
    return fitted
