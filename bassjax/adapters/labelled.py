"""Fit an xarray array along a named dimension."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from bassjax.adapters.dask_arrays import fit_dask
from bassjax.api import fit
from bassjax.configure import configure
from bassjax.data.inputs import Times, Values
from bassjax.options.declared import INPUTS, OPTIONS, WEIGHTS, FitOptions, by_name
from bassjax.output.tables import curve_results, named_arrays, point_results
from bassjax.results.result import fits_of
from bassjax.support.extras import import_extra

if TYPE_CHECKING:
    import xarray

_WORDS = {name: option.words for name, option in OPTIONS.items()}


def _aligned(name: str, values: object, curves: "xarray.DataArray") -> Any:
    """A DataArray, or the name of a coordinate, goes by its labels. The points lie last."""
    xr = import_extra("xarray", "xarray")
    if isinstance(values, str) and values in curves.coords and values not in _WORDS.get(name, ()):
        values = curves[values]
    if not isinstance(values, xr.DataArray):
        return values
    per_curve = name in INPUTS and INPUTS[name].per == "curve"
    dims = curves.dims[:-1] if per_curve else curves.dims
    if stray := set(values.dims) - set(dims):
        raise ValueError(f"{name} has the dimension {stray.pop()!r}, but may only have {dims}.")
    for dim in values.dims:
        ours, theirs = curves.indexes.get(dim), values.indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if not (theirs.is_unique and ours.isin(theirs).all()):
                raise ValueError(f"{name} needs one value for each label of {dim!r}.")
            values = values.isel({dim: theirs.get_indexer(ours)})
        if values.sizes[dim] != curves.sizes[dim]:
            raise ValueError(f"{name} needs {curves.sizes[dim]} values along {dim!r}.")
    if not values.dims or (values.dims == dims[-1:] and not per_curve):
        return values.data
    return values.variable.set_dims({dim: curves.sizes[dim] for dim in dims}).data


def fit_xarray(
    array: "xarray.DataArray",
    dim: Hashable,
    *,
    t: str | Times | None = None,
    weights: Values | None = None,
    yerr: Values | None = None,
    exposure: Values | None = None,
    trials: Values | None = None,
    level: float = 0.95,
    **options: Unpack[FitOptions],
) -> "xarray.Dataset":
    """Fit every curve of a DataArray along `dim`, and return a Dataset with its coordinates.

    The variables are those that `fit_dask` names; a Dask-backed array gives lazy ones. One whose
    name a coordinate already has gets `fit_` before it.

    `t` is the coordinate of `dim` unless it names another or is a DataArray. `weights`, `yerr`,
    `exposure`, `trials`, `period`, `season` and `lam` are numbers, names of coordinates, or
    DataArrays, which are matched by their labels. `covariates` is a list of such names, or a dict
    of either. Other options are those of `fit`.
    """
    given: dict[str, Any] = {
        name: value for name, value in locals().items() if name in WEIGHTS
    } | options
    xr = import_extra("xarray", "xarray")
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"fit_xarray takes a DataArray, not {type(array).__name__}.")
    if dim not in array.dims:
        raise ValueError(f"The array has no dimension {dim!r}. It has {array.dims}.")
    curves = array.transpose(..., dim)

    times = _aligned("t", curves[t or dim] if t is None or isinstance(t, str) else t, curves)
    covariates = by_name(given.pop("covariates", None))
    given |= {name: _aligned(name, x, curves) for name, x in given.items() if name in INPUTS}
    given["covariates"] = {
        k: _aligned(f"covariates[{k!r}]", x, curves) for k, x in covariates.items()
    }
    spec = configure(given).spec
    columns: Mapping[str, object]
    if curves.chunks is None:
        result = fit(times, curves.data, **given)
        columns = named_arrays(
            fits_of(result), result, point_results(spec) + curve_results(spec), level
        )
    else:
        columns = fit_dask(times, curves.data, level=level, **given)
    units, variables = {k: x for k, x in array.attrs.items() if k == "units"}, {}
    for name, values in columns.items():
        dims = curves.dims if name in point_results(spec) else curves.dims[:-1]
        dims += ("component",) if name == "scores" else ()
        attributes = units if name in ("mean", "sd", "lower", "upper", "noise_sd", "trend") else {}
        while name in curves.coords or name in curves.dims:
            name = f"fit_{name}"
        variables[name] = (dims, values, attributes)
    return xr.Dataset(variables, curves.coords, {"level": level}).transpose(*array.dims, ...)
