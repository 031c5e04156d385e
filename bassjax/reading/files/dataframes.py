"""A dataframe, stored as Parquet so that it is read as any other table is."""

from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl


def _series(name: object, column: "nw.Series[Any]") -> pl.Series:
    """Through NumPy or a list, since pandas and Polars exchange anything else only with PyArrow."""
    if column.dtype.is_float():
        return pl.Series(str(name), column.to_numpy(), nan_to_null=True)
    cells = zip(column.to_list(), column.is_null().to_list(), strict=True)
    values = [None if missing else getattr(x, "start_time", x) for x, missing in cells]
    return pl.Series(str(name), values, strict=False)


def store_dataframe(table: object, path: Path) -> None:
    """The named levels of a pandas index become columns, and so does an index of dates."""
    if not isinstance(table, pl.DataFrame):
        frame: nw.DataFrame[Any] = nw.from_native(table, eager_only=True)  # type: ignore[call-overload]
        index = nw.maybe_get_index(frame)
        if index is not None:
            levels = [x for x in index.names if x is not None and x not in frame.columns]
            if levels or (index.dtype.kind in "Mm" and index.name is None):
                frame = nw.from_native(frame.to_native().reset_index(levels or None))
        table = pl.DataFrame([_series(name, frame.get_column(name)) for name in frame.columns])
    table.write_parquet(path)
