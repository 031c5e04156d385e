"""What the commands do: read, fit chunk by chunk, and write."""

import dataclasses
import math
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import bassjax
from bassjax.api import check_options
from bassjax.batch.progress import progress_bar
from bassjax.batch.times import TimeAxis
from bassjax.files import tables
from bassjax.files.atomic import whole_file
from bassjax.files.checkpoint import Checkpoint, checkpoint_in, fingerprint
from bassjax.files.cluster import map_on_cluster
from bassjax.files.dataset import Chunk, Dataset, Input
from bassjax.files.flags import ReadFlags
from bassjax.files.limits import InputError
from bassjax.files.output import STDOUT, Piece, check_destinations, is_parquet, write_table
from bassjax.files.store import read_fit, write_fit
from bassjax.files.tables import Report
from bassjax.files.times import TimeFormat
from bassjax.posterior.checks import Checks, residual_faults
from bassjax.posterior.result import Result, concatenate
from bassjax.status import Status

Say = Callable[[str], None]
_FLAGS = {
    "points": "-o",
    "summary": "--summary",
    "features": "--features",
    "fit": "--save",
    "plot": "--plot",
}
_PLOTTED = 24


@dataclass(frozen=True, kw_only=True)
class Request:
    """`outputs` maps "points", "summary", "features", "fit" and "plot" to their paths."""

    outputs: dict[str, Path]
    report: Report
    grid: str | None
    at: str | None

    def check(self, inputs: Sequence[Path]) -> None:
        check_destinations({_FLAGS[name]: path for name, path in self.outputs.items()}, inputs)
        plot = self.outputs.get("plot")
        if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
            raise InputError(f"--plot {plot} must end in .png, .pdf, .svg or .jpg.")

    def report_for(self, times: TimeFormat) -> Report:
        wanted: dict[str, Any] = {name: name in self.outputs for name in ("points", "features")}
        return dataclasses.replace(
            self.report, **wanted, **tables.parse_grid(self.grid, self.at, times)
        )


class _Work(NamedTuple):
    """Everything that a worker needs besides the chunk."""

    options: dict[str, Any]
    precision: str | None
    report: Report
    times: TimeFormat
    numeric_labels: bool
    keep_fit: bool
    plot: bool


class _Done(NamedTuple):
    tables: dict[str, pl.DataFrame]
    fits: dict[str, Result]
    seconds: float  # of fitting


def _process(work: _Work, chunk: Chunk) -> _Done:
    start = time.perf_counter()
    result = tables.fit_chunk(chunk, work.options, work.precision)
    seconds, labels = time.perf_counter() - start, chunk.points["label"]
    if work.numeric_labels and labels.dtype == pl.String:
        labels = chunk.points["t"]
    fits = {"fit": tables.dated(result, work.times)} if work.keep_fit else {}
    if work.plot and chunk.first == 0:
        fits["plot"] = tables.dated(result[:_PLOTTED], work.times)
    return _Done(tables.tables_of(result, work.report, work.times, labels), fits, seconds)


def _spool(given: str, scratch: Path, number: int) -> Input:
    """Readers go over a file more than once, which a pipe does not allow."""
    path = Path(given)
    if given != "-" and (path.is_file() or path.is_dir()):
        return Input(given, path)
    copy = scratch / f"input-{number}"
    with ExitStack() as stack:
        source = sys.stdin.buffer if given == "-" else stack.enter_context(path.open("rb"))
        shutil.copyfileobj(source, stack.enter_context(copy.open("wb")))
    return Input("stdin" if given == "-" else given, copy)


def _working_folder(outputs: dict[str, Path], resume: bool, stack: ExitStack) -> Path:
    on_disk = [
        path
        for path in outputs.values()
        if path != STDOUT and (path.is_file() or not path.exists())
    ]
    if on_disk and len(on_disk) == len(outputs):
        return on_disk[0].with_name(f"{on_disk[0].name}.partial")
    if resume:
        raise InputError("--resume needs every output to be a file: give -o.")
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bassjax-"))) / "work"


def _keep(checkpoint: Checkpoint, number: int, done: _Done) -> None:
    for name, table in done.tables.items():
        with whole_file(checkpoint.part(number, name)) as draft:
            table.write_ipc(draft, compression="uncompressed")
    for name, result in done.fits.items():
        write_fit(result, checkpoint.part(number, name))
    checkpoint.mark_done(number)


def _save_plot(result: Result, path: Path, level: float, total: int) -> None:
    import matplotlib

    matplotlib.use("agg")
    figure = result.plot(level, most=_PLOTTED)
    if total > _PLOTTED:
        figure.suptitle(f"The first {min(len(result), _PLOTTED)} of {total:,} curves")
    with whole_file(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)


def _tell_outcome(summary: pl.DataFrame, say: Say) -> int:
    """Returns how many curves have results."""

    def some(flags: np.ndarray) -> str:
        names = summary["curve"].filter(flags)
        listed = ", ".join(map(repr, names[:3])) + ", ..." * (len(names) > 3)
        return f"{len(names):,} curve(s) ({listed})"

    status = summary["status"].to_numpy()
    for code in filter(None, np.unique(status)):
        say(f"warning: {some(status == code)}: {Status(code).message}")
    checks = Checks(*(summary[f"p_{name}"].to_numpy() for name in Checks._fields))
    for flags, fault, remedy in residual_faults(checks):
        for python, flag in (
            ('errors="', "--errors "),
            ('noise="', "--noise "),
            ('model="', "--model "),
            ('"', ""),
            (" lam", " --lam"),
        ):
            remedy = remedy.replace(python, flag)
        say(f"warning: the residuals of {some(flags)} show {fault}: {remedy}")
    return int(np.isin(status, (Status.OK, Status.NOT_MIXED)).sum())


