"""Put the report together, and write it."""

import html
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from bassjax.data.labels import Labels, as_arrays, of_some
from bassjax.diagnostics.faults import describe, diagnose, diagnostics_of, naming, status_sentences
from bassjax.diagnostics.screens import DiagnosticValues
from bassjax.options.advice import Wording
from bassjax.output.report.curves import ReportOptions, curves_section, population_section
from bassjax.output.report.sections import (
    MOST_CURVES,
    MOST_POINTS,
    MOST_POINTS_EACH,
    Column,
    Section,
    chosen_curves,
)
from bassjax.output.summary import (
    choice_in_words,
    counted,
    model_in_words,
    observations_in,
    sizes_in_words,
)
from bassjax.results.fits import Context, Fits
from bassjax.results.population import population_of, shared_values
from bassjax.status import Status
from bassjax.support.arrays import on_host
from bassjax.support.atomic import whole_file
from bassjax.support.extras import import_extra
from bassjax.version import __version__

_UNUSUAL = 0.5


class Reportable(ABC):
    """What adds a section of its own, as a `Comparison` does."""

    @abstractmethod
    def _section(self, level: float) -> Section: ...


class Batch(NamedTuple):
    """What a report needs of every curve. The command may not hold all their fits at once."""

    context: Context
    names: Sequence[str]
    labels: Labels
    points: np.ndarray
    status: np.ndarray
    diagnostics: DiagnosticValues
    unusual: np.ndarray | None
    fits_at: Callable[[np.ndarray], Fits]  # of the curves in these places, which are in order

    @classmethod
    def of(cls, fits: Fits) -> "Batch":
        names, flat = fits.titles, on_host(fits).flat()
        if not names:
            raise ValueError("There is nothing to report: this result has no curves.")
        unusual = shared_values(flat, "shared_unusual")
        return cls(
            flat.context,
            names,
            flat.labels,
            observations_in(flat),
            flat.status,
            diagnostics_of(flat),
            None if unusual is None else np.asarray(unusual),
            flat.select,
        )


def plotting_script() -> str:
    return str(import_extra("plotly.offline", "report").get_plotlyjs())


def _flags(batch: Batch) -> dict[str, np.ndarray]:
    """Which curves have each kind of warning, by the words that the table shows."""
    flags = {x.message.split(" (")[0]: batch.status == x for x in Status if x}
    flags |= diagnose(batch.diagnostics, batch.context.spec)
    return flags | ({} if batch.unusual is None else {"unusual": batch.unusual > _UNUSUAL})


def _warnings(batch: Batch, wording: Wording) -> list[str]:
    which, reading = naming(batch.names, batch.status.shape), batch.context.reading
    warnings = [x.removeprefix("warning: ") for x in reading if x.startswith("warning: ")]
    sentences = [f"no sound fit for {x}" for x in status_sentences(batch.status, which)]
    sentences += describe(batch.diagnostics, batch.context.spec, which, wording)
    if batch.unusual is not None and (unusual := batch.unusual > _UNUSUAL).any():
        sentences.append(
            f"the population does not describe {which(unusual)} well: look for a cause"
        )
    return warnings + [f"{x[0].upper()}{x[1:]}." for x in sentences]


def _what_is_shown(batch: Batch, places: np.ndarray, flagged: np.ndarray) -> str:
    text = "Choose a row to see its data, its fit and the band for the true curve."
    if len(places) < len(flagged):
        kept = flagged[places].sum()
        text += (
            f" A report holds at most {MOST_CURVES:,} curves and "
            f"{MOST_POINTS:,} points, so this one shows {len(places):,} of the "
            f"{len(flagged):,} curves: {kept:,} of the {flagged.sum():,} with a warning, and a "
            f"random {len(places) - kept:,} of the others."
        )
    if batch.points[places].max() > MOST_POINTS_EACH:
        text += (
            f" Curves of over {MOST_POINTS_EACH:,} points are drawn thinned, to the "
            "lowest and the highest point of each short stretch."
        )
    return text


def _sections(batch: Batch, shown: ReportOptions) -> list[Section]:
    flags = _flags(batch)
    places, flagged = chosen_curves(batch.points, flags), np.any([*flags.values()], 0)
    warned = [", ".join(name for name, x in flags.items() if x[i]) for i in places]
    columns = [Column("curve", np.array([batch.names[i] for i in places], object))]
    labels = as_arrays(of_some(batch.labels, places.tolist()))
    columns += [Column(name, x, exact=True) for name, x in labels.items()]
    columns += [Column("warning", np.array(warned), "The warnings above say what to do")]
    columns += [Column("n", batch.points[places], "The number of observations")]
    if batch.unusual is not None:
        meaning = "The probability that the population does not describe this curve"
        columns.append(Column("unusual", batch.unusual[places].round(3), meaning))
    fits, text = batch.fits_at(places), _what_is_shown(batch, places, flagged)
    sections = [curves_section(fits, columns, flagged[places], text, shown)]
    if (population := population_of(fits)) is not None:
        sections.append(population_section(population, fits, shown.level))
    return sections


def _items(lines: Sequence[str]) -> str:
    return "".join(f"<li>{html.escape(line)}</li>" for line in lines)


def _packaged(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def write_report(
    path: Path,
    batch: Batch,
    comparisons: Sequence[Reportable],
    shown: ReportOptions,
    wording: Wording,
) -> None:
    # Inside a script, the HTML parser acts on these two even where they stand in a string.
    plotting = re.sub(r"<(?=/script|!--)", r"\\x3C", plotting_script(), flags=re.IGNORECASE)
    with whole_file(path) as draft:
        sections = _sections(batch, shown) + [x._section(shown.level) for x in comparisons]
        data = json.dumps([x.as_json() for x in sections], separators=(",", ":"), allow_nan=False)
        reading = [x for x in batch.context.reading if not x.startswith("warning: ")]
        warnings, model = _warnings(batch, wording), model_in_words(batch.context, wording)
        which = naming(batch.names, batch.status.shape)
        chosen = choice_in_words(
            batch.context.spec, batch.context.asked, batch.diagnostics["left_out"], which, wording
        )
        page = Template(_packaged("page.html")).substitute(
            title=html.escape(sizes_in_words(batch.points)),
            model=html.escape(model + (f". It chose {chosen}" if chosen else "")),
            version=__version__,
            reading=_items(reading or ["The curves were given in Python, or by a saved fit."]),
            warnings_title=counted(len(warnings), "warning") if warnings else "No warnings",
            warnings=_items(warnings),
            style=_packaged("page.css"),
            data=data.replace("<", "\\u003c"),
            plotting=plotting,
            script=_packaged("page.js"),
        )
        draft.write_text(page, "utf-8", errors="replace")
