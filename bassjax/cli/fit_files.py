"""`bassjax fit`: read the files, fit them chunk by chunk, and write what was asked for."""

import dataclasses
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import starmap
from pathlib import Path

import numpy as np
import polars as pl

from bassjax.backend.devices import CALLS_AT_ONCE, is_tuned_for_cpu
from bassjax.cli.chunk_work import (
    Checkpoint,
    Done,
    Work,
    checkpoint_in,
    fingerprint,
    fit_chunk,
    keep,
    outputs_of,
    process,
    sample_of_dataset,
    with_data,
)
from bassjax.cli.cluster import Cluster, Partitions, connected, surveyed
from bassjax.cli.files import STDOUT, is_parquet, sources_of, spool, write_table
from bassjax.cli.messages import Messages, as_flag
from bassjax.cli.pictures import Choice, selected, write_overview, write_plot, write_population
from bassjax.cli.predict_saved import read_saved
from bassjax.cli.request import Request
from bassjax.cli.result_tables import finished, with_faults, with_labels
from bassjax.configure import configure
from bassjax.diagnostics.faults import describe, diagnose
from bassjax.diagnostics.screens import DiagnosticValues
from bassjax.fitting.noise_choice import with_choice
from bassjax.fitting.setup import Setup
from bassjax.inference.sharing.learning import with_population
from bassjax.output.panels import Overview, outline_width, with_mixing
from bassjax.output.report.page import Batch, write_report
from bassjax.output.summary import choice_in_words
from bassjax.reading.chunks import Dataset
from bassjax.reading.instructions import ReadFlags
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.fits import Fits, concatenate
from bassjax.results.population import Population
from bassjax.results.result import Result
from bassjax.results.saving import read_fit, write_fit
from bassjax.status import WITH_RESULTS, Status
from bassjax.support.atomic import replace_folder
from bassjax.support.limits import InputError
from bassjax.support.pipeline import ahead, side_by_side
from bassjax.support.progress import progress_bar
from bassjax.version import __version__


def saved_population(path: Path) -> tuple[Population, TimeFormat]:
    fits, times = read_saved(path)
    if (population := Result(fits).population) is None:
        raise InputError(f"{path} holds no population. Make it with --share --save.")
    return population, times


def refuse_other_times(path: Path | None, saved: TimeFormat | None, given: TimeFormat) -> None:
    """Refuse times unlike a saved population's. Plain numbers go with any but dates."""
    if saved is None:
        return
    units = {x.unit or "h" for x in (saved, given) if x.kind not in ("number", "date")}
    if (saved.kind == "date", saved.log) != (given.kind == "date", given.log) or len(units) > 1:
        raise InputError(f"The times in {path} are not of the kind in the input. Use --share.")


def learnt_from(dataset: Dataset, setup: Setup, say: Messages) -> Setup:
    """The setup with any population learnt, and its noise chosen."""

    def parts() -> Iterator[tuple[object, object, object]]:
        for chunk in map(dataset.chunk, range(len(dataset))):
            yield chunk.curves("t"), chunk.curves("y"), chunk.weights

    setup = with_population(setup, parts, lambda text: say(f"warning: {text}"))
    if isinstance(population := setup.options["share"], Population):
        say(f"sharing a mean curve and {len(population.components)} component(s)")
    return with_choice(setup, sample_of_dataset(setup, dataset)) if setup.candidates else setup


def _is_file(output: Path) -> bool:
    return output != STDOUT and (output.is_file() or not output.exists())


def _working_folder(request: Request, resume: bool, stack: ExitStack) -> Path:
    outputs = list(request.outputs.values())
    if request.to_folder or (outputs and all(map(_is_file, outputs))):
        first = outputs[0].resolve() if request.to_folder else outputs[0]
        return first.with_name(f"{first.name}.partial")
    if resume:
        raise InputError("--resume needs every output to be a file: give -o.")
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bassjax-"))) / "work"


