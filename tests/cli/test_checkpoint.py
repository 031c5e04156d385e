"""Finished chunks come back as they were kept."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bassjax.cli.chunk_work import Checkpoint

POINTS = pl.DataFrame(
    {
        "curve": np.repeat([f"well {i}" for i in range(100)], 100),
        "t": np.tile(np.linspace(0, 1, 100), 100),
        "mean": np.random.default_rng(0).normal(size=10_000),
    }
)


@pytest.fixture
def checkpoint(tmp_path):
    (found := Checkpoint(tmp_path)).chunks.mkdir()
    return found


@pytest.mark.parametrize(
    "table", [POINTS, POINTS.clear(), POINTS["curve", "mean", "t"], POINTS["mean", "curve"]]
)
def test_a_table_comes_back_whole(checkpoint, table):
    checkpoint.keep_table(0, "points", table)
    assert_frame_equal(checkpoint.table(0, "points"), table)


def test_names_and_times_take_little_room_and_are_checked_too(checkpoint):
    checkpoint.keep_table(0, "points", POINTS)
    assert sum(x.stat().st_size for x in checkpoint.chunks.iterdir()) < 10 * len(POINTS)
    checkpoint.mark_done(0)
    assert checkpoint.is_done(0)
    checkpoint.part(0, "points-labels").unlink()
    assert not checkpoint.is_done(0)
