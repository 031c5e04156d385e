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


def verdict(export: Export) -> str:
    """One of exact, refused and misread."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "export.txt")
        path.write_bytes(export.text.encode())
        try:
            return "exact" if is_exact(bassjax.read(path), export) else "misread"
        except InputError:
            return "refused"
