"""What real tables have, through `bassjax.read`."""

import datetime
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_allclose, assert_array_equal

import bassjax
from bassjax.reading.files import delimited
from bassjax.reading.instructions import Unclear
from tests.tables import NAMES, T, Y, as_text, rows_of

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def from_content(content, **flags):
        text = as_text(content) if isinstance(content, list) else content
        (tmp_path / "file").write_bytes(text.encode() if isinstance(text, str) else text)
        return bassjax.read(tmp_path / "file", **flags)

    return from_content


def long_rows(column, kinds, t):
    return [["time", "y", column], *([x, i % 7 + 0.5, kinds[i % 2]] for i, x in enumerate(t))]


UNCLEAR = {
    "a number that changes far down": (
        [["plant", "t", "y"], *([k, i, i % 7 + 0.5] for k in (7, 9) for i in range(3100))],
        [(2, 3100), (2, 6200)],
    ),
    "first row": ([["a", 10, 25, 31, 70], ["b", 5, 1, 3, 2], ["c", 1, 4, 2, 3]], [(2, 4), (3, 4)]),
    "measures side by side": (
        [["", "OD", *[""] * 3, "GFP", *[""] * 3], ["Well", *[0, 5, 10, 15] * 2]]
        + [[name, *(x + 0.5 for x in (3, 1, 4, 1, 5, 9, 2, 6))] for name in ("A1", "A2")],
        [(2, 4), (2, 4)],
    ),
    "two kinds of table": (
        [*rows_of("wide"), [], *rows_of("rows", t=T[:5], y=Y[:, :5])],
        [(3, 8), (3, 5)],
    ),
}


@pytest.mark.parametrize("case", UNCLEAR)
def test_every_reading_on_offer_works_as_it_is_spelt(read, case):
    rows, shapes = UNCLEAR[case]
    with pytest.raises(Unclear, match="=") as refusal:
        read(rows)
    assert [read(rows, **flags).y.shape for flags in refusal.value.readings.values()] == shapes


def test_an_unclear_column_is_asked_about_with_a_few_values_of_each(read):
    rows = long_rows("probe", "pq", range(12))
    with pytest.raises(ValueError, match=r"(?s)'time': 0, 1, 2, 3.*'probe': p, q"):
        read(rows)
    assert read(rows, by="probe").y.shape == (2, 6)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_far_down_decides_the_encoding(read, monkeypatch, encoding):
    rows = [["name", "t", "y"], *([x, i, i + 0.5] for x in ("a", "Müller") for i in range(40))]
    for size in range(64, 80):
        monkeypatch.setattr(delimited, "_BLOCK_BYTES", size)
        assert read(as_text(rows).encode(encoding)).names == ["a", "Müller"]


def test_another_code_page_is_read_by_name(read):
    rows = [["t", "Вес"], *([i, i + 0.5] for i in range(9))]
    assert read(as_text(rows).encode("cp1251"), encoding="cp1251").names == ["Вес"]


def test_a_remark_does_not_split_a_curve_and_flags_are_not_overruled(read):
    assert read(long_rows("quality", ["good", "poor"], range(12))).y.shape == (1, 12)
    repeated = long_rows("probe", "pq", np.repeat(range(6), 2).tolist())
    assert read(repeated).names == ["p", "q"]
    with pytest.warns(UserWarning, match="'probe' would explain"):
        assert read(repeated, layout="wide").y.shape == (1, 12)


@pytest.mark.parametrize("layout", ["wide", "rows", "long"])
@pytest.mark.parametrize("head", [3000, 14])
def test_blocks_are_named_however_far_down_they_begin(read, monkeypatch, layout, head):
    monkeypatch.setattr(delimited, "HEAD_LINES", head)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 200)
    titles = ["OD", "GFP", "RFP", "CFP"]
    rows = [row for k, x in enumerate(titles) for row in [[x], *rows_of(layout, y=Y + k), []]]
    curves = read(rows)
    assert curves.names == [f"{title}/{name}" for title in titles for name in NAMES]
    assert_allclose(curves.y, np.vstack([Y + k for k in range(4)]))


