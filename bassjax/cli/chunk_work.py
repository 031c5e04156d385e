"""What the command or a worker does to one chunk, and the folder that keeps finished chunks."""

import hashlib
import json
import shutil
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from filelock import FileLock, Timeout

from bassjax.adapters.dask_arrays import share_card_with_other_workers
from bassjax.backend.devices import is_tuned_for_cpu
from bassjax.cli.files import write_table
from bassjax.cli.pictures import Choice
from bassjax.cli.request import TableOptions
from bassjax.cli.result_tables import dated, summary_table, tables_of
from bassjax.data.calendar import Calendar
from bassjax.data.categories import Levels, column_names
from bassjax.data.repeats import TimeUnit
from bassjax.data.times import UtcOffsets
from bassjax.diagnostics.faults import diagnostics_of
from bassjax.fitting.batch import prepare
from bassjax.fitting.curves import fit_curves
from bassjax.fitting.sample import NoiseSample, merged, sample_from
from bassjax.fitting.setup import Setup
from bassjax.options.declared import covariate_names
from bassjax.output.panels import outlines_of
from bassjax.reading.chunks import Chunk, Dataset
from bassjax.reading.curves import PerCurve
from bassjax.reading.files.file_formats import parquet_files
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.fits import Fits
from bassjax.results.saving import write_fit
from bassjax.support.atomic import whole_file
from bassjax.support.limits import InputError
from bassjax.support.pipeline import ahead

_MANIFEST, _LOCK = "job.json", "lock"


