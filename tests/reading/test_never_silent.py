"""Files whose plain reading would pool, drop or misdate something."""

import io
import re
import warnings

import numpy as np
import pytest
import xlsxwriter

import bassjax
from bassjax import cli
from bassjax.reading.instructions import Unclear
from tests.reading.test_exports import EXPORTS

SCREEN = {"t": "concentration", "y": "count", "by": "cell_line,agent,time"}


def read(path, **flags):
    """The curves, and all the warnings as one text."""
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        return bassjax.read(EXPORTS / path, **flags), " ".join(str(x.message) for x in told)


def offers(path, **flags):
    with pytest.raises(Unclear) as refusal:
        read(path, **flags)
    return list(refusal.value.readings.values())


@pytest.fixture
def write(tmp_path):
    def write(*lines):
        (tmp_path / "in.csv").write_text("\n".join(lines))
        return tmp_path / "in.csv"

    return write


@pytest.mark.parametrize(
    ("file", "flags", "shape", "name", "warning"),
    [
        ("first_value_is_text.csv", {}, (2, 8), "upper", "'BDL' in line 2"),
        ("drug_screen_long.tsv", SCREEN, (8, 10), "lineA/d1/48", ""),
        ("drug_screen_long.tsv", SCREEN | {"by": "1,2"}, (4, 20), "lineA/d1", "'time' would"),
        ("numeric_column_named_sample.txt", {}, (3, 12), "Sample", ""),
        ("amplification_then_melt.txt", {"y": "Signal"}, (3, 24), "A1", "where='Prog#=2'"),
        ("peak_table_then_trace.txt", {"header_line": 22}, (1, 80), "Intensity", ""),
        ("sentinel_minus_99.txt", {"t": 3, "y": 4}, (1, 30), "column 4", "missing='-99.99'"),
        ("dose_rows.csv", {"y": "DV"}, (3, 12), "1", "where='AMT=0'"),
        ("dose_rows.csv", {"y": "DV", "where": "AMT=0"}, (3, 6), "1", ""),
        ("colon_for_missing.csv", {}, (3, 21), "Aland", ""),
        ("logger_temperature_dropped.csv", {}, (11, 12), "Temperature1", "y='2:13' keeps"),
        ("logger_units_row_as_header.dat", {"exclude": 2}, (2, 12), "Temperature1", ""),
        ("provisional_rows.txt", {}, (3, 24), "tmax", ""),
        ("dose_row_in_header.txt", {"header_rows": 3}, (5, 12), "wt/0", ""),
        ("wells_above_content.csv", {}, (3, 12), "A01", ""),
        ("format_row_under_header.txt", {}, (1, 14), "00112233", ""),
        ("months_in_header.tsv", {}, (16, 12), "X,PC,AA", "7 cell(s) have a letter"),
        ("flagged_values.tsv", {}, (16, 12), "X,PC,AA", "30 cell(s) have a letter"),
        ("run_over_sheets.xlsx", {}, (6, 64), "A1", ""),
        ("numbers_as_text_sheet.xlsx", {}, (2, 40), "W1", "'melt' hold data too"),
        ("xy_pairs.csv", {}, (3, 50), "blank", ""),
        ("limits_first.csv", {"layout": "wide"}, (1, 60), "column 2", "15 cell(s)"),
        ("block_per_day.xlsx", {"t": "date", "y": "weight (g)", "by": 1}, (6, 6), "M1", ""),
        ("month_columns.csv", {}, (12, 12), "Jan", "join_months"),
        ("month_columns.csv", {"join_months": True}, (1, 144), "monthly", ""),
    ],
)
def test_each_gives_its_curves_and_only_its_warning(file, flags, shape, name, warning):
    curves, told = read(file, **flags)
    assert (np.shape(curves.y), curves.names[0]) == (shape, name)
    assert warning in told if warning else not told


@pytest.mark.parametrize(
    ("file", "flags", "shown"),
    [
        ("two_endpoints_dvid.csv", {"y": "DV"}, "'DVID': 1, 2"),
        ("drug_screen_long.tsv", {}, "'concentration': 0.01, 0.1, 1, 3"),
        ("comment_words_as_header.txt", {}, "column 3: 1990.042"),
        ("iso_durations.csv", {}, "'PCELTM': PT1H, PT2H"),
        ("lab_results.csv", {}, "'LBTESTCD': AAA, BBB"),
        ("many_observers.csv", {}, "'Band': V, B"),
    ],
)
def test_where_the_roles_are_unclear_the_columns_are_shown(file, flags, shown):
    with pytest.raises(ValueError, match="Name the times with t") as refusal:
        read(file, **flags)
    assert shown in str(refusal.value)