def test_a_table_that_goes_on_under_its_header_again_stays_one(read):
    for layout in ("wide", "long"):
        pages = [rows_of(layout, t=T[own], y=Y[:, own]) for own in (slice(4), slice(4, 8))]
        assert_allclose(read(pages[0] + pages[1]).y, Y)
        assert read(pages[1] + pages[1]).y.shape == (6, 4)
        assert read(pages[1] + pages[1], join_blocks=True).y.shape == (3, 8)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("place", [2, 4, 30])
def test_a_remark_among_the_rows_loses_neither_rows_nor_names(read, layout, place):
    rows = rows_of(layout, t=np.arange(40.0), y=np.tile(Y, 5))
    curves = read([*rows[:place], ["Lid opened"], *rows[place:]])
    assert curves.names == NAMES
    assert_allclose(curves.y, np.tile(Y, 5))


def test_a_small_table_of_another_kind_is_left_with_a_warning(read):
    rows = rows_of("wide", t=np.arange(40.0), y=np.tile(Y, 5))
    results = [
        [],
        ["Results"],
        ["Well", "Lag", "Rate", "Top"],
        *([x, 2.5, 1.1, 3.5] for x in NAMES),
    ]
    with pytest.warns(UserWarning, match="lines 45 to 47"):
        assert read(rows + results).y.shape == (3, 40)


def test_names_from_several_rows(read):
    _, *body = rows_of("wide", y=np.vstack([Y, Y[:1]]))
    header = [["", "wild", "", "mutant", ""], ["time", "a", "b", "a", "b"], ["h", *["OD"] * 4]]
    curves = read(header + body)
    assert curves.names == ["wild/a", "wild/b", "mutant/a", "mutant/b"]
    assert curves.axis_labels == ("time (h)", "y")
    assert read(header + body, **curves.settings[0]).names == curves.names


def test_tables_without_times_are_counted(read):
    wells = [row[1:] for row in rows_of("wide", ["A1", "A2", "A3"], y=Y - 400 * T)]
    assert_array_equal(read(wells).t, range(8))
    assert_allclose(read(wells, interval="0:30").t, T)
    assert_array_equal(read("od\n3\n1\nNA\n1\n5\n").y, [[3, 1, np.nan, 1, 5]])
    with pytest.raises(ValueError, match="empty line"):
        read("od\n3\n1\n\n1\n5\n")


@pytest.mark.parametrize(
    ("header", "cells", "flags", "expected"),
    [
        (["day", "month", "year"], [29, "Feb", 2024], {}, "2024-02-29"),
        (["YY", "MM", "DD", "hh", "mm"], [2024, 2, 29, 8, 30], {}, "2024-02-29T08:30"),
        (["doy", "yr"], [60.0, 2024.0], {}, "2024-02-29"),
        (["Date", "Time"], ["29/02/2024", "8:30"], {}, "2024-02-29T08:30"),
        (["a", "b", "c"], [2024, 2, 29], {"t": [1, 2, 3]}, "2024-02-29"),
        (["date"], ["15/06/69"], {"first_year": 2000}, "2069-06-15"),
    ],
)
def test_dates_in_parts(read, header, cells, flags, expected):
    curves = read([[*header, "flow"], *([*cells, x] for x in (1.5, 2.5, 2.0))], **flags)
    assert (curves.names, curves.t[0]) == (["flow"], np.datetime64(expected))


def test_two_digit_years_lie_in_the_past(read):
    with pytest.warns(UserWarning, match="two-digit years"):
        assert read("date,y\n15/06/69,1\n15/06/70,2\n").t[0] == np.datetime64("1969-06-15")


def test_filters_a_range_and_a_log_scale(read):
    rows = [["site", "dose", "qa", "y"]]
    rows += [[site, 10 ** (k - 1) * (k > 0), k % 3, k + 0.5] for site in "abc" for k in range(6)]
    rows[0][1] = "t"
    assert read(rows, y="y", where="site!=b").names == ["a", "c"]
    assert_array_equal(read(rows, where=["site=b,c", "qa<2"]).y, [[0.5, 1.5, 3.5, 4.5]] * 2)
    assert_array_equal(read(rows, y="y", t_range=(1, 1000)).t, [1, 10, 100, 1000])
    with pytest.raises(Unclear, match="cannot hold t = 0") as refusal:
        read(rows, log_t=True)
    curves = read(rows, y="y", log_t=True, **refusal.value.readings["leave such points out"])
    assert (curves.t.tolist(), curves.axis_labels[0]) == ([0, 1, 2, 3, 4], "log10 t")
    assert read(rows_of("rows"), where="sample=wild*").names == ["wild type"]
    for flags in ({"where": "site=z"}, {"t_range": (1e6, None)}):
        with pytest.raises(ValueError, match="No row is left"):
            read(rows, **flags)


