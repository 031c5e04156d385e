"""Fit an xarray array along a named dimension."""

from collections.abc import Hashable
from typing import Any

from bassjax.adapters.columns import PER_CURVE, PER_POINT, as_columns
from bassjax.adapters.dask_arrays import fit_dask
from bassjax.api import fit
from bassjax.extras import import_extra


def fit_xarray(
    array: Any,
    dim: Hashable,
    *,
    t: Any = None,
    weights: Any = None,
    yerr: Any = None,
    level: float = 0.95,
    **options: Any,
) -> Any:
    """Fit every curve of a DataArray along `dim`, and return a Dataset with its coordinates.

    The variables are those that `fit_dask` names; a Dask-backed array gives lazy ones. `t` is the
    coordinate of `dim` unless it names another or is a DataArray. `weights` and `yerr` are
    DataArrays or numbers. Other options are those of `fit`.
    """
    xr = import_extra("xarray", "xarray")
    if not isinstance(array, xr.DataArray):
        raise TypeError(f"fit_xarray takes a DataArray, not {type(array).__name__}.")
    if dim not in array.dims:
        raise ValueError(f"The array has no dimension {dim!r}. It has {array.dims}.")
    curves = array.transpose(..., dim)

    def aligned(values: Any) -> Any:
        if not isinstance(values, xr.DataArray):
            return values
        values, _ = xr.align(values, curves, join="exact")
        shared = values.dims == (dim,)
        return values.data if shared else values.broadcast_like(curves).transpose(*curves.dims).data

    t = curves[dim if t is None else t] if t is None or isinstance(t, str) else t
    options |= {"weights": aligned(weights), "yerr": aligned(yerr)}
    if curves.chunks is None:
        columns = as_columns(fit(aligned(t), curves.data, **options), level, PER_POINT + PER_CURVE)
    else:
        columns = fit_dask(aligned(t), curves.data, level=level, **options)
    variables = {name: (curves.dims[: x.ndim], x) for name, x in columns.items()}
    fitted = xr.Dataset(variables, coords=curves.coords, attrs={"level": level}).transpose(
        *array.dims
    )
    if "units" in array.attrs:
        for name in ("mean", "sd", "lower", "upper", "noise_sd"):
            fitted[name].attrs["units"] = array.attrs["units"]
    return fitted
