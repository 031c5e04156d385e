"""The pictures that the commands write. Matplotlib is imported only when one is asked for."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bassjax.results.choosing import matching
from bassjax.results.fits import Fits, concatenate
from bassjax.support.atomic import whole_file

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
        """Counted from `first`."""
        own = np.arange(count) if self.places is None else self.places - first
        return own[(own >= 0) & (own < count)]

    def shown(self, fits: Fits, first: int) -> Fits:
        """Of a chunk that starts at this curve. If none was fitted, one that shows why."""
        own = self.among(first, fits.shape[0])
        fitted = own[fits.has_results[own]]
        return fits.select(fitted[: self.most] if len(fitted) else own[:1])


def _save(figure: "Figure", path: Path) -> None:
    with whole_file(path) as draft:
        kind = path.suffix[1:].lower()
        packing = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(draft, format=kind, dpi=110, **packing)  # type: ignore[arg-type]


def _without_a_screen() -> None:
    import matplotlib

    matplotlib.use("agg")


def write_plot(
    parts: Iterable[Fits], choice: Choice, has_results: np.ndarray, level: float, path: Path
) -> None:
    """`parts` are what `Choice.shown` gave for each chunk."""
    _without_a_screen()
    from bassjax.results.plot import plot_panels

    chosen, taken = has_results[choice.among(0, len(has_results))], list[Fits]()
    for part in parts:
        if part.shape[0] and (part.has_results.all() or not chosen.any()):
            taken.append(part)
        if sum(x.shape[0] for x in taken) >= min(choice.most, max(chosen.sum(), 1)):
            break
    titles = [name for part in taken for name in part.names or ()][: choice.most]
    _save(plot_panels(concatenate(taken), level, titles, int(chosen.sum()), len(chosen)), path)


def write_overview(
    outlines: np.ndarray,
    names: Sequence[str],
    warned: dict[str, np.ndarray],
    y_label: str,
    path: Path,
) -> None:
    _without_a_screen()
    from bassjax.results.overview import plot_overview

    _save(plot_overview(outlines, names, warned, y_label), path)