def test_totals_and_look_alike_names_make_no_curves(read):
    total = np.vstack([Y, np.nansum(Y, axis=0)])
    assert read(rows_of("rows", [*NAMES, "Total"], y=total)).names == NAMES
    with pytest.warns(UserWarning, match="'Total' .* are left out"):
        assert read(rows_of("wide", [*NAMES, "Total"], y=total)).names == NAMES
    rows = rows_of("long")
    rows[4][0], rows[5][0] = "Cafe\u0301", "wild\u00a0type"
    assert read(rows).names == NAMES


def test_a_nul_inside_a_number_does_not_join_its_digits(read):
    with pytest.warns(UserWarning, match="hold no number"):
        assert np.isnan(read("t,y\n1,2\n2,3\0\0\0005\n3,4\n").y[0, 1])


def test_other_formats_are_refused_by_name(read):
    packed = io.BytesIO()
    np.savez(packed, t=T, y=Y)
    plate = [["", *range(1, 13)], *([x, *np.arange(12) % 5 + 0.5] for x in "ABCDEFGH")]
    for content, name in [
        (packed.getvalue(), r"\.npz"),
        ('{"t": [1, 2]}', "JSON"),
        (plate, "plate"),
    ]:
        with pytest.raises(ValueError, match=name):
            read(content)


def test_a_hidden_sheet_is_read_only_on_request(read):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file) as book:
        for name, y in [("Old", Y + 1), ("New", Y)]:
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows_of("wide", y=y)):
                sheet.write_row(i, 0, row)
        sheet.activate()
        book.get_worksheet_by_name("Old").hide()
    assert_allclose(read(file.getvalue()).y, Y)
    assert_allclose(read(file.getvalue(), sheet="old").y, Y + 1)


def test_a_folder_is_reported_in_one_line(tmp_path):
    for i in (10, 2, 1):
        (tmp_path / f"run{i}.csv").write_text(as_text(rows_of("wide", ["od"], y=Y[:1] + i)))
    (tmp_path / "README.txt").write_text("No data here")
    curves = bassjax.read(tmp_path)
    assert curves.names == ["run1/od", "run2/od", "run10/od"]
    assert_allclose(curves.y, Y[:1] + np.c_[[1, 2, 10]])
    assert curves.description.startswith("3 files")
    assert "\n" not in curves.description


@pytest.mark.parametrize("above", ["year=2024", "od=2024"])
def test_partition_keys_stay_as_written_and_come_from_below_the_folder(tmp_path, above):
    folder = tmp_path / above / "readings"
    for key, y in [("01", Y[0]), ("1", Y[2])]:
        for part, own in enumerate([slice(4), slice(4, 8)]):
            (inner := folder / f"id={key}/part={part}").mkdir(parents=True)
            pl.DataFrame({"t": T[own], "od": y[own]}).write_parquet(inner / "0.parquet")
    curves = bassjax.read(folder)
    assert curves.names == ["01", "1"]
    assert_allclose(curves.y, Y[::2])


def test_parquet_names_that_are_patterns_and_dates_that_are_categories(read):
    days = [str(datetime.date(2024, 3, 1 + i)) for i in range(8)]
    file = io.BytesIO()
    pl.DataFrame(
        {"date": pl.Series(days, dtype=pl.Categorical), "^a$": Y[0], "*": Y[2]}
    ).write_parquet(file)
    curves = read(file.getvalue())
    assert (curves.names, curves.t[1]) == (["^a$", "*"], np.datetime64("2024-03-02"))
    assert_allclose(curves.y, Y[::2])


def test_mistakes_in_the_keywords(read):
    for flags, message in [
        ({"layout": "tall"}, "layout is one of"),
        ({"header_line": -1}, "whole number"),
        ({"y": "z"}, "^.*: y 'z' matches no column"),
        ({"where": "time~1"}, "where takes"),
        ({"interval": 0}, "interval is a step"),
        ({"interval": 1, "t": "time"}, "not both"),
        ({"first_line": 50}, "no line 50"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(rows_of("wide"), **flags)
