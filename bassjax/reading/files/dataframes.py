"""A dataframe, stored as Parquet so that it is read as any other table is."""

from pathlib import Path
from typing import Any

import narwhals.stable.v2 as nw
import polars as pl

from bassjax.data.dataframes import with_index_as_columns


def _series(name: object, column: "nw.Series[Any]") -> pl.Series:
    """Go through NumPy or a list, since pandas and Polars need PyArrow for anything else."""
    if column.dtype.is_float():
        return pl.Series(str(name), column.to_numpy(), nan_to_null=True)
    if column.dtype == nw.Duration or (
        column.dtype == nw.Datetime and not getattr(column.dtype, "time_zone", None)
    ):
        given = column.to_numpy()  # A list would lose nanoseconds.
        return pl.Series(
            str(name),
            given if "ns" in given.dtype.name else given.astype(f"{given.dtype.kind}8[us]"),
        )
    cells = zip(column.to_list(), column.is_null().to_list(), strict=True)
    values = [None if missing else getattr(x, "start_time", x) for x, missing in cells]
    series = pl.Series(str(name), values, strict=False)
    if column.dtype in (nw.Categorical, nw.Enum) and not series.dtype.is_temporal():
        return series.cast(pl.String).cast(pl.Categorical)
    return series


def store_dataframe(table: object, path: Path) -> None:
    if not isinstance(table, pl.DataFrame):
        frame = with_index_as_columns(table)
        table = pl.DataFrame([_series(name, frame.get_column(name)) for name in frame.columns])
    table.write_parquet(path)
