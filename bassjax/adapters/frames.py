"""Fit a pandas or Polars table by column names."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Unpack

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.stable.v2.typing import IntoDataFrameT

from bassjax.api import fit
from bassjax.configure import configure
from bassjax.data.dataframes import with_index_as_columns
from bassjax.data.time_axis import as_array
from bassjax.data.times import from_text
from bassjax.options.declared import INPUTS, WEIGHTS, FitOptions, by_name
from bassjax.options.settings import tail_of
from bassjax.output.tables import band_names, effect_names, points_table
from bassjax.reading.curves import split_curves
from bassjax.results.result import fits_of


def _is_listed(names: object) -> bool:
    """Whether it lists names, as `table.columns[1:]` does. A name in pandas need not be text."""
    return isinstance(names, Iterable) and not isinstance(names, str)


def _as_list(names: Any) -> list[str]:
    if _is_listed(names):
        return [x.item() if isinstance(x, np.generic) else x for x in names]
    return [] if names is None else [names]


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


def _values(frame: nw.DataFrame[IntoDataFrameT], name: str, zoned: bool = False) -> np.ndarray:
    column = frame.get_column(name).alias("plain")
    if isinstance(column.dtype, nw.Datetime) and column.dtype.time_zone:
        if zoned:
            return np.array(column.to_list(), object)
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


def _per_curve(column: np.ndarray, numbers: np.ndarray, name: str) -> np.ndarray:
    """A column that has one value in each curve."""
    values = column[np.unique(numbers, return_index=True)[1]]
    each_row = values[numbers]
    if np.any((each_row != column) & ((column == column) | (each_row == each_row))):
        raise ValueError(f"The column of {name} must hold one value for each curve.")
    return values


def _by_label(values: Any, labels: list[Hashable], name: str) -> object:
    """A dict goes by the curves' labels, and so does a pandas Series that has them as its index."""
    is_series = hasattr(values, "index") and hasattr(values, "to_dict")
    if not (is_series or isinstance(values, Mapping)):
        return values
    missing = [label for label in labels if label not in values]
    if is_series and missing and (values.index.dtype.kind in "iu" or missing == labels):
        return values  # its index counts rows, or is about something else
    if missing:
        raise ValueError(f"{name} has no value for the curve {missing[0]!r}.")
    return [values[label] for label in labels]


def fit_frame(
    table: IntoDataFrameT,
    t: str,
    y: str | Sequence[str],
    by: str | Sequence[str] | None = None,
    *,
    weights: str | float | None = None,
    yerr: str | float | None = None,
    exposure: str | float | None = None,
    trials: str | float | None = None,
    level: float = 0.95,
    prefix: str = "",
    **options: Unpack[FitOptions],
) -> IntoDataFrameT:
    """Fit the curves of a table, and return the same kind of table.

    With one column `y`, the rows keep their order and index, and gain `mean`, `sd`, `lower`,
    `upper` and `status`, with stated robust errors `weight`, and with `share` `unusual`. `by` names
    the columns that tell curves apart. With a list for `y`, each of those columns is a curve, and
    the table comes back long, with the columns `curve` and `y` in their place.

    `weights`, `yerr`, `exposure`, `trials`, `period`, `season` and `lam` are names of columns, or
    numbers. The last three may also be a dict or a pandas Series by the curves' labels, or a list
    in the order in which the curves first appear. A length may be text, such as "7d".

    `covariates` lists columns. The rows then also gain the `trend`, and for a column `price` their
    curve's `price_effect`, with a `_lower` and an `_upper`.

    A named level of a pandas index counts as a column.
    `prefix` goes before the new columns' names. Other options are those of `fit`.

    >>> import polars as pl
    >>> table = pl.DataFrame({"day": [0, 1, 2, 3, 4], "g": [50, 52, None, 56, 58]})
    >>> fit_frame(table, "day", "g")["mean"].round(3).to_list()
    [50.0, 52.0, 54.0, 56.0, 58.0]
    """
    given: dict[str, Any] = {
        name: value for name, value in locals().items() if name in WEIGHTS
    } | options
    tail_of(level)
    try:
        frame, source = nw.from_native(table, eager_only=True), with_index_as_columns(table)
    except TypeError:
        raise TypeError(
            f"fit_frame takes a pandas or Polars DataFrame, not {type(table).__name__}. "
            "Collect a lazy one first."
        ) from None
    # A column stands for numbers, whatever its name.
    columns_for = {x for x in INPUTS if isinstance(given.get(x), str) and given[x] != "gcv"}
    lengths_as_text = (x for x in ("period", "season") if x in columns_for and from_text(given[x]))
    columns_for -= {x for x in lengths_as_text if given[x] not in source.columns}
    columns_for.discard("covariates")
    covariates = by_name(given.get("covariates"))
    given["covariates"] = {
        name: source.get_column(x).to_native() if x in source.columns else None
        for name, x in covariates.items()
    }
    setup = configure(given | dict.fromkeys(columns_for, 1.0))
    columns_for |= {x for x in WEIGHTS if isinstance(given[x], int) and given[x] in frame.columns}
    keys, wide = _as_list(by), _is_listed(y)
    used = dict.fromkeys([*(given[x] for x in columns_for), *covariates.values()])
    y_names, extra = _as_list(y), [x for x in used if x not in (t, *keys)]
    if absent := [x for x in (t, *y_names, *keys, *extra) if x not in source.columns]:
        raise ValueError(f"The table has no column {absent[0]!r}. It has {source.columns[:20]}.")
    spec, kept = setup.spec, [t, *keys, *extra] if wide else frame.columns
    names = (*band_names(setup.options["errors"]), *(["trend"] if covariates else []), "status")
    names += (*(["unusual"] if spec.share else []), *effect_names(spec))
    added = (*names, "curve", "y") if wide else names
    if clash := [prefix + x for x in added if prefix + x in kept]:
        raise ValueError(f"The table already has a column {clash[0]!r}. Pass prefix='fit_'.")
    if wide:
        frame = source = _long(source, y_names, kept, prefix)
        keys, y_names = [f"{prefix}curve", *keys], [f"{prefix}y"]

    numbers = _curve_numbers(source, keys)
    repeats = setup.lengths[1] is not None  # then the local clock matters
    order, lengths = np.argsort(numbers, kind="stable"), np.bincount(numbers)

    def curves(name: str) -> np.ndarray | list[np.ndarray]:
        return split_curves(_values(source, name, repeats)[order], lengths)

    for name in setup.inputs:
        values = given[name]
        if name == "covariates":
            columns = {x: source.get_column(column).to_native() for x, column in covariates.items()}
            numeric = setup.with_inputs({name: columns}).covariates
            given[name] = {
                x: split_curves(as_array(v, x)[order], lengths) for x, v in numeric.items()
            }
        elif name in columns_for and name in WEIGHTS:
            given[name] = curves(values)
        elif name in columns_for:
            given[name] = _per_curve(_values(source, values), numbers, name)
        elif name not in WEIGHTS and keys:
            first = np.unique(numbers, return_index=True)[1]
            rows = zip(*(source.get_column(key)[first].to_list() for key in keys), strict=True)
            given[name] = _by_label(values, [x if len(x) > 1 else x[0] for x in rows], name)
    result = fit(curves(t), curves(*y_names), **given)
    points, back = points_table(fits_of(result), result, names, level), np.argsort(order)
    backend = frame.implementation
    series = [nw.new_series(prefix + x, points[x][back], backend=backend) for x in names]
    return frame.with_columns(series).to_native()
