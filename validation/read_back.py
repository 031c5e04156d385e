"""Whether the reader gives back the curves of a made-up export."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import bassjax
from bassjax.support.limits import InputError
from validation.exports import Export


def is_exact(curves, export: Export) -> bool:
    return curves.names == export.names and all(
        len(t) == len(y) == len(export.t)
        and np.allclose(
            t / np.timedelta64(1, "D") if t.dtype.kind == "m" else t, export.t, rtol=1e-12
        )
        and np.allclose(y, expected, rtol=1e-12, equal_nan=True)
        for t, y, expected in zip(_times(curves), curves.y, export.y, strict=True)
    )


def _times(curves):
    times = curves.t if isinstance(curves.t, list) else np.broadcast_to(curves.t, curves.y.shape)
    return [t - np.datetime64(0, "us") if t.dtype.kind == "M" else t for t in times]


def _is_restated(path: Path, curves) -> bool:
    """Whether the settings that the reader reports give the same values, block by block."""
    try:
        blocks = [bassjax.read(path, **settings) for settings in curves.settings]
    except InputError:
        return False
    again = [y for block in blocks for y in block.y]
    return len(again) == len(curves) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(again, curves.y, strict=True)
    )


def is_unmixed(curves, export: Export) -> bool:
    """A flag may ask for a part of the file, for another table, or for its rows as the curves. But
    no curve that runs along the true ones may take its values from several of them."""
    known = [set(y[~np.isnan(y)]) for y in export.y]
    sections = [set(y[~np.isnan(y)]) for y in export.y.T]
    for y in curves.y:
        own = set(y[~np.isnan(y)]) & set().union(*known)
        if len(own) > 3 and not any(len(own - x) <= 1 for x in known + sections):
            return False
    return True


def _follow(path: Path, refusal: InputError, export: Export) -> str:
    for settings in getattr(refusal, "readings", {}).values():
        try:
            if not is_unmixed(bassjax.read(path, **settings), export):
                return "misled"
        except InputError:
            continue  # A file may raise a second question once the first is answered.
    return "refused"


def verdict(export: Export) -> str:
    """Exact; refused; misread; misstated, which is read exactly, but not by its own flags; or
    misled, where a flag that a refusal offers mixes curves."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "export.txt")
        path.write_bytes(export.text.encode())
        try:
            curves = bassjax.read(path)
        except InputError as refusal:
            return _follow(path, refusal, export)
        if not is_exact(curves, export):
            return "misread"
        return "exact" if _is_restated(path, curves) else "misstated"
