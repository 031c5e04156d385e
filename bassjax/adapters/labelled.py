"""Fit an xarray array along a named dimension."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, TypeVar, Unpack

from bassjax.adapters.columns import PER_CURVE, PER_POINT, as_columns
from bassjax.adapters.dask_arrays import fit_dask
from bassjax.api import fit
from bassjax.batch.inputs import Times, Values
from bassjax.options.declared import FitOptions
from bassjax.support.extras import import_extra

if TYPE_CHECKING:
    import xarray

Aligned = TypeVar("Aligned")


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

    The variables are those that `fit_dask` names; a Dask-backed array gives lazy ones. `t` is the
    coordinate of `dim` unless it names another or is a DataArray. `weights`, `yerr`, `exposure`
    and `trials` are DataArrays or numbers. Other options are those of `fit`.
    """
    xr = import_extra("xarray", "xarray")
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"fit_xarray takes a DataArray, not {type(array).__name__}.")
    if dim not in array.dims:
        raise ValueError(f"The array has no dimension {dim!r}. It has {array.dims}.")
    curves = array.transpose(..., dim)

    def aligned(values: Aligned) -> Aligned:
        if not isinstance(values, xr.DataArray):
            return values
        own, _ = xr.align(values, curves, join="exact")
        return (
            own if own.dims == (dim,) else own.broadcast_like(curves).transpose(*curves.dims)
        ).data

    times = aligned(curves[dim if t is None else t] if t is None or isinstance(t, str) else t)
    w, e, x, n = map(aligned, (weights, yerr, exposure, trials))
    columns: Mapping[str, object]
    if curves.chunks is None:
        result = fit(times, curves.data, weights=w, yerr=e, exposure=x, trials=n, **options)
        columns = as_columns(result, level, PER_POINT + PER_CURVE)
    else:
        columns = fit_dask(
            times, curves.data, weights=w, yerr=e, exposure=x, trials=n, level=level, **options
        )
    variables = {
        name: (curves.dims[:-1] if name in PER_CURVE else curves.dims, x)
        for name, x in columns.items()
    }
    fitted = xr.Dataset(variables, coords=curves.coords, attrs={"level": level}).transpose(
        *array.dims
    )
    if "units" in array.attrs:
        for name in ("mean", "sd", "lower", "upper", "noise_sd"):
            fitted[name].attrs["units"] = array.attrs["units"]
    return fitted