def test_each_frequency_of_a_series_is_offered():
    found = [read("three_frequencies.csv", **x)[0].t for x in offers("three_frequencies.csv")]
    assert found[0].tolist() == list(range(2011, 2019))
    for t, months in zip(found[1:], (3, 1), strict=True):
        assert np.array_equal(t, np.arange("2011-01", "2019-01", months, dtype="M8[M]"))


def test_rows_with_unknown_times_are_never_a_silent_footer(write):
    def lines(count):
        return "t,y", *(f"{k},{k % 3}" for k in range(40)), *(f"wk{k}x,1.5" for k in range(count))

    assert "lines 42 to 46 are no part" in read(write(*lines(5)))[1]
    assert offers(write(*lines(30)))[0]["last_line"] == 41


def test_each_trace_has_its_own_times_and_length(write):
    rows = (f"{k if k < 5 else ''},{k % 2 if k < 5 else ''},{10 + 2 * k},{k % 3}" for k in range(8))
    curves = read(write("x1,a,x2,b", *rows))[0]
    assert curves.names == ["a", "b"]
    assert [x.tolist() for x in curves.t] == [list(range(5)), list(range(10, 26, 2))]


def test_a_run_over_sheets_counts_from_each_start_and_durations_are_hours(write):
    assert np.array_equal(read("run_over_sheets.xlsx")[0].t, 900 * np.arange(64))
    durations = ("-PT30M", "PT0S", "PT1H30M", "P1D", "P1DT2H")
    path = write("time,y", *(f"{x},{k % 3}" for k, x in enumerate(durations)))
    assert read(path)[0].t.tolist() == [-0.5, 0, 1.5, 24, 26]


@pytest.mark.parametrize(
    ("sheet", "label", "values"),
    [
        ("map_row_col.csv", "Strain", ["wt", "mut"]),
        ("map_name_in_first_column.csv", "protein", ["P1", "none"]),
        ("map_with_preamble.csv", "Sample Name", ["s0", "s5"]),
    ],
)
def test_maps_as_instruments_write_them(sheet, label, values):
    assert read("plate.csv", samples=EXPORTS / sheet)[0].labels[label][[0, -1]].tolist() == values


def test_every_table_is_offered_even_far_down(write):
    assert [x["header_line"] for x in offers("sections_amplification.txt")] == [2, 35, 68]
    assert {x["header_line"] for x in offers("peak_table_then_trace.txt")} == {2, 22}
    sections = [
        [
            "",
            f"{name}," + ",".join("abc"[:width]),
            *(f"{i}" + f",{i % 7}" * width for i in range(n)),
        ]
        for name, width, n in (("time", 1, 4000), ("nm", 3, 3500), ("age", 2, 20))
    ]
    found = offers(write(*(line for section in sections for line in section)))
    assert [(x["first_line"], x["last_line"]) for x in found] == [
        (3, 4002),
        (4005, 7504),
        (7507, 7526),
    ]


def test_plates_in_blocks_are_refused_as_such():
    with pytest.raises(ValueError, match="laid out as a plate"):
        read("plate_blocks_two_plates.txt")


def test_replicates_in_the_header_and_months_in_a_row():
    assert read("time_dot_replicate.csv")[0].t[:4].tolist() == [2, 2, 2, 4]
    curves = read("month_columns.csv", join_months=True)[0]
    assert np.array_equal(curves.t, np.arange("2000-01", "2012-01", dtype="M8[M]"))
    assert np.array_equal(curves.y[0], read("month_columns.csv")[0].y.T.ravel())


@pytest.mark.parametrize(
    ("form", "first", "step"),
    [
        ("%y.%m.%d %H:%M", "2023-05-27", "12h"),
        ("%y.%m.%d", "2023-05-01", "1D"),
        ("%d/%m/%y", "2024-03-13", "1D"),
        ("%m/%d/%Y %H:%M", "2024-02-01", "12h"),
        ("%Y-%m-%dT%H:%M/2025-01-01T00:00", "2024-01-28", "1D"),
        ("%Y%m%d", "2024-01-28", "1D"),
        ("%d %B %y", "2024-01-28", "1D"),
        ("%b %d %Y %I:%M %p", "2024-02-27", "12h"),
        ("%Y%m%d:%H%M", "2024-01-31", "12h"),
    ],
)
def test_dates_are_read_in_the_one_order_that_makes_a_series(write, form, first, step):
    dates = np.datetime64(first, "us") + np.arange(8) * np.timedelta64(int(step[:-1]), step[-1])
    path = write("date,y", *(f"{x:{form}},{i % 3}" for i, x in enumerate(dates.tolist())))
    assert np.array_equal(read(path)[0].t, dates)


