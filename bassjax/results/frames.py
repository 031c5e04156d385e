"""Tidy dataframes of a result's points."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from bassjax.reading.labelling.labels import as_arrays
from bassjax.results.fits import Fits, PerPoint
from bassjax.support.forking import require_threads

Library = Literal["polars", "pandas"]
DataFrame: TypeAlias = Any  # of that library


def as_frame(columns: Mapping[str, np.ndarray], library: Library) -> DataFrame:
    if library not in get_args(Library):
        raise ValueError(f"library must be 'polars' or 'pandas', not {library!r}.")
    if library == "pandas":
        import pandas

        return pandas.DataFrame(dict(columns))
    require_threads("Polars")
    import polars as pl

    def series(name: str, x: np.ndarray) -> pl.Series:
        if x.dtype.kind == "O":
            return pl.Series(name, x.tolist(), strict=False)
        return pl.Series(name, x, nan_to_null=True)

    return pl.DataFrame([series(name, x) for name, x in columns.items()])


def join_curves(values: PerPoint) -> np.ndarray:
    """One curve after another."""
    return np.concatenate(values) if isinstance(values, list) else np.ravel(np.asarray(values))


def points_frame(
    fits: Fits, t: PerPoint, values: Mapping[str, PerPoint], library: Library
) -> DataFrame:
    """A row for each t that is not padding, with its curve's name, status and labels. `t` is in
    the fit's own numbers."""
    status = np.ravel(fits.status).astype(np.int8)
    lengths = [len(x) for x in t] if isinstance(t, list) else t.shape[-1]
    times = join_curves(t)
    given = ~np.isnan(times)
    curve = np.repeat(np.arange(len(status)), lengths)[given]
    columns = {
        "curve": curve if fits.names is None else np.array(fits.names, object)[curve],
        "t": np.asarray(fits.context.axis.decode(times[given])),
        **{name: join_curves(x)[given] for name, x in values.items()},
        "status": status[curve],
    }
    for name, x in as_arrays(fits.labels).items():
        while name in columns:
            name = f"label_{name}"
        columns[name] = (x.astype(object) if x.dtype.kind == "U" else x)[curve]
    return as_frame(columns, library)
