"""The way in for pandas and Polars dataframes."""

from typing import Any

import narwhals.stable.v2 as nw


def with_index_as_columns(table: object) -> nw.DataFrame[Any]:
    """The named levels of a pandas index become columns, and so does an index of dates."""
    frame: nw.DataFrame[Any] = nw.from_native(table, eager_only=True)  # type: ignore[call-overload]
    if (index := nw.maybe_get_index(frame)) is not None:
        levels = [x for x in index.names if x is not None and x not in frame.columns]
        if levels or (index.dtype.kind in "Mm" and index.name is None):
            return nw.from_native(frame.to_native().reset_index(levels or None))
    return frame