def test_dates_that_make_a_series_either_way_are_refused(write):
    path = write("date,y", *(f"01/{k:02}/2024,{k % 3}" for k in range(1, 9)))
    assert offers(path) == [{"date_order": "dmy"}, {"date_order": "mdy"}]


def test_a_column_with_a_few_numbers_is_not_left_out_silently(write):
    path = write("t,a,b", *(f"{k},{k % 3},{k if k > 6 else 'ND here'}" for k in range(9)))
    assert "'b' (text) are left out: y='a,b' keeps them" in read(path)[1]


def test_short_curves_are_doubted(write):
    path = write("id,t,y", *(f"p{k // 2},{k},{k % 5}" for k in range(12)))
    assert "under four times" in read(path)[1]
    assert "under four times" in read("block_per_day.xlsx")[1]
    assert "differ only in case" in read("near_alike_names.csv")[1]


def test_error_cells_of_a_workbook_warn(tmp_path):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        book.add_worksheet("About")
        sheet = book.add_worksheet()
        for i, row in enumerate([["t", "y"], *([k, k % 3] for k in range(6))]):
            sheet.write_row(i + 1, 1, row)
        sheet.write_formula(4, 2, "=1/0", None, "#DIV/0!")
    (tmp_path / "in.xlsx").write_bytes(file.getvalue())
    curves, told = read(tmp_path / "in.xlsx")
    assert np.isnan(curves.y[0]).tolist() == [k == 2 for k in range(6)]
    assert "'#DIV/0!' in line 5" in told


def test_inspect_offers_the_flag_for_a_code(capsys):
    assert cli.run(["inspect", str(EXPORTS / "sentinel_minus_99.txt"), "--t", "3"]) == 0
    assert "--missing=-99.99" in capsys.readouterr().out


def test_other_clocks_and_settings_are_not_taken_for_readings(write):
    header = "Time,Temp. [°C],Cycle Nr.,Day,Decimal Date,Well,OD,Uncertainty,Days ill"
    rows = (
        f"{7 * k},{30 + k % 2},{k + 1},{7 * k // 24},{2020 + k / 1251:.4f},{well},"
        f"{k * size},{0.1 + k % 3},{(k + size) % 4}"
        for well, size in [("A1", 1), ("A2", 2)]
        for k in range(9)
    )
    curves, told = read(write(header, *rows))
    assert curves.names == ["A1/OD", "A1/Days ill", "A2/OD", "A2/Days ill"]
    assert all(name in told for name in ("Temp.", "Cycle", "'Day'", "Decimal", "Uncertainty"))


def test_a_block_of_several_reads_is_named_for_its_well(write):
    def block(well, level):
        rows = [well, *range(1, 7)], ["Time [s]", *range(0, 3600, 600)], ["Temp. [°C]", *[30] * 6]
        rows += tuple([x, *(level + k / 8 for k in (3, 1, 4, 1, 5, 9))] for x in ("0;1", "1;1"))
        return "Cycles / Well", *(",".join(map(str, row)) for row in rows), ""

    curves, told = read(write(*block("A1", 1), *block("A2", 2)))
    assert (curves.names, told) == (["A1/0;1", "A1/1;1", "A2/0;1", "A2/1;1"], "")
    assert (curves.t[1], curves.y[:, 0].tolist()) == (600, [1.375, 1.375, 2.375, 2.375])


def test_a_last_row_of_zeros_does_not_hide_that_t_starts_again(write):
    rows = "No.,y", *(f"{k},{k % 3 + 1}.5" for k in range(1, 7)), "0,0"
    curves = read(write("Rising", *rows, "Falling", *rows))[0]
    assert (curves.names, curves.t.tolist()) == (["Rising/y", "Falling/y"], [1, 2, 3, 4, 5, 6])
    assert read(write("t,y", "0,0", "1,2", "2,3", "0,0", "1,3", "2,4"))[0].y.shape == (1, 6)


@pytest.mark.parametrize(("first", "digits"), [("A", "01"), ("B", "1")])
def test_a_plate_is_refused_whatever_its_first_row_and_its_digits(write, first, digits):
    header = "," + ",".join(f"{k:0{len(digits)}}" for k in range(1, 13))
    rows = (x + ",0.5,0.25,0.75" * 4 for x in "ABCDEFGH" if x >= first)
    with pytest.raises(ValueError, match="laid out as a plate"):
        read(write(header, *rows))


