import base64
import json
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bassjax.output.report.sections import (
    MOST_CURVES,
    MOST_POINTS,
    MOST_POINTS_EACH,
    Column,
    chosen_curves,
    drawing,
    thinned,
)


def test_a_batch_within_the_limits_is_kept_whole_even_if_all_of_it_is_flagged():
    flags = {"outliers": np.ones(MOST_CURVES, bool)}
    assert len(chosen_curves(np.full(MOST_CURVES, 200), flags)) == MOST_CURVES


@pytest.mark.parametrize("points", [10, 1000, 10**6])
def test_a_large_batch_keeps_its_flagged_curves_and_an_even_sample(points):
    flagged = np.arange(100_000) % 400 == 7
    places = chosen_curves(np.full(100_000, points), {"outliers": flagged})
    assert len(places) == min(MOST_CURVES, MOST_POINTS // min(points, MOST_POINTS_EACH))
    assert flagged[places].sum() == flagged.sum()
    assert np.all(np.diff(places) > 0)
    assert 40_000 < np.median(places[~flagged[places]]) < 60_000


def test_a_common_warning_crowds_out_neither_a_rare_one_nor_the_sample():
    number = np.arange(100_000)
    flags = {"common": number < 60_000, "rare": number % 10_000 == 3}
    places = chosen_curves(np.full(100_000, 50), flags)
    assert flags["rare"][places].sum() == 10
    assert np.sum(~(flags["common"] | flags["rare"])[places]) == MOST_CURVES // 10


def test_thinning_keeps_every_spike_and_both_ends():
    y = np.random.default_rng(0).normal(size=100_003)
    y[[17, 50_000]], y[70_000], y[100:900] = 30, -30, np.nan
    kept = thinned(y)
    assert len(kept) <= MOST_POINTS_EACH
    assert {0, 17, 50_000, 70_000, len(y) - 1} <= set(kept)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (2.46e6, 0.01), (0, 1e-30), (0, 1e200)])
def test_a_drawing_keeps_what_a_picture_can_show_in_any_units(offset, scale):
    x = offset + scale * np.random.default_rng(0).random(50)
    packed = drawing({"t": x}, {"y": np.append(x, [np.nan, np.inf])}, detail=1e-4 * scale)
    arrays = json.loads(zlib.decompressobj(-zlib.MAX_WBITS).decompress(base64.b64decode(packed)))
    assert_allclose(arrays["t"], x, rtol=0, atol=1e-6 * scale)
    assert_allclose(arrays["y"][:-2], x, rtol=0, atol=1e-5 * scale)
    assert arrays["y"][-2:] == [None, None]


def test_cells_are_short_but_still_tell_close_values_apart():
    def cells(values, **settings):
        return Column("", np.array(values), **settings).as_json()["cells"]

    assert cells([1.23456, 20.0, np.nan]) == [1.235, 20, None]
    assert cells([2460000.12345, 2460001.5]) == pytest.approx([2460000.12345, 2460001.5], abs=1e-3)
    assert cells([1.000001, 1.000002, 50], exact=True) == [1.000001, 1.000002, 50]
    dates = np.array(["2020-03-01", "2020-03-01T08:30", "NaT"], "datetime64[us]")
    assert cells(dates) == ["2020-03-01", "2020-03-01 08:30:00", None]
    assert cells(dates + np.array([0, 366, 0], "m8[D]")) == ["2020-03-01", "2021-03-02", None]
