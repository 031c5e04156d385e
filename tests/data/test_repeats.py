import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.data.calendar import Calendar
from bassjax.data.repeats import TimeUnit, with_lengths
from bassjax.data.times import of_times
from bassjax.model.spec import SeasonSpec, Spec

DATES = TimeUnit(86_400, Calendar(0))
MONTH = 365.2425 / 12
MONTHLY = np.arange("2000-01", "2003-01", dtype="M8[M]").astype("M8[D]")


@pytest.mark.parametrize(
    ("given", "days", "in_months"),
    [
        *((x, 7, False) for x in ("7d", "1 Week", "weekly", "168h", "7", "6d 24h", "168:00", 7)),
        *((x, 7, False) for x in (pd.offsets.Week(), pd.offsets.Day(7), pd.DateOffset(days=7))),
        *(
            (x, 7, False)
            for x in (datetime.timedelta(7), pd.Timedelta("7D"), np.timedelta64(1, "W"))
        ),
        *(
            (x, 12 * MONTH, True)
            for x in ("1y", "12mo", pd.offsets.YearEnd(), np.timedelta64(1, "Y"))
        ),
        *(
            (x, 3 * MONTH, True)
            for x in ("quarter", pd.offsets.QuarterBegin(), pd.DateOffset(months=3))
        ),
        ("0.5mo", MONTH / 2, False),
        (["7d", "1y", None], [7, 12 * MONTH, np.nan], False),
    ],
)
def test_lengths_as_people_write_them(given, days, in_months):
    spec, lengths = with_lengths(Spec(seasons=(SeasonSpec(),)), "season", given, DATES, (3,), True)
    assert_allclose(lengths, days)
    assert spec.seasons[0].in_months == in_months


@pytest.mark.parametrize(
    ("t", "options", "message"),
    [
        (MONTHLY, {"season": 12}, "means 12 days, not a number of points"),
        (MONTHLY, {"period": 12}, "means 12 days"),
        (MONTHLY, {"seasons": ["7d", "1y"]}, "means 7 days"),
        (np.arange(36), {"season": 1}, "means 1 in the unit of t"),
        (np.arange(36), {"season": "7d"}, "plain numbers"),
        (MONTHLY, {"season": "soon"}, "a length such as"),
        (MONTHLY, {"season": pd.offsets.BusinessDay()}, "a length such as"),
        (MONTHLY, {"season": [90, 365]}, "several seasons at once, use seasons"),
        (MONTHLY, {"seasons": ["1y", "12mo"]}, "same length twice"),
        (MONTHLY, {"seasons": {"trend": "1y"}}, "different names"),
        (MONTHLY, {"seasons": "1y", "season": "1y"}, "not both"),
    ],
)
def test_mistaken_lengths_are_explained(t, options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.fit(t, np.arange(36.0), **options)


def test_the_calendar_agrees_with_pandas():
    hours = pd.date_range("2023-01-01", "2025-01-01", freq="30min", tz="Australia/Lord_Howe")
    first, day = hours[0].tz_convert(None), pd.Timedelta("1D")
    t = np.asarray((hours - hours[0]) / day)
    calendar = Calendar((first - pd.Timestamp(0)) / day, of_times(hours))
    local = hours.tz_localize(None)
    assert_allclose(calendar.local(t, np.array(7.0)), (local - first) / day, atol=1e-9)
    assert_allclose(calendar.local(t, np.array(0.5175)), t)  # a tide
    share = (local - local.to_period("M").start_time) / day / local.days_in_month
    months = np.asarray(12 * local.year + local.month + share)
    found = calendar.in_equal_months(t)[0] / MONTH
    assert_allclose(found - found[0], months - months[0], atol=1e-9)
