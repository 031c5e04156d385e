import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose

import bassjax
from bassjax.reading import chunks
from bassjax.reading.files import delimited

WELLS = ["A1", "A2", "A3", "B1", "B2", "B3"]
STRAIN, DOSE = ["wt", "none", "blank", "wt", "mut", "blank"], [0, 0.5, None, 10, 10, None]
TABLE = (
    "well,strain,dose\nB03,blank,\nA01,wt,0\nA02,none,0.5\nA03,blank,NA\nB01,wt,10\nb02,mut,10\n"
)
GRIDS = "strain,1,2,3\nA,wt,none,blank\nB,wt,mut,blank\n\ndose,1,2,3\nA,0,0.5,\nB,10,10,\n"
T, Y = np.arange(5.0), np.random.default_rng(0).uniform(size=(6, 5)).round(3)


def write(path, text):
    path.write_text(text)
    return path


def write_plate(path, y=Y):
    pl.DataFrame({"time": T} | dict(zip(WELLS, y, strict=True))).write_csv(path)
    return path


def listed(curves):
    return {k: [x if x == x else None for x in v.tolist()] for k, v in curves.labels.items()}


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "My plate\n\n" + TABLE.replace(",", "\t"),
        TABLE.replace(",", ";").replace(".", ","),
        "strain,dose,id\n"
        + "".join(
            f"{s},{'' if d is None else d},{w}\n"
            for s, d, w in zip(STRAIN, DOSE, WELLS, strict=True)
        ),
        GRIDS,
        GRIDS.replace("\n", "\n\n"),
        GRIDS.replace("strain,", "strain\n,").replace("dose,", "dose:,,,\n<>,"),
        "strain,1,2,3,,dose,1,2,3\nA,wt,none,blank,,A,0,0.5,\nB,wt,mut,blank,,B,10,10,\n",
    ],
)
def test_each_form_of_sheet_gives_the_same_labels(tmp_path, text):
    curves = bassjax.read(write_plate(tmp_path / "in.csv"), samples=write(tmp_path / "map", text))
    assert listed(curves) == {"strain": STRAIN, "dose": DOSE}


def test_a_workbook_may_have_a_grid_on_each_sheet(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "map.xlsx") as book:
        for name, values in (("strain", STRAIN), ("dose", DOSE)):
            sheet = book.add_worksheet(name)
            for i, row in enumerate([["", 1, 2, 3], ["A", *values[:3]], ["B", *values[3:]]]):
                sheet.write_row(i + 1, 1, row)
    curves = bassjax.read(write_plate(tmp_path / "in.csv"), samples=tmp_path / "map.xlsx")
    assert listed(curves) == {"strain": STRAIN, "dose": DOSE}


def test_names_that_match_nothing_are_told_on_both_sides(tmp_path):
    sheet = write(tmp_path / "map.csv", TABLE.replace("A02", "H12"))
    with pytest.warns(UserWarning, match="map.csv") as caught:
        curves = bassjax.read(write_plate(tmp_path / "in.csv"), samples=sheet)
    told = [str(x.message).split(": ", 1)[1] for x in caught]
    assert told == [
        "1 curve(s) are not in it, and get no labels: A2",
        "1 of its name(s) match no curve: H12",
    ]
    assert curves.labels["strain"][1] is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE + "A1,mut,3\n", {}, "map.csv: It gives A1 twice"),
        (GRIDS.replace("dose", "strain"), {}, "label 'strain' is given twice"),
        (GRIDS.replace("B,wt", "A,wt"), {}, "row 'A' is given twice"),
        (GRIDS.replace("dose", ""), {}, "A grid has no name"),
        ("id,strain\nx,wt\n", {}, "None of its columns holds the curves' names, such as A1"),
        ("", {}, "needs a header|empty"),
        (TABLE, {"blank": "strain"}, "LABEL=VALUE"),
        (TABLE, {"blank": "strain=water"}, "matches no curve. Their strain is blank, mut"),
        (TABLE, {"blank": "kind=blank"}, "not a label of the curves. They have strain, dose"),
        (TABLE, {"blank": "strain=blank", "blank_by": "dose"}, "dose '0' have no blank"),
        (TABLE, {"blank_by": "dose"}, "needs blank"),
    ],
)
def test_mistakes_are_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        bassjax.read(
            write_plate(tmp_path / "in.csv"), samples=write(tmp_path / "map.csv", text), **options
        )


