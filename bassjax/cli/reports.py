"""`--report`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bassjax.results.fits import Fits, concatenate
from bassjax.results.report.page import plotting_script
from bassjax.support.limits import InputError


def check_report(path: Path) -> None:
    """Before any work."""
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
