"""What a report holds, read from its file. test_in_browser.py opens it."""

import base64
import json
import re
import sys
import zlib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.cli.commands import run
from bassjax.output.report import sections
from bassjax.output.report.sections import Column, drawing
from tests.helpers import fit, noisy_curve


def sections_in(path):
    text = re.search(r'type="application/json">(.*?)</script>', Path(path).read_text("utf-8"))[1]
    sections = json.loads(text)
    for section in sections:
        section["cells"] = {x["title"]: x["cells"] for x in section["columns"]}
        section["drawings"] = [
            json.loads(zlib.decompressobj(-zlib.MAX_WBITS).decompress(base64.b64decode(x)))
            for x in section["drawings"]
        ]
    return sections


def notes_in(path):
    return re.search(r'<div class="notes">.*<main>', Path(path).read_text("utf-8"), re.DOTALL)[0]


@pytest.fixture
def wells(tmp_path, monkeypatch):
    """Forty curves, each at its own height. One is empty, and one has a code for missing."""
    monkeypatch.chdir(tmp_path)
    t, rng = np.arange(30.0), np.random.default_rng(0)
    y = 10 + np.arange(40)[:, None] + np.sin(t / 5) + rng.normal(0, 0.05, (40, 30))
    y[7], y[33, 12] = np.nan, -999
    rows = [(f"w{i}", "ab"[i % 2], t[k], y[i, k]) for i, k in np.ndindex(y.shape)]
    table = pl.DataFrame(rows, ["well", "strain", "t", "y"], orient="row")
    table.fill_nan(None).write_csv("wells.csv")


def test_ragged_curves_each_get_their_own_data_fit_and_features(tmp_path):
    t, y = zip(*(noisy_curve(n, seed=n) for n in (70, 9, 3, 40)), strict=True)
    result = fit(list(t), list(y))
    result.report(tmp_path / "r.html", level=0.8, crossing=0.5)
    (curves,) = sections_in(tmp_path / "r.html")
    assert (curves["cells"]["warning"][2], curves["flagged"][2]) == ("too few points", 1)
    expected = result.features(0.8, 0.5)
    for name in ("max", "area", "crossing_t"):
        assert_allclose(np.array(curves["cells"][name], float), expected[name], rtol=1e-3)
    for i, drawn in enumerate(curves["drawings"]):
        assert_allclose([drawn["t"], drawn["y"]], [t[i], y[i]], atol=2e-3)
        if i != 2:
            band = result[i].predict(drawn["grid"]).band(0.8)
            assert_allclose([drawn["lower"], drawn["upper"]], band, atol=2e-3)
            assert np.diff(drawn["grid"]).max() < 0.021  # so that the band widens in gaps


def test_past_the_limit_the_command_keeps_the_flagged_curves_of_every_chunk(wells, monkeypatch):
    monkeypatch.setattr(sections, "MOST_CURVES", 10)
    monkeypatch.setattr("bassjax.reading.chunks.POINTS_PER_CHUNK", 400)
    assert run(["fit", "wells.csv", "--report", "r.html", "--save", "fit.bassjax"]) == 0
    (curves,) = sections_in("r.html")
    warned = dict(zip(curves["cells"]["curve"], curves["cells"]["warning"], strict=True))
    assert (warned["w7"], warned["w33"], len(warned)) == ("no observations", "missing_code", 10)
    assert "shows 10 of the 40 curves: 2 of the 2 with a warning" in curves["text"]
    for name, strain, drawn in zip(
        warned, curves["cells"]["strain"], curves["drawings"], strict=True
    ):
        number = int(name[1:])
        assert strain == "ab"[number % 2]
        assert number == 7 or abs(drawn["y"][0] - 10 - number) < 0.3
    assert "wells.csv: comma-separated" in notes_in("r.html")
    assert "--missing -999" in notes_in("r.html")

    assert run(["predict", "fit.bassjax", "--report", "again.html"]) == 0
    assert notes_in("again.html") == notes_in("r.html")
    assert sections_in("again.html")[0]["cells"]["curve"] == list(warned)


def test_the_comparing_command_adds_its_section_and_prints_no_points(wells, capfd):
    given = "wells.csv --missing=-999 --report r.html"
    assert run(f"fit {given}".split()) == 0
    assert capfd.readouterr().out == ""
    assert run(f"compare {given} --group strain -o tests.csv".split()) == 0
    compared = sections_in("r.html")[-1]
    assert compared["cells"]["comparison"] == ["b vs a"]
    assert_allclose(compared["cells"]["p"], pl.read_csv("tests.csv")["p"], rtol=1e-3)
    (drawn,) = compared["drawings"]
    assert_allclose(drawn["difference"], np.subtract(drawn["group"], drawn["control"]), atol=0.01)
    assert "left out of the comparisons" in notes_in("r.html")


def test_mistakes_are_refused_before_any_work_and_leave_no_file(wells, monkeypatch, capfd):
    assert run(["fit", "wells.csv", "--report", "r.csv"]) == 2
    assert "must end in .html" in capfd.readouterr().err
    result = fit(*noisy_curve())
    with pytest.raises(TypeError, match=r"bassjax\.compare"):
        result.report("r.html", 0.9)
    with pytest.raises(FileNotFoundError):
        result.report("nowhere/r.html")
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    assert run(["fit", "wells.csv", "--report", "r.html"]) == 2
    assert capfd.readouterr().err.strip().endswith("pip install '.[report]'.")
    assert [path.name for path in Path().iterdir()] == ["wells.csv"]


@pytest.mark.slow
def test_ten_thousand_curves_would_be_under_30_megabytes(tmp_path, monkeypatch):
    """The size grows in proportion to the curves. Those with their own t take the most room."""
    monkeypatch.setattr("bassjax.output.report.curves._MOST_DRAWN_FINELY", 9)  # so both are large
    monkeypatch.setattr("bassjax.output.report.curves._CURVES_AT_ONCE", 9)
    result = fit(*bassjax.datasets.simulate("growth", 108, n=100, uneven=True)[:2])
    sizes = []
    for count in (18, 108):
        result[:count].report(tmp_path / "r.html")
        sizes.append((tmp_path / "r.html").stat().st_size)
    assert sizes[0] + 10_000 / 90 * (sizes[1] - sizes[0]) < 30e6


def test_a_lone_mark_does_not_change_how_finely_a_curve_is_drawn():
    t, y = 2020 + np.linspace(0, 1, 50), np.sin(np.arange(50.0))
    plain, marked = (
        json.loads(
            zlib.decompressobj(-zlib.MAX_WBITS).decompress(
                base64.b64decode(drawing({"t": t} | at, {"y": y} | height))
            )
        )
        for at, height in [({}, {}), ({"peak": t[:1]}, {"peak_y": np.array([1e-4])})]
    )
    assert (marked["t"], marked["y"]) == (plain["t"], plain["y"])


def test_labels_too_large_for_javascript_stay_apart():
    cells = Column("id", 2**53 + np.array([0, 1]), exact=True).as_json()["cells"]
    assert cells == ["9007199254740992", "9007199254740993"]