@pytest.mark.parametrize("missed", ["p,,", "p,NA,not done", "p,,7.5"])
def test_a_row_without_a_time_does_not_part_replicates(write, missed):
    rows = [f"{x},{k // 2},{k % 3}.5" for x in "pq" for k in range(10)]
    curves, told = read(write("subject,time,y", *rows[:5], missed, *rows[5:]))
    assert (curves.names, curves.y.shape) == (["p", "q"], (2, 10))
    assert ("no time" in told) == missed.endswith("7.5")


def test_missing_readings_at_the_samples_end_do_not_hide_later_curves(write):
    rows = (f"{x},{k},{'' if 2990 < k < 3010 else k % 7}" for x in "ab" for k in range(3100))
    assert read(write("plot,time,y", *rows))[0].names == ["a", "b"]


@pytest.mark.parametrize("indent", ["", ",,,,,,"])
@pytest.mark.parametrize("spacing", [1, 2])
def test_numbers_below_a_table_are_reported_wherever_they_lie(write, indent, spacing):
    rows = ["t,y", *(f"{k},{k % 3}" for k in range(40)), "", indent + "low,high,top"]
    rows += [f"{indent}{k}.5,{k + 1},9" for k in range(3)]
    curves, told = read(write(*(row + "\n" * (spacing - 1) for row in rows)))
    assert curves.y.shape == (1, 40)
    assert f"lines {43 * spacing + 1} to {45 * spacing + 1} are no part" in told


def test_a_column_of_times_that_most_rows_lack_is_asked_about(write):
    path = write("step,time,y", *(f"{k / 7:.2f},{k if k < 8 else ''},{k % 3}" for k in range(20)))
    with pytest.raises(ValueError, match="Most rows have no 'time'"):
        read(path)
    assert "12 row(s) have values but no time" in read(path, t="time")[1]


def test_a_header_without_a_corner_over_columns_that_start_late(write):
    rows = (f"{1700 + k}-01-01,{k % 5 if k > 250 else ''},{k % 7}.5," for k in range(300))
    assert read(write(",north,south,west", *rows))[0].names == ["north", "south", "west"]


def test_a_sign_is_that_of_the_whole_duration(write):
    rows = (f"{x},{k % 3}" for k, x in enumerate(["-1 h 15 min", "-0 h 30 min", "0", "1 h 15 min"]))
    assert read(write("time,y", *rows))[0].t.tolist() == [-75, -30, 0, 75]


def test_a_joined_sheet_is_named_in_its_warnings(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "run.xlsx") as book:
        for name, first in (("early", 0), ("late", 9)):
            rows = [
                ["time", "y"],
                *([k, "OVER" if k == 11 else k % 3] for k in range(first, first + 9)),
            ]
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i, 0, row)
    curves, told = read(tmp_path / "run.xlsx")
    assert curves.y.shape == (1, 18)
    assert re.search("in the sheet 'late', 1 cell.* 'OVER' in line 4", told)


@pytest.mark.parametrize(
    ("names", "cell", "value"),
    [
        (["north", "Old Town", "B-side", "south"], "7.5 e", 7.5),
        (["A1", "A2", "A3", "A4"], "BDL", np.nan),
    ],
)
def test_rows_with_no_plain_number_stay_curves(write, names, cell, value):
    rows = [[name, *[cell] * 6] for name in names[1:3]]
    rows = [names[0], 3, 1, 4, 1, 5, 9], *rows, [names[3], 2, 7, 1, 8, 2, 8]
    curves = read(write(*(",".join(map(str, x)) for x in (["place", *range(2001, 2007)], *rows))))[
        0
    ]
    assert curves.names == names
    assert np.array_equal(curves.y[1:3], np.full((2, 6), value), equal_nan=True)


def test_a_curve_may_begin_as_the_times_do(write):
    rows = "place,0,1,2,3,4,5", "north,3,1,4,1,5,9", "east,0,1,2,3,5,8", "south,2,7,1,8,2,8"
    assert read(write(*rows))[0].names == ["north", "east", "south"]


@pytest.mark.parametrize("last", [3000, 3001, 3002])
def test_the_last_line_may_be_that_of_the_sample(write, last):
    path = write("well,0,10,20,30", *(f"w{k},3,1,4,{k}" for k in range(3010)))
    assert len(read(path, last_line=last)[0]) == last - 1