def tell_outcome(
    summary: pl.DataFrame, diagnostics: DiagnosticValues, setup: Setup, say: Messages
) -> None:
    def some(flags: np.ndarray) -> str:
        names = summary["curve"].filter(flags)
        listed = ", ".join(map(repr, names[:3])) + (", ..." if len(names) > 3 else "")
        return f"{len(names):,} curve(s) ({listed})"

    status = summary["status"].to_numpy()
    for code in filter(None, np.unique(status)):
        name, message = summary.filter(status == code).select("curve", "message").row(0)
        if code == Status.IMPOSSIBLE and not np.isin(status, WITH_RESULTS).any():
            raise InputError(f"No curve can be fitted: in {name!r}, {message}.")
        detail = f". In {name!r}, {message}" if message != Status(code).message else ""
        say(f"warning: {some(status == code)}: {Status(code).message}{detail}")
    if chosen := choice_in_words(setup.spec, setup.asked, diagnostics["left_out"], some, as_flag):
        say(f"chose {chosen}")
    for sentence in describe(diagnostics, setup.spec, some, as_flag):
        say(f"warning: {sentence}")


def _fit_chunks(
    dataset: Dataset, work: Work, checkpoint: Checkpoint, cluster: Cluster | None, quiet: bool
) -> float:
    """Fit the chunks that are not yet in the checkpoint, and return the seconds that it took."""
    fit_shows_bar = len(dataset) == 1 and cluster is None and not quiet
    work.setup.options["progress"] = None if fit_shows_bar else False
    todo = [number for number in range(len(dataset)) if not checkpoint.is_done(number)]
    chunks, seconds = ahead(dataset.use_up(todo)), 0.0
    done: Iterator[Done]
    if cluster is None:
        # One chunk fills a CPU's cores, but is a single call on an accelerator.
        at_once = 1 if is_tuned_for_cpu(work.setup.compute) else CALLS_AT_ONCE + 1
        # A spare chunk keeps the fitting going when a write is slow.
        fitted = side_by_side(partial(fit_chunk, work.setup), chunks, at_once, at_once + 1)
        done = starmap(partial(outputs_of, work), fitted)
    else:
        done = cluster.map_sent(partial(process, work), chunks)
    total = sum(map(dataset.curves_in, todo))
    with progress_bar(total, False if fit_shows_bar or quiet else None) as advance:
        for number, one in zip(todo, done, strict=True):
            keep(work, checkpoint, number, one)
            seconds += one.seconds
            advance(dataset.curves_in(number))
    return seconds


def _write_outputs(
    dataset: Dataset | Partitions,
    checkpoint: Checkpoint,
    request: Request,
    work: Work,
    reading: list[str],
    say: Messages,
) -> int:
    """`reading` is what was said of the input. Returns how many curves have results."""

    def parts(name: str) -> Iterator[pl.DataFrame]:
        return (checkpoint.table(number, name) for number in range(len(dataset)))

    def fits(name: str) -> Iterator[Fits]:
        return (read_fit(checkpoint.part(number, name))[0] for number in range(len(dataset)))

    summary = pl.concat(parts("summary"), how="vertical_relaxed")
    diagnostics = {x.name: x.to_numpy() for x in pl.concat(parts("diagnostics"))}
    spec, status, outputs = work.setup.spec, summary["status"].to_numpy(), request.outputs
    has_results = np.isin(status, WITH_RESULTS)
    tell_outcome(summary, diagnostics, work.setup, say)
    if "fit" in outputs:
        whole = concatenate(list(fits("fit"))).with_reading(reading)
        write_fit(
            whole.named(dataset.names).with_labels(dataset.labels),
            outputs["fit"],
            dataclasses.asdict(dataset.times),
        )
    if "report" in outputs:
        batch = Batch(
            next(fits("fit")).with_reading(reading).context,
            dataset.names,
            dataset.labels,
            summary["n"].to_numpy(),
            status,
            diagnostics,
            summary["unusual"].to_numpy() if "unusual" in summary else None,
            partial(selected, fits("fit")),
        )
        write_report(outputs["report"], batch, (), request.table_options.in_report, as_flag)
    if work.plotted is not None:
        shown = work.plotted.joined(fits("plot"), has_results, dataset.names)
        write_plot(shown, work.plotted, has_results, request.table_options.level, outputs["plot"])
    if work.keep_population:
        write_population(
            next(fits("population")), request.table_options.level, outputs["population_plot"]
        )
    if work.outline_width:
        outlines = pl.concat(parts("outlines"))["mean"].to_numpy()
        warned = with_mixing(diagnose(diagnostics, spec), status)
        overview = Overview(outlines, dataset.names, warned, work.axis_labels[1])
        write_overview(overview, request.one_scale, outputs["overview"])
    if "summary" in outputs:
        write_table(
            with_labels([with_faults(summary, diagnostics, spec)], dataset.labels, dataset.names),
            outputs["summary"],
        )
    for name in request.table_options.tables:
        if name == "points" and request.to_folder:
            replace_folder(outputs[name], checkpoint.partitions)
        else:
            write_table(finished(name, parts(name), dataset.labels, dataset.names), outputs[name])
    return int(has_results.sum())