@pytest.mark.parametrize("points_per_chunk", [4, 1000])
def test_each_plate_can_have_its_own_labels_and_blanks(tmp_path, monkeypatch, points_per_chunk):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", points_per_chunk)
    files = [write_plate(tmp_path / "p1.csv"), write_plate(tmp_path / "p2.csv", Y + 1)]
    kept, own = Y[[0, 1, 3, 4]], Y[[2, 5]].mean(axis=0)
    options = {"samples": write(tmp_path / "map.csv", GRIDS), "blank": "strain=blank"}
    assert_allclose(bassjax.read(files, **options).y, np.vstack([kept, kept]) - own)
    curves = bassjax.read(files, **options, blank_by="file")
    assert_allclose(curves.y, np.vstack([kept, kept]) - own)
    assert curves.names[3:5] == ["p1/B2", "p2/A1"]
    assert curves.labels["strain"].tolist() == ["wt", "none", "wt", "mut"] * 2
    rows = "".join(f"{p}.csv,{w},{p}{w}\n" for w in WELLS for p in ("p2", "p1"))
    curves = bassjax.read(files, samples=write(tmp_path / "map.csv", "plate,well,id\n" + rows))
    assert curves.labels["id"].tolist() == [x.replace("/", "") for x in curves.names]


def test_ragged_blanks_are_interpolated_for_each_measure(tmp_path):
    rows = [
        ("x", 0, 9, 90),
        ("x", 1, 8, 80),
        ("x", 2, 9, 70),
        ("b", 0, 1, 10),
        ("b", 2, 3, 30),
        ("b", 3, 4, 40),
    ]
    pl.DataFrame(rows, ["well", "t", "od", "gfp"], orient="row").write_csv(tmp_path / "in.csv")
    assert_allclose(bassjax.read(tmp_path / "in.csv", blank="well=b").y, [[8, 6, 6], [80, 60, 40]])


@pytest.mark.parametrize("form", ["csv", "parquet", "beyond the sample"])
def test_a_long_tables_constant_columns_are_labels(tmp_path, monkeypatch, form):
    table = pl.DataFrame(
        {
            "well": np.repeat(WELLS, 5),
            "time": np.tile(T, 6),
            "od": Y.ravel(),
            "strain": np.repeat(STRAIN, 5),
            "dose": np.repeat([0, 0, 1, 1, 2, 2.5], 5),
            "late": [0] * 29 + [1],
            "note": ["ok"] * 29 + ["bubble"],
        }
    )
    (table.write_parquet if form == "parquet" else table.write_csv)(tmp_path / "in")
    if form == "beyond the sample":
        monkeypatch.setattr(delimited, "HEAD_LINES", 13)
    labels = listed(bassjax.read(tmp_path / "in", by="well"))
    assert labels.pop("measure") == ["od", "late"] * 6
    expected = {"well": WELLS, "strain": STRAIN, "dose": [0, 0, 1, 1, 2, 2.5]}
    assert {name: x[::2] for name, x in labels.items()} == expected


def test_a_sheet_can_describe_another_label_and_rows_have_labels_too(tmp_path):
    data = write(
        tmp_path / "in.csv", "id,person,0,1,2,3\na,007,1,2,3,4\nb,007,2,3,4,4\nc,7,4,1,2,3\n"
    )
    curves = bassjax.read(data, samples=write(tmp_path / "map.csv", "person,age\n7,30\n007,41\n"))
    assert listed(curves) == {"person": ["007", "007", "7"], "age": [41, 41, 30]}
