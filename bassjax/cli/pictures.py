"""The commands' pictures and report. Matplotlib is imported only when it is needed."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bassjax.output.panels import Overview
from bassjax.output.report.page import plotting_script
from bassjax.results.fits import Fits, concatenate, matching
from bassjax.results.result import Result
from bassjax.support.atomic import whole_file
from bassjax.support.limits import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLOTTED, _MOST_CHOSEN = 24, 96


class Choice(NamedTuple):
    """The curves that --plot draws, as far as they can be fitted."""

    places: np.ndarray | None  # None for all

    @classmethod
    def of(cls, wanted: Sequence[str], names: Sequence[str]) -> "Choice":
        return cls(np.array(matching(wanted, names)) if wanted else None)

    @property
    def most(self) -> int:
        return _PLOTTED if self.places is None else _MOST_CHOSEN

    def among(self, first: int, count: int) -> np.ndarray:
        """The chosen curves' places in a chunk, counted from its `first` curve."""
        places = np.arange(count) if self.places is None else self.places - first
        return places[(places >= 0) & (places < count)]

    def shown(self, fits: Fits, first: int) -> Fits:
        """The fits to draw from a chunk. If none was fitted, it is one that shows why."""
        places = self.among(first, fits.shape[0])
        fitted = places[fits.has_results[places]]
        return fits.select(fitted[: self.most] if len(fitted) else places[:1])

    def joined(self, parts: Iterable[Fits], has_results: np.ndarray, names: Sequence[str]) -> Fits:
        """What `shown` would give for a whole batch, from what it gave for each chunk."""
        chosen = self.among(0, len(has_results))
        wanted = chosen[has_results[chosen]][: self.most].tolist() or chosen[:1].tolist()
        taken, numbers = list[Fits](), list[int]()
        for part in parts:
            in_part = np.asarray(part.per_curve([group.number for group in part.groups])).tolist()
            if set(in_part) & set(wanted):
                taken, numbers = [*taken, part], numbers + in_part
            if set(wanted) <= set(numbers):
                break
        shown = concatenate(taken).select(np.array([numbers.index(x) for x in wanted]))
        return shown.named([names[x] for x in wanted])


def _save(figure: "Figure", path: Path, dpi: int = 110) -> None:
    with whole_file(path) as draft:
        kind = path.suffix[1:].lower()
        packing = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(draft, format=kind, dpi=dpi, **packing)  # type: ignore[arg-type]


def _without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def write_figure(draw: Callable[[], "Figure"], path: Path, dpi: int) -> None:
    _without_a_screen()
    _save(draw(), path, dpi)


def write_plot(
    shown: Fits, choice: Choice, has_results: np.ndarray, level: float, path: Path
) -> None:
    _without_a_screen()
    from bassjax.output.plot import plot_panels

    chosen = has_results[choice.among(0, len(has_results))]
    _save(plot_panels(shown, level, list(shown.names or ()), int(chosen.sum()), len(chosen)), path)


def write_overview(overview: Overview, one_scale: bool | None, path: Path) -> None:
    _without_a_screen()
    from bassjax.output.overview import plot_overview

    _save(plot_overview(*overview, one_scale), path)


def write_population(fits: Fits, level: float, path: Path) -> None:
    _without_a_screen()
    population = Result(fits).population
    assert population is not None
    _save(population.plot(level), path)


def check_report(path: Path) -> None:
    """Fail before any work is done if the report could not be written."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report {path} must end in .html.")
    plotting_script()


def selected(chunks: Iterable[Fits], places: np.ndarray) -> Fits:
    """The curves in these places of the whole batch, with one chunk in memory at a time."""
    parts, first = [], 0
    for chunk in chunks:
        stop = first + chunk.shape[0]
        if len(own := places[(places >= first) & (places < stop)]):
            parts.append(chunk.select(own - first))
        first = stop
    return concatenate(parts)
