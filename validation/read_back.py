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


def verdict(export: Export) -> str:
    """One of exact, refused, misread, and misstated: read exactly, but not by its own flags."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "export.txt")
        path.write_bytes(export.text.encode())
        try:
            curves = bassjax.read(path)
        except InputError:
            return "refused"
        if not is_exact(curves, export):
            return "misread"
        return "exact" if _is_restated(path, curves) else "misstated"
