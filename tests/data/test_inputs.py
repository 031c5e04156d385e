import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bassjax import Status
from tests.helpers import fit, noisy_curve

T, Y = noisy_curve()


def test_ragged_lists_come_back_as_lists():
    lengths = [100, 0, 20, 90]
    result = fit([T[:n] for n in lengths], [list(Y[:n]) for n in lengths])
    assert [len(curve) for curve in result.mean] == [len(x) for x in result.band()[0]] == lengths
    assert_array_equal(result.status, [0, Status.EMPTY, 0, 0])
    assert_allclose(result[2].mean, fit(T[:20], Y[:20]).mean, atol=1e-10)
    assert_array_equal(result[[3, 2]].edf, result.edf[[3, 2]])
    assert_array_equal(result[::-1].t[0], T[:90])
    assert len(result[:0]) == 0
    with pytest.raises(IndexError):
        result[4]


def test_dates_durations_and_masks():
    base, seconds = fit(T, Y), (T * 1e15).astype("timedelta64[ns]")
    dates = np.datetime64("2024-02-01") + seconds
    aware = [x.replace(tzinfo=datetime.UTC) for x in dates.astype("datetime64[us]").tolist()]
    for t in (seconds, dates, aware):
        assert_allclose(fit(t, Y).mean, base.mean, atol=1e-7)
    assert np.abs(fit(dates, Y).t - dates).max() < np.timedelta64(2, "us")
    masked = np.ma.masked_greater(Y, 1)
    assert_array_equal(fit(T, masked).mean, fit(T, [None if x > 1 else x for x in Y]).mean)


def test_precision_follows_y():
    assert (
        fit(T, Y.astype(np.float32)).mean.dtype == fit(T, Y, dtype="float32").sd.dtype == np.float32
    )
    assert fit(T, np.round(10 * Y).astype(int)).mean.dtype == np.float64
    assert fit(T, np.empty((0, 100))).mean.shape == (0, 100)


def test_the_result_keeps_its_own_copy_of_the_data():
    y = Y.copy()
    result = fit(T, y)
    y[:] = 0
    assert_array_equal(result.y, Y)


def test_masks_survive_in_lists_and_on_dates():
    masked = np.ma.masked_equal(np.where(np.arange(100) == 9, -999, Y), -999)
    expected = fit(T, masked.filled(np.nan)).mean
    for y in ([masked, masked], [[masked], [Y]], [list(masked)], (masked.astype(object),)):
        assert_array_equal(fit(T, y).mean.reshape(-1, 100)[0], expected)
    days = np.ma.array(np.arange(100).astype("datetime64[D]"), mask=masked.mask)
    assert np.flatnonzero(np.isnan(fit(days, Y).mean)).tolist() == [9]


def test_periods_stand_for_their_starts():
    months = pd.period_range("2020-01", periods=100, freq="M")
    result = fit(months, Y)
    assert_array_equal(result.mean, fit(months.to_timestamp(), Y).mean)
    assert_allclose(result.predict(months[:3]).mean, result.mean[:3])