def run_fit(
    files: Sequence[str],
    flags: ReadFlags,
    options: dict[str, Any],
    request: Request,
    *,
    resume: bool,
    scheduler: str | None,
    quiet: bool,
    say: Say,
) -> int:
    """Returns how many curves have results."""
    started, outputs = time.perf_counter(), request.outputs
    try:
        check_options(options | {"weights": flags.weights, "yerr": flags.yerr})
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    request.check([Path(name) for name in files if name != "-"])

    with ExitStack() as stack:
        checkpoint = stack.enter_context(checkpoint_in(_working_folder(outputs, resume, stack)))
        inputs = [_spool(name, checkpoint.scratch, i) for i, name in enumerate(files)]
        dataset = Dataset(inputs, flags, checkpoint.scratch, say)
        report, count, times = request.report_for(dataset.times), len(dataset), dataset.times
        settings = (
            flags,
            sorted(options.items()),
            report,
            sorted(outputs),
            is_parquet(outputs.get("points", STDOUT)),
        )
        job = {
            "input": [
                fingerprint([given.path for given in inputs]),
                [given.name for given in inputs],
            ],
            "settings": repr(settings),
            "version of bassjax": bassjax.__version__,
        }
        checkpoint.begin(job, resume, say)

        precision = "yerr" if flags.yerr else "weights" if flags.weights else None
        numeric_labels = times.kind == "number" and is_parquet(outputs.get("points", STDOUT))
        own_bar = count == 1 and scheduler is None and not quiet
        options = options | {"progress": None if own_bar else False}
        process = partial(
            _process,
            _Work(
                options,
                precision,
                report,
                times,
                numeric_labels,
                "fit" in outputs,
                "plot" in outputs,
            ),
        )
        todo = [number for number in range(count) if not checkpoint.is_done(number)]
        chunks = map(dataset.chunk, todo)
        results = (
            map(process, chunks)
            if scheduler is None
            else map_on_cluster(scheduler, process, chunks)
        )
        fitting = 0.0
        with progress_bar(
            sum(map(dataset.curves_in, todo)), False if own_bar or quiet else None
        ) as advance:
            for number, done in zip(todo, results, strict=True):
                _keep(checkpoint, number, done)
                fitting += done.seconds
                advance(dataset.curves_in(number))

        def parts(name: str) -> list[Path]:
            return [checkpoint.part(number, name) for number in range(count)]

        summary = pl.concat(map(pl.read_ipc, parts("summary")), how="vertical_relaxed")
        fitted = _tell_outcome(summary, say)
        if "fit" in outputs:
            whole = concatenate([read_fit(path)[0] for path in parts("fit")])
            write_fit(
                dataclasses.replace(whole, _names=tuple(dataset.names)),
                outputs["fit"],
                dataclasses.asdict(times),
            )
        if "plot" in outputs:
            _save_plot(
                read_fit(checkpoint.part(0, "plot"))[0], outputs["plot"], report.level, len(summary)
            )
        for name in ("summary", "features", "points"):
            if name in outputs:
                write_table(parts(name), outputs[name])
    seconds = f"{time.perf_counter() - started:.1f} s" + f" ({fitting:.1f} s of fitting)" * (
        scheduler is None
    )
    say(f"fitted {fitted:,} of {len(summary):,} curve(s) in {seconds}")
    return fitted


def _flat(result: Result) -> Result:
    """A saved batch of any shape as a named list of curves."""
    count = math.prod(result.shape)
    names = result._names or tuple("/".join(map(str, i)) or "y" for i in np.ndindex(result.shape))
    if len(result.shape) != 1:
        import jax

        rank = len(result.shape)
        result = jax.tree.map(lambda x: x.reshape(count, *x.shape[rank:]), result)
    return dataclasses.replace(result, _names=names)


def _in_plain_numbers(result: Result, written: dict[str, Any] | None) -> tuple[Result, TimeFormat]:
    axis = result._context.axis
    shift = axis.origin / 86_400e6 if axis.unit == "days" else axis.origin
    groups = tuple(
        g._replace(rows=g.rows._replace(t=g.rows.t + shift)) if shift else g for g in result._groups
    )
    default = {"days": TimeFormat("date"), "seconds": TimeFormat("unit", "s")}.get(
        axis.unit or "", TimeFormat()
    )
    plain = tables.with_axis(dataclasses.replace(result, _groups=groups), TimeAxis())
    return plain, TimeFormat(**written) if written else default


def run_predict(path: Path, request: Request) -> None:
    request.check([path])
    saved, written = read_fit(path)
    result, times = _in_plain_numbers(_flat(saved), written)
    report = request.report_for(times)
    points = report.grid or len(report.at or ()) or max(g.rows.y.shape[-1] for g in result._groups)
    step = max(1, (1 << 20) // max(points, 1))
    makers = {
        "summary": tables.summary_table,
        "features": lambda part: tables.features_table(part, report, times),
        "points": lambda part: tables.points_table(part, report, times, None),
    }

    def pieces(name: str) -> Iterator[Piece]:
        return (makers[name](result[start : start + step]) for start in range(0, len(result), step))

    if "plot" in request.outputs:
        _save_plot(
            tables.dated(result[:_PLOTTED], times),
            request.outputs["plot"],
            report.level,
            len(result),
        )
    for name in makers:
        if name in request.outputs:
            write_table(pieces(name), request.outputs[name])
