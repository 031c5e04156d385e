import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bassjax
from bassjax.datasets import simulate
from tests.helpers import fit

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
