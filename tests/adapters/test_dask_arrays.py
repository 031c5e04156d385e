import dask
import dask.array as da
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.datasets import simulate
from tests.helpers import fit_by_default as fit

T, Y, _ = simulate("example2", 4, n=20)


def test_dask_refuses_mistakes_before_any_work():
    with pytest.raises(ValueError, match="model must be one of"):
        bassjax.fit_dask(T, da.ones((3, 20)), model="none")
    with pytest.raises(ValueError, match=r"needs \(20,\)"):
        bassjax.fit_dask(T[:5], da.ones((3, 20)))


@pytest.mark.parametrize(
    ("given", "asked", "expected"),
    [("int16", None, "float64"), ("float32", "float64", "float64"), ("float32", None, "float32")],
)
def test_the_precision_is_that_of_fit(given, asked, expected):
    y = (100 * Y).astype(given)
    lazy, right = bassjax.fit_dask(T, da.from_array(y), dtype=asked)["mean"], fit(T, y, dtype=asked)
    assert lazy.dtype == lazy.compute().dtype == right.mean.dtype == expected
    assert_allclose(lazy, right.mean, atol=1e-8 if expected == "float64" else 0.1)


def test_zoned_dates_and_a_block_without_any_period():
    days = pd.date_range("2024-03-20", periods=20, tz="Europe/Oslo")
    period = pd.to_timedelta([7, 9, None, None], unit="D")
    (lazy,) = dask.compute(bassjax.fit_dask(days, da.from_array(Y, (2, 7)), period=period))
    assert lazy["status"].tolist() == [0, 0, 7, 7]
    assert_allclose(lazy["mean"], fit(days, Y, period=period).mean, atol=1e-8)
