"""`to_frame`, the summary that a result prints, and dataframes as the input of `read`."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from tests.helpers import fit, noisy_curve

DAYS = np.datetime64("2024-03-01") + np.arange(40)


@pytest.fixture(scope="module")
def table():
    """Curves of three lengths, in shuffled rows, with a label that has a column's name."""
    rng = np.random.default_rng(0)
    lengths = {"long": 40, "short": 8, "tiny": 2}
    rows = [
        (name, DAYS[i], np.sin(i / 6) + rng.normal(0, 0.1), f"{name} site", k)
        for k, (name, n) in enumerate(lengths.items())
        for i in range(n)
    ]
    return pd.DataFrame(rows, columns=["id", "day", "value", "site", "mean"]).sample(
        frac=1, random_state=0
    )


@pytest.fixture(scope="module")
def result(table):
    with pytest.warns(bassjax.FitWarning):
        return bassjax.fit(bassjax.read(table, t="day", y="value", by="id"), errors="student")


@pytest.mark.parametrize("library", ["polars", "pandas"])
def test_each_row_has_its_own_curves_values_name_and_labels(table, result, library):
    frame = result.to_frame(0.8, library=library)
    assert type(frame).__module__.startswith(library)
    frame = pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})
    assert list(frame) == [
        "curve",
        "t",
        "y",
        "mean",
        "sd",
        "lower",
        "upper",
        "weight",
        "status",
        "site",
        "label_mean",
    ]
    joined = frame.merge(table, left_on=["curve", "t", "y"], right_on=["id", "day", "value"])
    assert len(joined) == len(frame) == len(table)
    assert_array_equal(joined["site_x"], joined["site_y"])
    assert_array_equal(joined["label_mean"], joined["mean_y"])
    short, tiny = (frame[frame.curve == name] for name in ("short", "tiny"))
    assert_allclose(short["upper"], result["short"].band(0.8).upper)
    assert tiny["mean"].isna().all()
    assert set(tiny["status"]) == {bassjax.Status.TOO_FEW_POINTS}


def test_a_prediction_has_its_own_times_whether_shared_or_ragged(result):
    slope = result.predict(DAYS[[3, 1]], deriv=1)
    frame = slope.to_frame()
    assert frame["curve"].to_list() == np.repeat(result.names, 2).tolist()
    assert frame["t"].dt.day().to_list() == [4, 2] * 3
    assert_allclose(frame["mean"].to_numpy(), slope.mean.ravel())
    frame = result.predict([DAYS[:1], DAYS[5:8], DAYS[:2]]).to_frame()
    assert frame["t"].dt.day().to_list() == [1, 6, 7, 8, 1, 2]
    assert result.predict().to_frame()["t"].equals(result.to_frame()["t"])


def test_padding_gets_no_row_and_curves_without_names_are_numbered():
    t = np.tile(np.arange(6.0), (2, 2, 1))
    t[0, 1, 4:] = np.nan
    y = 2 * t + np.arange(4).reshape(2, 2, 1)
    frame = fit(t, y).to_frame()
    assert frame["curve"].to_list() == np.repeat(range(4), [6, 4, 6, 6]).tolist()
    assert_allclose(frame["mean"], 2 * frame["t"] + frame["curve"], atol=1e-6)
    assert fit(t[0, 0], y[0, 0]).predict(2.5).to_frame().select("curve", "t").rows() == [(0, 2.5)]
    with pytest.raises(ValueError, match="'polars' or 'pandas'"):
        fit(t, y).to_frame(library="arrow")


def test_a_comparisons_rows_carry_their_own_p_value():
    t, rng = np.linspace(0, 1, 11), np.random.default_rng(0)
    y = np.repeat([0, 0, 3], 4)[:, None] * t + rng.normal(0, 0.1, (12, 11))
    found = bassjax.compare(fit(t, y), np.repeat([*"abc"], 4), "a")
    frame = found.to_frame()
    assert frame["group", "p"].unique(maintain_order=True).rows() == [
        *zip("bc", found.table()["p"], strict=True)
    ]
    assert_allclose(frame.filter(group="c")["mean"], 3 * t, atol=0.3)
    assert found.means.to_frame(library="pandas").groupby("group").size().tolist() == [11] * 3


def test_printing_a_result_gives_its_model_and_its_warnings(result):
    text = " ".join(repr(result).split())
    assert text.startswith("Result: 3 curves of 2 to 40 points model: adaptive spline with errors=")
    assert "labels: site, mean" in text
    assert "1 of 3 curves ('tiny'): too few points" in text
    assert 'noise="varying" follows it' in " ".join(
        repr(fit(*bassjax.datasets.motorcycle())).split()
    )
    assert repr(fit(*noisy_curve())).endswith("warning: none")
    assert repr(result[:0]).startswith("Result: 0 curves")


def test_a_result_without_values_can_be_printed():
    result = fit(*noisy_curve())
    for other in (jax.tree.map(np.shape, result), jax.eval_shape(lambda x: x, result)):
        assert repr(other) == "Result of an adaptive spline"


def test_read_takes_a_pandas_index_categories_and_missing_values():
    wide = pd.DataFrame({"a": [1.0, None, 3, 4], 7: pd.array([5, 6, None, 8], "Int64")}, DAYS[:4])
    curves = bassjax.read(wide)
    assert curves.names == ["a", "7"]
    assert_array_equal(curves.y, [[1, np.nan, 3, 4], [5, 6, np.nan, 8]])
    assert_array_equal(curves.t, DAYS[:4])

    months = pd.period_range("2020-01", periods=4, freq="M")
    index = pd.MultiIndex.from_product([pd.Categorical(["x", "y"]), months], names=["id", "month"])
    curves = bassjax.read(pd.DataFrame({"value": np.arange(8.0) ** 2}, index))
    assert curves.names == ["x", "y"]
    assert curves.t[1].item() == datetime.datetime(2020, 2, 1)
    assert curves.description.startswith("dataframe: 2 curves, by 'id'")
    assert bassjax.read(pl.DataFrame({"t": range(5), "y": [2.0, 1, 4, 3, 8]})).y[0, -1] == 8