def setup_for(
    options: Mapping[str, object], flags: ReadFlags, share_from: Path | None
) -> tuple[Setup, TimeFormat | None]:
    """The setup before any data is read, and how a saved population wrote its times."""
    given, saved_times = {**options, **flags.companions}, None
    given["covariates"] = dict.fromkeys(flags.covariates)
    if share_from:
        given["share"], saved_times = saved_population(share_from)
    return configure(given), saved_times


def run_fit(
    files: Sequence[str],
    flags: ReadFlags,
    options: Mapping[str, object],
    request: Request,
    say: Messages,
    resume: bool,
    scheduler: str | None,
    share_from: Path | None,
    config: Path | None,
) -> int:
    """Returns how many curves have results."""
    started, outputs = time.perf_counter(), request.outputs
    setup, saved_times = setup_for(options, flags, share_from)
    request.check_against(setup.spec)
    request.check(sources_of(*files, flags.samples, share_from, config))

    with ExitStack() as stack:
        checkpoint = stack.enter_context(checkpoint_in(_working_folder(request, resume, stack)))
        inputs = [spool(name, checkpoint.scratch, i) for i, name in enumerate(files)]
        cluster = stack.enter_context(connected(scheduler)) if scheduler else None
        tell = say.keeping(reading := list[str]())
        partitions = cluster and surveyed(cluster, inputs, flags, setup, request, checkpoint, tell)
        dataset = partitions or Dataset(inputs, flags, checkpoint.scratch, tell)
        wanted, times = request.table_options_for(dataset.times), dataset.times
        refuse_other_times(share_from, saved_times, times)
        setup = with_data(
            setup, dataset.times, dataset.covariates, dataset.levels, dataset.utc_offsets
        )
        parquet = request.to_folder or is_parquet(outputs.get("points", STDOUT))
        # The chunk size may change, as it must after a device has run out of memory.
        settings = sorted(x for x in options.items() if x[0] != "compute")
        run: dict[str, object] = {
            "input": [
                partitions.fingerprint
                if partitions
                else fingerprint([x.path for x in dataset.inputs]),
                [x.name for x in dataset.inputs],
            ],
            "way of writing the points": [request.to_folder, bool(partitions)],
            "settings": repr((flags, settings, wanted, sorted(outputs), parquet, request.plotted)),
            "sample sheet": flags.samples and fingerprint(sources_of(flags.samples)),
            "population": share_from and fingerprint([share_from]),
            "version of bassjax": __version__,
        }
        checkpoint.begin(run, resume, say)
        if isinstance(dataset, Dataset):
            setup = learnt_from(dataset, setup, tell)
        elif dataset.sample is not None:
            setup = with_choice(setup, dataset.sample)
        numeric_labels = times.kind == "number" and parquet
        plotted = Choice.of(request.plotted, dataset.names) if "plot" in outputs else None
        width = outline_width(len(dataset.names)) if "overview" in outputs else None
        work = Work(
            setup,
            wanted,
            times,
            numeric_labels,
            "fit" in outputs or "report" in outputs,
            plotted,
            width,
            dataset.axis_labels,
            "population_plot" in outputs and setup.spec.share,
            request.to_folder,
        )
        if isinstance(dataset, Dataset):
            fitting = _fit_chunks(dataset, work, checkpoint, cluster, say.quiet)
        else:
            dataset.fit(work, checkpoint, say.quiet)
        fitted = _write_outputs(dataset, checkpoint, request, work, reading, say)
    seconds = f"{time.perf_counter() - started:.1f} s"
    seconds += "" if scheduler else f" ({fitting:.1f} s of fitting)"
    say(f"fitted {fitted:,} of {len(dataset.names):,} curve(s) in {seconds}")
    return fitted
