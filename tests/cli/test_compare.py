import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.cli.commands import run

DESIGN = "--group strain --control wt --within dose --replicate strain,culture"
LABELLED = "plate.csv --samples map.csv --blank strain=blank"


@pytest.fixture
def plate(tmp_path, monkeypatch):
    """Two strains at two doses, in three cultures of two wells. The mutant fails at the higher."""
    monkeypatch.chdir(tmp_path)
    rng, t = np.random.default_rng(0), np.arange(25.0)
    rows = [(s, d, c) for s in ("wt", "=mut") for d in (0, 2.5) for c in "ABC" for _ in range(2)]
    sheet = pl.DataFrame(
        rows + [("blank", None, None)] * 2, ["strain", "dose", "culture"], orient="row"
    )
    wells = [f"{row}{column}" for row in "AB" for column in range(1, 14)]
    sheet.insert_column(0, pl.Series("well", wells)).write_csv("map.csv")
    height = np.repeat([1, 1, 1, 0.5, 0], [6, 6, 6, 6, 2]) * np.repeat(rng.normal(1, 0.02, 13), 2)
    y = 0.1 + height[:, None] / (1 + np.exp((10 - t) / 2)) + rng.normal(0, 0.01, (26, 25))
    pl.DataFrame({"hour": t} | dict(zip(wells, y, strict=True))).write_csv("plate.csv")


def test_one_command_goes_from_a_plate_to_its_differences(plate, tmp_path, capfd):
    tables = " ".join(
        f"--{x} {x}.csv" for x in ("output", "stretches", "differences", "means", "features")
    )
    assert run(f"compare {LABELLED} {DESIGN} {tables} --plot figure.pdf --save fit".split()) == 0
    assert "2 comparison(s) of strain, 1 with q < 0.05" in capfd.readouterr().err
    table, stretches = pl.read_csv("output.csv"), pl.read_csv("stretches.csv")
    assert table["within", "group", "n_group"].rows() == [(0, "'=mut", 3), (2.5, "'=mut", 3)]
    assert stretches["within", "sign", "end_t"].row(-1) == (2.5, -1, 24)
    assert_allclose(pl.read_csv("features.csv")["max"], [0, -0.5], atol=0.06)
    assert_allclose(pl.read_csv("means.csv").filter(t=0)["mean"], 0, atol=0.03)
    assert pl.read_csv("differences.csv").height == 50
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")

    saved = bassjax.load("fit")
    assert saved[["B11", "A1"]].labels["dose"].tolist() == [2.5, 0]
    found = bassjax.compare(saved, "strain", "wt", within="dose", replicate=["strain", "culture"])
    assert_allclose(found.table()["p"], table["p"])
    assert run(f"compare fit {DESIGN} --t-range ,3 -o early.parquet".split()) == 0
    assert pl.read_parquet("early.parquet")["largest_t"].max() <= 3
    assert run(f"compare fit {DESIGN} --errors student".split()) == 2
    assert "saved fit, so --errors cannot apply" in capfd.readouterr().err
    assert run(["compare", "fit", "--group", "strain", "--replicate", "strain"]) == 1
    assert "no p-value: the group has only one replicate" in capfd.readouterr().err


def test_labels_reach_the_summary_the_features_and_the_saved_fit(plate):
    outputs = "--summary summary.csv --features features.csv -o points.csv"
    for command in (f"fit {LABELLED} --save fit", "predict fit"):
        assert run(f"{command} {outputs}".split()) == 0
        for name in ("summary.csv", "features.csv"):
            table = pl.read_csv(name)
            assert table.columns[-3:] == ["strain", "dose", "culture"]
            assert table["curve", "dose", "culture"].rows()[22:] == [
                ("B10", 2.5, "C"),
                ("B11", 2.5, "C"),
            ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--group genotype", "--group names 'genotype', which is not a label"),
        ("--group strain --control WT", "not a group"),
        ("--group strain -o map.csv", "would overwrite"),
        ("--group strain --plot figure.csv", "must end in .png"),
    ],
)
def test_a_slip_is_told_before_anything_is_fitted(plate, capfd, monkeypatch, flags, message):
    monkeypatch.setattr("bassjax.cli.compare_files.fit_chunk", None)
    assert run(f"compare {LABELLED} {flags}".split()) == 2
    assert message in capfd.readouterr().err
