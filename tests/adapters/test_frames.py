import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.datasets import simulate
from tests.helpers import fit_by_default as fit

T, Y, _ = simulate("example2", 4, n=20)
DATES = np.datetime64("2024-01-01") + np.arange(20).astype("timedelta64[D]")


@pytest.mark.parametrize("library", [pd, pl])
def test_a_long_table_keeps_its_kind_and_its_rows(library):
    order = np.random.default_rng(0).permutation(60)[:-3]
    sites = np.repeat(np.array(["a", None, "c"], object), 20)
    columns = {
        "site": sites[order].tolist(),
        "day": np.tile(DATES, 3)[order].astype("datetime64[us]"),
        "v": Y[:3].ravel()[order],
    }
    table = pd.DataFrame(columns, index=order) if library is pd else pl.DataFrame(columns)
    fitted = bassjax.fit_frame(table, "day", "v", by="site")
    assert type(fitted) is type(table)
    assert list(fitted.columns) == [*columns, "mean", "sd", "lower", "upper", "status"]
    expected = fit(T, np.where(np.isin(np.arange(60), order), Y[:3].ravel(), np.nan).reshape(3, 20))
    assert_allclose(fitted["mean"], expected.mean.ravel()[order], atol=1e-9)
    if library is pd:
        assert_array_equal(fitted.index, order)
    with pytest.raises(ValueError, match="prefix"):
        bassjax.fit_frame(fitted, "day", "v")
    with pytest.raises(ValueError, match="no column 'V'"):
        bassjax.fit_frame(table, "day", "V")


def test_a_wide_table_comes_back_long():
    table = pd.DataFrame({"t": pd.DatetimeIndex(DATES, tz="Europe/Oslo"), "a": Y[0], "b": Y[1]})
    fitted = bassjax.fit_frame(table, "t", ["a", "b"])
    assert fitted["curve"].tolist() == ["a"] * 20 + ["b"] * 20
    assert_allclose(fitted["mean"], fit(T, Y[:2]).mean.ravel(), atol=1e-9)


@pytest.mark.parametrize("library", [pd, pl])
def test_column_names_are_never_patterns(library):
    table = library.DataFrame(
        {"^t$": T, "t": -(T**2), "^a$": Y[0], "*": Y[1], "a": Y[2], "value": Y[3]}
    )
    fitted = bassjax.fit_frame(table, "^t$", ["^a$", "*"])
    assert list(fitted.columns)[:3] == ["^t$", "curve", "y"]
    assert list(fitted["curve"]) == ["^a$"] * 20 + ["*"] * 20
    assert_allclose(fitted["mean"], fit(T, Y[:2]).mean.ravel(), atol=1e-9)
    assert_allclose(bassjax.fit_frame(table, "^t$", "*")["mean"], fit(T, Y[1]).mean, atol=1e-9)


def test_named_levels_of_an_index_count_as_columns():
    days = pd.period_range("2024-01-01", periods=20, freq="D", name="day")
    index = pd.MultiIndex.from_product([["a", "b"], days], names=["site", "day"])
    long = bassjax.fit_frame(pd.DataFrame({"v": Y[:2].ravel()}, index), "day", "v", by="site")
    wide = bassjax.fit_frame(pd.DataFrame({"a": Y[0], "b": Y[1]}, days), "day", ["a", "b"])
    assert long.index.equals(index)
    assert_allclose([long["mean"], wide["mean"]], [fit(T, Y[:2]).mean.ravel()] * 2, atol=1e-9)


@pytest.mark.parametrize("listed", [lambda x: x, np.array, lambda x: (name for name in x)])
def test_any_sequence_can_name_the_curves(listed):
    table = pd.DataFrame({"t": T, "a": Y[0], "b": Y[1]})
    fitted = bassjax.fit_frame(table, "t", listed(table.columns[1:]))
    assert_allclose(fitted["mean"], fit(T, Y[:2]).mean.ravel(), atol=1e-9)


@pytest.mark.parametrize("library", [pd, pl])
def test_what_is_given_for_each_curve_may_be_a_column_or_go_by_label(library):
    columns = {"id": np.repeat(["b", "a"], 20), "t": np.tile(T, 2), "y": Y[:2].ravel()}
    table = library.DataFrame(columns | {"penalty": np.repeat([1.0, 1e-3], 20)})
    right, by_label = fit(T, Y[:2], model="oss", lam=[1, 1e-3], yerr=0.5), {"a": 1e-3, "b": 1}

    def mean(lam):
        return bassjax.fit_frame(table, "t", "y", "id", model="oss", lam=lam, yerr=0.5)["mean"]

    for lam in ("penalty", by_label, pd.Series(by_label), [1, 1e-3], pd.Series([1, 1e-3], [0, 20])):
        assert_allclose(mean(lam), right.mean.ravel(), atol=1e-9)
    with pytest.raises(ValueError, match="one value for each curve"):
        mean("t")
    with pytest.raises(ValueError, match="no value for the curve 'b'"):
        mean({"a": 1})
