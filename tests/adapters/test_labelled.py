import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bassjax
from bassjax.datasets import simulate
from tests.helpers import fit_by_default as fit

T, Y, _ = simulate("example2", 4, n=20)
DATES = np.datetime64("2024-01-01") + np.arange(20).astype("timedelta64[D]")


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_keeps_its_dimensions_and_coordinates(lazy):
    coords = {"time": DATES, "x": [10, 20], "label": ("z", ["p", "q"])}
    array = xr.DataArray(Y.T.reshape(20, 2, 2), coords, ("time", "x", "z"), attrs={"units": "K"})
    weights = xr.DataArray(1 + T, {"time": DATES})
    fitted = bassjax.fit_xarray(
        array.chunk(time=7, x=1) if lazy else array, "time", weights=weights
    )
    assert isinstance(fitted["mean"].data, da.Array) == lazy
    assert (fitted["sd"].dims, fitted["edf"].dims, fitted["mean"].units) == (
        array.dims,
        ("x", "z"),
        "K",
    )
    assert fitted.coords.equals(array.coords)
    fitted, expected = fitted.compute(), fit(T, Y, weights=1 + T)
    assert_allclose(fitted["upper"].data.reshape(20, 4).T, expected.band()[1], atol=1e-9)
    assert_allclose(fitted["edf"].data.ravel(), expected.edf)


CUBE = xr.DataArray(
    Y.T.reshape(20, 2, 2), {"time": T, "x": [10, 20], "z": ["p", "q"]}, ("time", "x", "z")
)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "name", ["lam", "period", pytest.param("season", marks=pytest.mark.exhaustive)]
)
def test_what_is_given_for_each_curve_goes_by_its_labels(name, lazy):
    values = xr.DataArray(
        [[0.3, 0.4], [0.55, 0.7]], CUBE.isel(time=0, drop=True).coords, ("x", "z")
    )
    array = CUBE.chunk(x=1) if lazy else CUBE
    for given, each in [
        (values.T[::-1], values.data.ravel()),
        (values.sel(z="p", drop=True), [0.3, 0.3, 0.55, 0.55]),
        ("length", values.data.ravel()),
    ]:
        fitted = bassjax.fit_xarray(
            array.assign_coords(length=values), "time", model="oss", **{name: given}
        )
        right = fit(T, Y, model="oss", **{name: each})
        assert_allclose(np.reshape(fitted["mean"].data, (20, 4)).T, right.mean, atol=1e-8)
    with pytest.raises(ValueError, match=f"{name} needs one value for each label of 'x'"):
        bassjax.fit_xarray(array, "time", model="oss", **{name: values[:1]})
    with pytest.raises(ValueError, match=f"{name} has the dimension 'time'"):
        bassjax.fit_xarray(array, "time", model="oss", **{name: CUBE})


def test_weights_go_by_their_labels_too():
    weights = xr.DataArray(1 + T, {"time": T})[::-1]
    fitted = bassjax.fit_xarray(CUBE, "time", weights=weights)
    assert_allclose(fitted["edf"].data.ravel(), fit(T, Y, weights=1 + T).edf)


def test_coordinates_keep_the_names_that_results_would_take():
    array = CUBE.rename(z="status").assign_coords(weight=("x", [70, 80]))
    fitted = bassjax.fit_xarray(array, "time")
    assert fitted.coords.equals(array.coords)
    assert (fitted["fit_status"] == 0).all()
    assert (fitted["fit_weight"] == 1).all()
