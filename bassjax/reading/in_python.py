"""`read`: the command's reader, for Python."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np
import polars as pl
from narwhals.stable.v2.typing import IntoDataFrame

from bassjax.data.labels import as_arrays
from bassjax.reading.chunks import Chunk, Dataset, Input
from bassjax.reading.curves import Curves, split_curves
from bassjax.reading.files.typed import open_dataframe
from bassjax.reading.instructions import IN_PYTHON, Clock, DateOrder, LayoutName, ReadFlags
from bassjax.reading.reader import Reader
from bassjax.support.process import require_threads

Column = str | int
Columns = Column | Sequence[Column]
Source = str | os.PathLike[str]
_WORDS = {"layout": get_args(LayoutName), "date_order": get_args(DateOrder)}
_WORDS |= {"clock": get_args(Clock), "decimal": (".", ",")}
_LEAST = {"header_line": 0, "header_rows": 1, "first_line": 1, "last_line": 1, "first_year": 1}


def _as_flag(name: str, value: object) -> Any:
    """Numbers and lists become the text that the command would get."""
    if name in _WORDS and value not in _WORDS[name]:
        raise ValueError(f"{name} is one of {_WORDS[name]}, not {value!r}.")
    if name in _LEAST and not (isinstance(value, int) and value >= _LEAST[name]):
        raise ValueError(f"{name} is a whole number from {_LEAST[name]}, not {value!r}.")
    items = value if isinstance(value, list | tuple) else [value]
    texts, default = tuple("" if x is None else str(x) for x in items), getattr(ReadFlags, name)
    if name in _LEAST or default is False:
        return value
    return texts if default == () else ",".join(texts)


def _gather(dataset: Dataset, flags: ReadFlags, said: list[str]) -> Curves:
    chunks = (dataset.chunk(i).points.drop("label") for i in range(len(dataset)))
    whole = Chunk(0, dataset.names, dataset.lengths, pl.concat(chunks, how="vertical_relaxed"))
    t = whole.points["t"].to_numpy(writable=True)
    if dataset.times.kind == "date":
        t = (10 * np.round(t * 86_400e5).astype(np.int64)).astype("datetime64[us]")
    times = split_curves(t, dataset.lengths)
    if isinstance(times, np.ndarray) and np.all(times == times[0]):
        times = times[0].copy()
    arrays = {name: whole.weights if given else None for name, given in flags.companions.items()}
    return Curves(
        times,
        whole.curves("y"),
        dataset.names,
        axis_labels=dataset.axis_labels,
        description="\n".join(x for x in said if not x.startswith("warning: ")),
        warnings=tuple(x.removeprefix("warning: ") for x in said if x.startswith("warning: ")),
        settings=list(dataset.accounts[0][1].settings.values()),
        labels=as_arrays(dataset.labels),
        utc_offsets=dataset.utc_offsets(),
        covariates=whole.covariates,
        **arrays,
    )


def _inputs(given: Any, flags: ReadFlags) -> list[Input]:
    if hasattr(given, "columns"):
        return [Input("dataframe", Path(), Reader(open_dataframe(given), flags))]
    paths = [given] if isinstance(given, str | os.PathLike) else list(given)
    if not paths:
        raise ValueError("There is no file to read: the list is empty.")
    return [Input(os.fspath(x), Path(x).expanduser()) for x in paths]


def read(
    path: Source | Sequence[Source] | IntoDataFrame,
    *,
    t: Columns | None = None,
    y: Columns | None = None,
    by: Columns | None = None,
    yerr: Column | None = None,
    weights: Column | None = None,
    exposure: Column | None = None,
    trials: Column | None = None,
    covariates: Columns | None = None,
    exclude: Columns | None = None,
    layout: LayoutName | None = None,
    interval: float | str | None = None,
    where: str | Sequence[str] | None = None,
    t_range: str | tuple[float | str | None, float | str | None] | None = None,
    log_t: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: DateOrder | None = None,
    first_year: int | None = None,
    clock: Clock | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    header_line: int | None = None,
    header_rows: int | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    join_blocks: bool = False,
    join_months: bool = False,
    samples: Source | None = None,
    blank: str | None = None,
    blank_by: str | Sequence[str] | None = None,
) -> Curves:
    """Read the curves in a table, with their names and labels, as `bassjax fit` does.

    The layout is detected. Each keyword is one of the command's flags, so `header_line=3` is
    `--header-line 3`. Columns and lines count from 1. Dates become `datetime64` in UTC, and clock
    times become hours.

    Args:
        path: A file, a folder or a list of files; or a pandas or Polars dataframe.
        t: The column of times, or their parts, as in `["year", "month", "day"]`.
        y: The columns of values.
        by: The columns that say which curve a row belongs to.
        samples: A sample sheet, which gives the curves labels such as a strain or a dose.

    Returns:
        `Curves`, to pass to `fit`. Its result, plots and report then have the names and labels.

    Raises:
        ValueError: The table can be read in several ways. The message has the keywords for each.

    Example:
        >>> import polars as pl
        >>> days, rats = [0, 1, 2, 3] * 2, ["Ada"] * 4 + ["Bo"] * 4
        >>> table = pl.DataFrame({"rat": rats, "day": days, "g": [50, 54, 59, 63, 47, 52, 55, 61]})
        >>> read(table, t="day", y="g", by="rat").names
        ['Ada', 'Bo']
    """
    keywords = {name: x for name, x in locals().items() if name != "path" and x is not None}
    flags = ReadFlags(**{name: _as_flag(name, x) for name, x in keywords.items()})
    if len(given := [name for name, x in flags.companions.items() if x]) > 1:
        raise ValueError(f"Give {given[0]} or {given[1]}, not both.")
    require_threads("Polars")
    wording, said = IN_PYTHON.set(True), list[str]()
    try:
        with tempfile.TemporaryDirectory(prefix="bassjax-") as scratch:
            dataset = Dataset(_inputs(path, flags), flags, Path(scratch), said.append)
            curves = _gather(dataset, flags, said + dataset.code_warnings)
    finally:
        IN_PYTHON.reset(wording)
    for text in curves.warnings:
        warnings.warn(text, stacklevel=2)
    return curves