def fingerprint(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        for member in parquet_files(path) if path.is_dir() else [path]:
            with member.open("rb") as file:
                digest.update(str(member.relative_to(path)).encode())
                digest.update(
                    hashlib.file_digest(file, lambda: hashlib.sha1(usedforsecurity=False)).digest()
                )
    return digest.hexdigest()


class Checkpoint:
    """`scratch` starts empty in every run. `chunks` outlives an interruption."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.scratch, self.chunks = folder, folder / "scratch", folder / "chunks"
        self.run: dict[str, object] = {}

    def part(self, number: int, name: str) -> Path:
        return self.chunks / f"{number}-{name}"

    @property
    def partitions(self) -> Path:
        """The folder that takes the output's name in the end."""
        return self.chunks / "points"

    def partition(self, number: int) -> Path:
        return self.partitions / f"part-{number:06}.parquet"

    def keep_table(self, number: int, name: str, table: pl.DataFrame) -> None:
        """Names and times repeat, and pack to almost nothing. Fitted values hardly pack at all."""
        labels = list(takewhile(("curve", "t").__contains__, table.columns))
        if labels:
            with self.part(number, f"{name}-labels").open("wb") as file:
                table.select(labels).write_ipc(file, compression="lz4")
        with self.part(number, name).open("wb") as file:
            table.drop(labels).write_ipc(file, compression="uncompressed")

    def table(self, number: int, name: str) -> pl.DataFrame:
        values = pl.read_ipc(self.part(number, name).read_bytes())
        labels = self.part(number, f"{name}-labels")
        return pl.read_ipc(labels.read_bytes()).hstack(values) if labels.exists() else values

    def _checksum(self, number: int) -> str:
        checksum = 0
        paths = {*self.chunks.glob(f"{number}-*"), *filter(Path.exists, [self.partition(number)])}
        for path in sorted(paths - {self.part(number, "done")}):
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    checksum = zlib.crc32(block, checksum)
        return str(checksum)

    def is_done(self, number: int) -> bool:
        """Chunks are not forced to the disk, which is slow. So a power cut may have spoilt one."""
        mark = self.part(number, "done")
        return mark.exists() and mark.read_bytes() == self._checksum(number).encode()

    def mark_done(self, number: int) -> None:
        self.part(number, "done").write_text(self._checksum(number))

    @property
    def finished(self) -> int:
        return len(list(self.chunks.glob("*-done")))

    def begin(self, run: dict[str, object], resume: bool, say: Callable[[str], None]) -> None:
        """`run` describes whatever the results depend on."""
        manifest, self.run = self.folder / _MANIFEST, run
        if resume and manifest.exists():
            earlier = json.loads(manifest.read_text())
            if changed := [name for name in run if earlier.get(name) != run[name]]:
                raise InputError(
                    f"Cannot resume: the {' and the '.join(changed)} changed since {self.folder} "
                    "was written. Leave out --resume to start afresh."
                )
            say(f"resuming after {self.finished} finished chunk(s)")
            self.partitions.mkdir(exist_ok=True)
            return
        if self.finished:
            say(
                f"starting afresh: without --resume, the unfinished run in {self.folder} is dropped"
            )
        manifest.unlink(missing_ok=True)
        shutil.rmtree(self.chunks, ignore_errors=True)
        self.partitions.mkdir(parents=True, exist_ok=True)
        with whole_file(manifest) as draft:
            draft.write_text(json.dumps(run))

    @contextmanager
    def for_worker(self, number: int) -> Iterator[None]:
        """A killed command's tasks go on for a while. They must neither meet the tasks of a resumed
        run in one chunk's files, nor add to another run."""
        with FileLock(self.chunks / f"{_LOCK}-{number}"):
            if json.loads((self.folder / _MANIFEST).read_text()) != self.run:
                raise OSError(f"Another run has taken over {self.folder}.")
            yield


@contextmanager
def checkpoint_in(folder: Path) -> Iterator[Checkpoint]:
    """The folder is removed at the end, unless a failure leaves finished chunks in it."""
    if folder.exists() and not (
        folder.is_dir()
        and all(
            p.name.strip(".").startswith((_LOCK, _MANIFEST, "scratch", "chunks"))
            for p in folder.iterdir()
        )
    ):
        raise InputError(f"{folder} is in the way of this run's working folder. Move it.")
    folder.mkdir(0o700, exist_ok=True)  # the output may be private
    checkpoint, lock, succeeded = Checkpoint(folder), FileLock(folder / _LOCK, timeout=0), False
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing the same output, in {folder}.") from None
    try:
        shutil.rmtree(checkpoint.scratch, ignore_errors=True)
        checkpoint.scratch.mkdir()
        yield checkpoint
        succeeded = True
    finally:
        shutil.rmtree(checkpoint.scratch, ignore_errors=True)
        remove = succeeded or not checkpoint.finished
        if remove:
            # First, so that a kill in the middle of the removal leaves nothing to resume from.
            (folder / _MANIFEST).unlink(missing_ok=True)
        lock.release()
        if remove:
            shutil.rmtree(folder, ignore_errors=True)


class Work(NamedTuple):
    """Everything that a worker needs besides the chunk."""

    setup: Setup
    table_options: TableOptions
    times: TimeFormat
    numeric_labels: bool
    keep_fit: bool
    plotted: Choice | None
    outline_width: int | None
    axis_labels: tuple[str, str]
    keep_population: bool
    to_folder: bool  # each chunk's points become a Parquet file


class Done(NamedTuple):
    tables: dict[str, pl.DataFrame]
    fits: dict[str, Fits]
    seconds: float  # of fitting


def with_data(
    setup: Setup,
    times: TimeFormat,
    covariates: Iterable[str],
    levels: Levels,
    offsets: Callable[[], UtcOffsets],
) -> Setup:
    """Complete it once the data shows its times' format and its covariates."""
    repeats_by_date = times.kind == "date" and setup.lengths[1] is not None
    calendar = Calendar(0, offsets()) if repeats_by_date else None
    columns = column_names(covariate_names(dict.fromkeys(covariates)), levels)
    spec = replace(setup.spec, covariates=columns, levels=levels)
    return setup._replace(spec=spec, unit=TimeUnit(times.unit_seconds, calendar))


def _arguments(setup: Setup, chunk: Chunk) -> tuple[Setup, PerCurve, PerCurve, np.ndarray]:
    setup = setup.with_inputs({"covariates": chunk.covariates})
    if (weights := chunk.weights) is not None:
        setup = setup.with_inputs({setup.input_at("weights")[0]: weights})
    return setup, chunk.curves("t"), chunk.curves("y"), chunk.first + np.arange(len(chunk.names))


def sample_of_dataset(setup: Setup, dataset: Dataset) -> NoiseSample:
    chunks = ahead(map(dataset.chunk, range(len(dataset))))
    return reduce(merged, (sample_from(prepare(*_arguments(setup, chunk))) for chunk in chunks))


def fit_chunk(setup: Setup, chunk: Chunk) -> tuple[Chunk, Fits, float]:
    start = time.perf_counter()
    # A CPU tests the curves later, while its other cores fit the next chunk.
    on_card = not is_tuned_for_cpu(setup.compute)
    fits = fit_curves(*_arguments(setup, chunk), on_card).named(chunk.names)
    return chunk, fits, time.perf_counter() - start


def outputs_of(work: Work, chunk: Chunk, fits: Fits, seconds: float) -> Done:
    labels = chunk.points["label"]
    if work.numeric_labels and labels.dtype == pl.String:
        labels = Numbers().parse(labels) if work.times.log else chunk.points["t"]
    fits = fits.with_axis_labels(work.axis_labels)
    kept = {"fit": dated(fits, work.times)} if work.keep_fit else {}
    if work.plotted is not None:
        kept["plot"] = dated(work.plotted.shown(fits, chunk.first), work.times)
    if work.keep_population and chunk.first == 0:
        kept["population"] = dated(fits.select(slice(1)), work.times)
    makers = tables_of(fits, work.table_options, work.times, labels)
    tables = {"summary": summary_table(fits, work.times)} | {
        k: make() for k, make in makers.items()
    }
    if work.outline_width:
        tables["outlines"] = pl.DataFrame({"mean": outlines_of(fits, work.outline_width)})
    # Ragged chunks give their diagnostics in another order.
    tables["diagnostics"] = pl.DataFrame(dict(sorted(diagnostics_of(fits).items())))
    return Done(tables, kept, seconds)


def process(work: Work, chunk: Chunk) -> Done:
    share_card_with_other_workers()
    return outputs_of(work, *fit_chunk(work.setup, chunk))


def keep(work: Work, checkpoint: Checkpoint, number: int, done: Done) -> None:
    for name, table in done.tables.items():
        if name == "points" and work.to_folder:
            write_table([table], checkpoint.partition(number))
        else:
            checkpoint.keep_table(number, name, table)
    for name, fits in done.fits.items():
        write_fit(fits, checkpoint.part(number, name))
    checkpoint.mark_done(number)
