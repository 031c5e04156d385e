"""Fit a pandas or Polars table by column names."""

from collections.abc import Sequence
from typing import Unpack, cast

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.typing import IntoDataFrameT

from bassjax.adapters.columns import as_columns, join_curves
from bassjax.api import fit
from bassjax.batch.time_axis import as_array
from bassjax.configure import configure
from bassjax.options.declared import FitOptions
from bassjax.results.prediction import tail_of
from bassjax.support.splitting import split_curves

_ADDED = ("mean", "sd", "lower", "upper")


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    if isinstance(names, list | tuple):
        return list(names)
    return [] if names is None else [cast(str, names)]


def _with_index(
    frame: nw.DataFrame[IntoDataFrameT], names: list[str]
) -> nw.DataFrame[IntoDataFrameT]:
    """With those of these names that belong to a pandas index as columns."""
    table, levels = frame.to_native(), getattr(nw.maybe_get_index(frame), "names", [])
    for name in names:
        if name not in frame.columns and name not in levels:
            offered = [*(x for x in levels if x is not None), *frame.columns][:20]
            raise ValueError(f"The table has no column {name!r}. It has {offered}.")
    wanted = [name for name in levels if name in names and name not in frame.columns]
    if not wanted:
        return frame
    return nw.from_native(table.reset_index(wanted), eager_only=True)  # type: ignore[attr-defined]


def _long(
    frame: nw.DataFrame[IntoDataFrameT], curves: list[str], kept: list[str], prefix: str
) -> nw.DataFrame[IntoDataFrameT]:
    """Polars takes names such as `*` and `^a$` for patterns, so it only sees plain ones."""
    plain = {name: f"column{i}" for i, name in enumerate(frame.columns)}
    long = frame.rename(plain).unpivot([plain[x] for x in curves], index=[plain[x] for x in kept])
    names = [name for name in curves for _ in range(len(frame))]
    long = long.with_columns(nw.new_series("variable", names, backend=frame.implementation))
    added = {"variable": f"{prefix}curve", "value": f"{prefix}y"}
    return long.rename({plain[name]: name for name in kept} | added)


def _values(frame: nw.DataFrame[IntoDataFrameT], name: str) -> np.ndarray:
    column = frame.get_column(name).alias("plain")
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    return as_array(column.to_numpy(), f"Column {name!r}")


def _curve_numbers(frame: nw.DataFrame[IntoDataFrameT], by: list[str]) -> np.ndarray:
    """Each row's curve, counted in order of first appearance. A missing key is a key too."""
    numbers = np.zeros(len(frame), np.int64)
    for name in by:
        column = frame.get_column(name).alias("plain")
        seen: dict[object, int] = {}
        keys = zip(column.to_list(), column.is_null().to_list(), strict=True)
        codes = [
            seen.setdefault(None if null or key != key else key, len(seen)) for key, null in keys
        ]
        _, first, numbers = np.unique(
            numbers * len(seen) + codes, return_index=True, return_inverse=True
        )
        numbers = np.argsort(np.argsort(first))[numbers]
    return numbers


def fit_frame(
    table: IntoDataFrameT,
    t: str,
    y: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    *,
    weights: str | None = None,
    yerr: str | None = None,
    exposure: str | None = None,
    trials: str | None = None,
    level: float = 0.95,
    prefix: str = "",
    **options: Unpack[FitOptions],
) -> IntoDataFrameT:
    """Fit the curves of a table, and return the same kind of table.

    With one column `y`, the rows keep their order and index, and gain `mean`, `sd`, `lower`,
    `upper` and `status`, and with robust errors `weight`. `by` names the columns that tell curves
    apart. With a list for `y`, each of those columns is a curve, and the table comes back long,
    with the columns `curve` and `y` in their place.

    A named level of a pandas index counts as a column.
    `prefix` goes before the new columns' names. Other options are those of `fit`.
    """
    tail_of(level)
    try:
        frame = nw.from_native(table, eager_only=True)
    except TypeError:
        raise TypeError(
            f"fit_frame takes a pandas or Polars DataFrame, not {type(table).__name__}. "
            "Collect a lazy one first."
        ) from None
    arrays = {"weights": weights, "yerr": yerr, "exposure": exposure, "trials": trials}
    keys, extra = _as_list(by), [name for name in arrays.values() if name is not None]
    source = _with_index(frame, [t, *_as_list(y), *keys, *extra])
    names = _ADDED + ("weight",) * configure(options, **arrays).spec.robust
    added, wide = [*names, "status"], isinstance(y, list | tuple)
    kept = [t, *keys, *extra] if wide else frame.columns
    if clash := [prefix + x for x in added + ["curve", "y"] * wide if prefix + x in kept]:
        raise ValueError(f"The table already has a column {clash[0]!r}. Pass prefix='fit_'.")
    if wide:
        frame = source = _long(source, list(y), kept, prefix)
        keys, y = [f"{prefix}curve", *keys], f"{prefix}y"

    numbers = _curve_numbers(source, keys)
    order, lengths = np.argsort(numbers, kind="stable"), np.bincount(numbers)

    def curves(name: str) -> np.ndarray | list[np.ndarray]:
        return split_curves(_values(source, name)[order], lengths)

    w, e, x, n = (None if name is None else curves(name) for name in arrays.values())
    result = fit(
        curves(t), curves(*_as_list(y)), weights=w, yerr=e, exposure=x, trials=n, **options
    )
    back = np.argsort(order)
    columns = {name: join_curves(x)[back] for name, x in as_columns(result, level, names).items()}
    columns["status"] = np.asarray(result.status)[numbers]
    backend = frame.implementation
    series = [nw.new_series(prefix + name, x, backend=backend) for name, x in columns.items()]
    return frame.with_columns(series).to_native()
