"""Points wait on disk for their chunk, and no longer."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bassjax.reading import chunks
from bassjax.reading.chunks import Dataset, Input
from bassjax.reading.files import typed
from bassjax.reading.instructions import ReadFlags


@pytest.mark.parametrize("order", ["id", "t"])
@pytest.mark.parametrize("t_type", [pl.Float64, pl.Int64])
@pytest.mark.parametrize("wanted", [[0, 1, 2, 3], [1, 3]])
def test_chunks_are_whole_and_give_their_room_back(tmp_path, monkeypatch, order, t_type, wanted):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    monkeypatch.setattr(typed, "CELLS_PER_BATCH", 3 * 7)
    table = pl.DataFrame(
        {
            "id": np.repeat(np.arange(8), 10),
            "t": pl.Series(np.tile(np.arange(10), 8)).cast(t_type),
            "y": np.random.default_rng(0).normal(size=80),
        }
    )
    table.sort(order, maintain_order=True).write_parquet(path := tmp_path / "in.parquet")
    (scratch := tmp_path / "scratch").mkdir()
    dataset = Dataset([Input(path.name, path)], ReadFlags(), scratch, print)
    waiting = [len(list(scratch.iterdir()))]
    for number, chunk in zip(wanted, dataset.use_up(wanted), strict=True):
        own = table.slice(20 * number, 20)
        assert_frame_equal(
            chunk.points, own.select(label="t", t=pl.col("t").cast(pl.Float64), y="y")
        )
        waiting.append(len(list(scratch.iterdir())))
    assert order == "t" or waiting[0] > waiting[-2]
    assert waiting[0] > waiting[-1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_names_that_come_back_in_later_batches_keep_their_curves(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(typed, "CELLS_PER_BATCH", 3 * 7)
    spellings = ["a", "a ", "b 1", "b\N{NO-BREAK SPACE}1", "c", "d"]
    chosen, t = np.random.default_rng(seed).integers(6, size=80), np.arange(80.0)
    names = np.array(["a", "a", "b 1", "b 1", "c", "d"])[chosen]
    table = pl.DataFrame({"id": np.array(spellings)[chosen], "t": t, "y": -t})
    table.write_parquet(path := tmp_path / "in.parquet")
    flags = ReadFlags(t=("t",), y=("y",), by=("id",))
    chunk = Dataset([Input(path.name, path)], flags, tmp_path, print).chunk(0)
    assert chunk.names == list(dict.fromkeys(names))
    assert chunk.lengths.tolist() == [np.sum(names == x) for x in chunk.names]
    assert chunk.points["t"].to_list() == [x for name in chunk.names for x in t[names == name]]
