"""What is done to one chunk, by the command itself or by a worker of a cluster."""

import time
from typing import NamedTuple

import numpy as np
import polars as pl

from bassjax.adapters.dask_workers import share_card_with_other_workers
from bassjax.backend.devices import is_tuned_for_cpu
from bassjax.cli.checkpoint import Checkpoint
from bassjax.cli.pictures import Choice
from bassjax.cli.request import TableOptions
from bassjax.cli.result_tables import dated, tables_of
from bassjax.cli.writers import write_table
from bassjax.configure import Setup
from bassjax.fitting import fit_curves
from bassjax.reading.chunks import Chunk
from bassjax.reading.notation.number_formats import Numbers
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.faults import diagnostics_of
from bassjax.results.fits import Fits
from bassjax.results.outlines import outlines_of
from bassjax.results.saving import write_fit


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


def fit_chunk(setup: Setup, chunk: Chunk) -> tuple[Chunk, Fits, float]:
    start = time.perf_counter()
    numbers = chunk.first + np.arange(len(chunk.names))
    setup = setup.with_inputs({"covariates": chunk.covariates})
    if (weights := chunk.weights) is not None:
        setup = setup.with_inputs({setup.input_at("weights")[0]: weights})
    # A CPU tests the curves later, while its other cores fit the next chunk.
    on_card = not is_tuned_for_cpu(setup.compute)
    fits = fit_curves(setup, chunk.curves("t"), chunk.curves("y"), numbers, on_card)
    fits = fits.named(chunk.names)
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
    tables = tables_of(fits, work.table_options, work.times, labels)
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
