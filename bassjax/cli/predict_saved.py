"""`bassjax predict`: write the same tables from a saved fit."""

from pathlib import Path

from bassjax.cli.files import write_table
from bassjax.cli.messages import as_flag
from bassjax.cli.pictures import Choice, write_overview, write_plot, write_population
from bassjax.cli.request import Request
from bassjax.cli.result_tables import (
    dated,
    finished,
    summary_table,
    tables_of,
    with_faults,
    with_labels,
)
from bassjax.diagnostics.faults import diagnostics_of
from bassjax.output.panels import overview_of
from bassjax.output.report.page import Batch, write_report
from bassjax.reading.notation.time_formats import TimeFormat
from bassjax.results.fits import Fits
from bassjax.results.saving import read_fit

_POINTS_AT_ONCE = 1 << 20
_FORMAT_OF_UNIT = {
    "days": TimeFormat("date"),
    "seconds": TimeFormat("unit", "s"),
    None: TimeFormat(),
}


def read_saved(path: Path) -> tuple[Fits, TimeFormat]:
    """A saved fit, with t in the plain numbers that the command counts in."""
    saved, written = read_fit(path)
    times = TimeFormat(**written) if written else _FORMAT_OF_UNIT[saved.context.axis.unit]
    return saved.in_plain_numbers(), times


def named_flat(saved: Fits) -> Fits:
    return saved.flat().named(saved.titles)


def run_predict(path: Path, request: Request) -> None:
    request.check([path])
    saved, times = read_saved(path)
    request.check_against(saved.context.spec)
    fits, wanted = named_flat(saved), request.table_options_for(times)
    names = fits.names or ()

    if "report" in request.outputs:
        batch = Batch.of(dated(fits, times))
        write_report(request.outputs["report"], batch, (), wanted.in_report, as_flag)
    if "plot" in request.outputs:
        choice = Choice.of(request.plotted, names)
        shown = dated(choice.shown(fits, 0), times)
        write_plot(shown, choice, fits.has_results, wanted.level, request.outputs["plot"])
    if "population_plot" in request.outputs:
        write_population(dated(fits, times), wanted.level, request.outputs["population_plot"])
    if "overview" in request.outputs:
        write_overview(overview_of(fits), request.one_scale, request.outputs["overview"])
    if "summary" in request.outputs:
        summary = with_faults(summary_table(fits, times), diagnostics_of(fits), fits.context.spec)
        write_table(with_labels([summary], fits.labels, names), request.outputs["summary"])
    points = wanted.grid or len(wanted.at or ()) or max(g.rows.y.shape[-1] for g in fits.groups)
    step = max(1, _POINTS_AT_ONCE // max(points, 1))
    for name in wanted.tables:
        pieces = (fits.select(slice(i, i + step)) for i in range(0, len(names), step))
        tables = (tables_of(piece, wanted, times)[name]() for piece in pieces)
        write_table(finished(name, tables, fits.labels, names), request.outputs[name])
