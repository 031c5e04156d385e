"""Parquet and times as pandas, Dask and Spark write them, and blanks that are not blank."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.data.times import of_times

WIDE = pd.DataFrame({"time": np.arange(30.0), "a": np.sin(np.arange(30)), "b": np.arange(30) % 7.5})


def test_hidden_files_a_stored_index_and_a_missing_key(tmp_path):
    long = WIDE.melt("time", var_name="id").assign(site=lambda x: x.id.map({"a": "x"}))
    long.to_parquet(tmp_path / "hive", partition_cols=["site"])
    (tmp_path / "hive/_temporary").mkdir()
    long.to_parquet(tmp_path / "hive/_temporary/part-0.parquet")
    (tmp_path / "hive/._part-0.parquet").write_bytes(bytes(99))
    curves = bassjax.read(tmp_path / "hive", t="time", y="value", by="id")
    assert curves.y.shape == (2, 30)
    assert dict(zip(curves.names, curves.labels["site"], strict=True)) == {"a": "x", "b": None}
    WIDE[WIDE.time % 7 != 3].to_parquet(tmp_path / "some.parquet")
    assert bassjax.read(tmp_path / "some.parquet").names == ["a", "b"]


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "W", "D", "h"])
def test_a_period_is_its_start(tmp_path, frequency):
    periods = pd.period_range("1960-01", periods=30, freq=frequency)
    WIDE.assign(time=periods).to_parquet(tmp_path / "x.parquet")
    assert_array_equal(bassjax.read(tmp_path / "x.parquet").t, periods.start_time.to_numpy())


def test_odd_zones_nanoseconds_and_1900(tmp_path):
    hours = pd.date_range("2020-01-01T00:00+05:30", periods=30, freq="h")
    WIDE.assign(time=hours).to_parquet(tmp_path / "x.parquet")
    assert bassjax.read(tmp_path / "x.parquet").t[0] == np.datetime64("2019-12-31T18:30")
    steps = pd.to_timedelta(100 * np.arange(30), "ns")
    assert_allclose(bassjax.read(WIDE.assign(time=steps)).t * 3.6e12, 100 * np.arange(30))
    with pytest.raises(ValueError, match="as durations"):
        bassjax.read(WIDE.assign(time=pd.Timestamp("2020") + steps))
    days = pd.date_range("1900-01-01", periods=30)
    assert_array_equal(bassjax.read(WIDE.assign(time=days)).t, days.to_numpy())
    local = pd.Series(pd.date_range("2024-03-21", periods=9, tz="Europe/Berlin"))
    assert (
        of_times(local.astype("timestamp[us, tz=Europe/Berlin][pyarrow]")) == of_times(local) != ()
    )


@pytest.mark.parametrize("blanks", ["c,d,e", "c,e"])
def test_blanks_are_checked_and_each_file_has_its_own(tmp_path, blanks):
    t, rng = np.arange(24.0), np.random.default_rng(0)
    grown = 1 / (1 + np.exp(10 - t))
    wells = {x: 0.1 + (x in "ae") * grown + rng.normal(0, 0.002, 24) for x in "acde"}
    wells["c"][12] = 9999
    for name, offset in (("one", 0), ("two", 0.2)):
        table = pd.DataFrame({x: np.where(y < 99, y + offset, y) for x, y in wells.items()})
        table.set_index(pd.Index(t, name="time")).to_csv(tmp_path / f"{name}.csv")
    named = ",".join(f"{file}/{x}" for file in ("one", "two") for x in blanks.split(","))
    with pytest.warns(UserWarning, match="blank|9999") as said:
        curves = bassjax.read([tmp_path / "one.csv", tmp_path / "two.csv"], blank=f"curve={named}")
    assert_allclose(curves.y[[x.endswith("a") for x in curves.names]], [grown] * 2, atol=0.012)
    assert sum("is far from the others" in str(x.message) for x in said) == 2


def test_durations_with_a_gap_or_beside_counted_rows():
    table = WIDE.assign(time=pd.to_timedelta(WIDE.time.where(WIDE.time != 3), "h"))
    with pytest.warns(UserWarning, match="no time, and were skipped: row 4"):
        assert_array_equal(bassjax.read(table).t, np.delete(np.arange(30), 3))
    assert_array_equal(bassjax.read(table, y="a", interval=2).t, 2 * np.arange(30))


def test_a_dataframe_loses_no_row_or_column_unsaid():
    with pytest.warns(UserWarning, match="'BDL' in row 2"):
        counted = bassjax.read(pd.DataFrame({"od": ["3", "BDL", "4", "1", "5"]}))
    assert_array_equal(counted.y, [[3, np.nan, 4, 1, 5]])
    header = ["well", "0.5", "1.5", "1.5.1", "2.5", "3.5"]
    rows = pd.DataFrame([["A1", 3, 1, 4, 1, 5], ["A2", 2, 7, 1, 8, 2]], columns=header)
    with pytest.warns(UserWarning, match=r"'1\.5\.1' \(not a time\) are left out"):
        assert bassjax.read(rows).y.shape == (2, 4)
