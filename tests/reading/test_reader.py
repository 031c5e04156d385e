"""Files as people save them must give the curves of the clean file."""

import datetime
import gzip
import io
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bassjax.reading import chunks
from bassjax.reading.chunks import Dataset, Input
from bassjax.reading.files import delimited, typed
from bassjax.reading.instructions import ReadFlags
from bassjax.support import limits
from bassjax.support.limits import InputError
from tests.tables import NAMES, T, Y, as_text, rows_of


def as_workbook(rows, number_format=None):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": number_format}) as book:
        book.add_worksheet("About").write(0, 0, "A cover page")
        sheet = book.add_worksheet("Data")
        for i, row in enumerate([["A title"], [], *rows]):
            sheet.write_row(i, 1, row)
    return file.getvalue()


def as_parquet(rows):
    file = io.BytesIO()
    pl.DataFrame(rows[1:], schema=list(map(str, rows[0])), orient="row").write_parquet(file)
    return file.getvalue()


def read(*contents, **flags):
    """Each curve's (t, y), and the messages."""
    with tempfile.TemporaryDirectory() as folder:
        inputs, said, curves = [], [], {}
        for i, content in enumerate(contents):
            inputs.append(Input(f"file{i}.csv", Path(folder, f"{i}")))
            inputs[-1].path.write_bytes(content.encode() if isinstance(content, str) else content)
        data = Dataset(inputs, ReadFlags(**flags), Path(folder), said.append)
        for chunk in map(data.chunk, range(len(data))):
            columns = chunk.points.drop("label").to_numpy().T
            curves |= zip(
                chunk.names, np.split(columns, np.cumsum(chunk.lengths)[:-1], axis=1), strict=True
            )
    return curves, "\n".join(said)


def assert_curves(curves, names=NAMES, t=T, y=Y):
    assert list(curves) == list(names)
    assert_allclose(list(curves.values()), [[t, curve] for curve in y], rtol=1e-12, atol=1e-9)


def comma(x):
    return str(x).replace(".", ",")


PREAMBLE = (
    'Reader,X-100\nDate,10/27/2021\nTime,3:14:00 PM\n5" tray\n' + "Gain,35,,\n\n" * 20 + "600\n\n"
)
FORMS = {
    "clean": as_text,
    "bom": lambda rows: as_text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_text(rows, "\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: as_text(rows).encode("utf-16-be"),
    "code page": lambda rows: as_text(rows).encode("cp1252"),
    "old line ends": lambda rows: as_text(rows, end="\r"),
    "no last line end": lambda rows: as_text(rows)[:-1],
    "gzip": lambda rows: gzip.compress(as_text(rows).encode()),
    "spaces": lambda rows: as_text(rows, " ", missing="NA").replace("\n", " \n  "),
    "padded": lambda rows: as_text(rows, " , "),
    "quoted": lambda rows: as_text(rows, quote=True),
    "semicolons": lambda rows: as_text(rows, ";", comma),
    "quoted decimal commas": lambda rows: as_text(rows, ",", comma),
    "thousands": lambda rows: as_text(rows, "\t", "{:,}".format),
    "European thousands": lambda rows: as_text(
        rows, ";", lambda x: f"{x:_}".replace(".", ",").replace("_", ".")
    ),
    "typeset minus": lambda rows: as_text(rows).replace("-", "−"),
    "sep line": lambda rows: "sep=;\n" + as_text(rows, ";"),
    "title": lambda rows: "Growth in 2024\n" + as_text(rows),
    "preamble": lambda rows: PREAMBLE + as_text(rows),
    "comments": lambda rows: (
        "# made by a script\n" + as_text(rows[:3]) + "# paused\n" + as_text(rows[3:])
    ),
    "footer": lambda rows: as_text(rows) + "\nEnd of run\nExported by the reader\n",
    "empty rows": lambda rows: as_text(rows, end="\n,,\n\n"),
    "empty columns": lambda rows: as_text([[None, row[0], None, *row[1:], None] for row in rows]),
    "xlsx": as_workbook,
    "parquet": as_parquet,
} | {
    f"missing as {word}": lambda rows, word=word: as_text(rows, missing=word)
    for word in ("NA", "NaN", "#N/A", "null", "-", ".")
}


@pytest.mark.parametrize("layout", ["wide", "rows", "long"])
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_mess_gives_the_clean_curves(form, layout):
    curves, said = read(FORMS[form](rows_of(layout)))
    assert_curves(curves)
    assert "warning" not in said


DAYS = [datetime.datetime(2024, 1, 9, 6) + datetime.timedelta(days=i) for i in range(8)]
SINCE_1970 = 19731.25 + np.arange(8)
TIMES = {
    "ISO": ([f"{day:%Y-%m-%dT%H:%M:%S}" for day in DAYS], SINCE_1970),
    "zoned": ([f"{day:%Y-%m-%d} 08:30:00+02:30" for day in DAYS], SINCE_1970),
    "day first": ([f"{day:%d/%m/%Y %H:%M}" for day in DAYS], SINCE_1970),
    "month first": ([f"{day:%m/%d/%y %I:%M %p}" for day in DAYS], SINCE_1970),
    "named month": ([f"{day:%d-%b-%Y}" for day in DAYS], SINCE_1970 - 0.25),
    "clock": ([f"{5 * i}:30:00" for i in range(8)], 5 * np.arange(8) + 0.5),
    "seconds": ([f"{600 * i}s" for i in range(8)], 600 * np.arange(8)),
    "two units": ([f"{i} h 15 min" for i in range(8)], 60 * np.arange(8) + 15),
}


@pytest.mark.parametrize("layout", ["wide", "rows", "long"])
@pytest.mark.parametrize("kind", TIMES)
def test_times(kind, layout):
    assert_curves(read(as_text(rows_of(layout, t=TIMES[kind][0])))[0], t=TIMES[kind][1])


def test_typed_times_in_workbooks_and_parquet():
    elapsed = [datetime.timedelta(hours=5 * i, minutes=30) for i in range(8)]
    for times, shown, expected in [
        (DAYS, "yyyy-mm-dd hh:mm", SINCE_1970),
        (elapsed, "[h]:mm:ss", TIMES["clock"][1]),
    ]:
        rows = rows_of("wide", t=np.array(times, object))
        assert_curves(read(as_workbook(rows, shown))[0], t=expected)
        assert_curves(read(as_parquet(rows))[0], t=expected)


@settings(max_examples=120)
@given(
    names=st.lists(
        st.from_regex(r"[P-Sé=][a-cß,;\" ]{0,5}[0-9]", fullmatch=True),
        min_size=2,
        max_size=5,
        unique=True,
    ),
    length=st.integers(5, 12),
    layout=st.sampled_from(["wide", "rows", "long"]),
    dialect=st.sampled_from([(",", str), ("\t", str), (";", str), (";", comma), ("|", comma)]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    seed=st.integers(0, 1000),
)
def test_tables_survive_the_round_trip(names, length, layout, dialect, encoding, seed):
    rng = np.random.default_rng(seed)
    t, y = (
        np.cumsum(rng.uniform(0.1, 3, length)),
        rng.normal(size=(len(names), length)) * 10.0 ** rng.integers(-20, 20),
    )
    y[rng.uniform(size=y.shape) < 0.1] = np.nan
    content = as_text(rows_of(layout, names, t, y), *dialect).encode(encoding)
    assert_curves(read(content)[0], names, t, y)


@pytest.mark.parametrize("form", ["clean", "parquet", "spaces", "footer"])
@pytest.mark.parametrize("layout", ["wide", "rows", "long"])
def test_streaming_in_small_pieces_changes_nothing(monkeypatch, form, layout):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30)
    monkeypatch.setattr(delimited, "HEAD_LINES", 12)
    monkeypatch.setattr(typed, "CELLS_PER_BATCH", 10)
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 9)
    assert_curves(read(FORMS[form](rows_of(layout)))[0])


def test_a_plate_readers_export():
    rows = [[None, "Time", "T° 600", "A1", "A2", "A3"]]
    rows += [
        [None, time, 28.0, *values]
        for time, (_, *values) in zip(TIMES["clock"][0], rows_of("wide")[1:], strict=True)
    ]
    rows[3][4] = "OVRFLW"
    curves, said = read(PREAMBLE + as_text(rows))
    assert_curves(curves, ["A1", "A2", "A3"], TIMES["clock"][1])
    assert "left out 'T° 600' (a temperature)" in said
    assert "'OVRFLW' in line 50, column 'A2'" in said


def test_other_headers():
    wide = rows_of("wide")
    assert_curves(read(as_text(wide[1:]))[0], ["column 2", "column 3", "column 4"])
    assert_curves(read(as_text([wide[0], ["s", "AU", "AU", "AU"], *wide[1:]]))[0])
    assert_curves(read("# " + as_text(wide, " ", missing="nan"))[0])
    assert_curves(read(as_text([[i - 1 if i else None, *row] for i, row in enumerate(wide)]))[0])
    assert_curves(read(as_text(rows_of("wide", ["1", "2", "3"])))[0], "123")
    assert_curves(read(as_text(rows_of("wide", ["a", "a", "b"])))[0], ["a", "a (2)", "b"])
    assert_curves(read(as_text(rows_of("rows", t=[f"day{i}" for i in range(8)])))[0], t=range(8))
    for layout in ("long", "rows"):
        assert_curves(read(as_text(rows_of(layout, ["007", "1.50", "2"])))[0], ["007", "1.50", "2"])


def test_columns_by_name_case_pattern_and_number():
    wide = as_text(rows_of("wide"))
    assert_curves(read(wide, t="TIME", y=("caf*,b2",))[0], NAMES[::2], y=Y[::2])
    assert_curves(read(wide, t="1", exclude=("wild*",))[0], NAMES[::2], y=Y[::2])
    long = [["strain", "batch", "time", "od", "err"]] + [
        [s, b, x, x + b, 0.1] for s in "ab" for b in (1, 2) for x in T.tolist()
    ]
    curves, _ = read(as_text(long), by=("strain", "batch"), yerr="err")
    assert list(curves) == ["a/1", "a/2", "b/1", "b/2"]
    assert_allclose(curves["b/2"], [T, T + 2, 0 * T + 0.1])
    assert list(read(wide, wide)[0])[2:4] == ["file0/B2", "file1/Café"]
    assert_curves(read(as_text(rows_of("wide"), missing="-999"), missing=("-999",))[0])


def table(*lines):
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("content", "flag", "settled", "t"),
    [
        (
            table("date,y", "01/02/2024,1", "01/03/2024,2"),
            "--date-order",
            {"date_order": "mdy"},
            [19724, 19725],
        ),
        (table("day,year,y", "1,2020,5", "2,2020,6"), "--t", {"t": "day"}, [1, 2]),
        (table("t\ty", "1\t1,234", "2\t2,345"), "--decimal", {"decimal": ","}, [1, 2]),
        (
            table("time,y", "23:00,1", "23:30,2", "00:30,3"),
            "--clock",
            {"clock": "time-of-day"},
            [23, 23.5, 24.5],
        ),
        (table("t,a", "1,1", "2,2", "later,3", "4,4"), "--last-line", {"last_line": 3}, [1, 2]),
        (
            table("z,2,4,6,8", "5,1,1,1,1", "7,2,2,2,2"),
            "--layout",
            {"layout": "rows"},
            [2, 4, 6, 8],
        ),
        (
            table("plant,t,y", *(f"{k},{x},{k * x}.5" for k in (7, 9) for x in (1, 2, 3))),
            "--by",
            {"by": ("plant",)},
            [1, 2, 3],
        ),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(content, flag, settled, t):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert_allclose(next(iter(read(content, **settled)[0].values()))[0], t)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,y\n", "no numbers"),
        (b"\x89PNG\0\0\x01\x02" * 9, "a picture"),
        (b"\xe9\x01\x02abc\x03" * 9, "not text"),
        (gzip.compress(b"t,y\n1,2\n" * 99)[:-9], "truncated"),
        (as_parquet(rows_of("wide"))[:-20], "truncated"),
        (as_workbook(rows_of("wide"))[:-30], "not a readable"),
        (table("t,y", "1,2", "2,3", "3,4,5", "4,5"), "Line 4 has more cells"),
        (table("t,a,b", "1,2,3", "2,3,4", "3,0,6,OVRFLW", "4,5,6"), "Line 4 has more cells"),
        (table("t,y", "about 1,2", "2,3", "3,4"), r"line 2 \('about 1'\)"),
        (table("name,kind", "a,b", "c,d"), "no numbers"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_unreadable_files_are_refused_by_name(content, message):
    with pytest.raises(InputError, match=f"file0.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("changes", "content", "message"),
    [
        ({"MOST_POINTS_PER_CURVE": 7}, as_text(rows_of("long")), "number of points"),
        ({"MOST_COLUMNS": 3}, as_text(rows_of("wide")), "number of columns"),
        ({"LONGEST_LINE": 100}, "1," * 100, "line's length"),
        ({"FREELY_UNPACKED": 1000}, gzip.compress(b"1,2\n" * 10**5), "unpacked size"),
        ({"MOST_WORKBOOK_CELLS": 10}, as_workbook(rows_of("wide")), "number of cells"),
    ],
    ids=["points", "columns", "line", "unpacked", "cells"],
)
def test_limits(monkeypatch, changes, content, message):
    for name, value in changes.items():
        monkeypatch.setattr(limits, name, value)
    with pytest.raises(InputError, match=f"{message}.* past the limit"):
        read(content)


def test_a_word_for_missing_beyond_the_last_column_is_no_cell():
    curves, _ = read(table("t,y", "1,2", "2,3", "3,lost,lost", "4,5"), missing=["lost"])
    assert_curves(curves, ["y"], [1, 2, 3, 4], [[2, 3, np.nan, 5]])


def test_traces_keep_their_own_times_beside_an_excluded_column_of_text():
    lines = [f"{t},{t * t},{t + 0.5},{9 - t},fine" for t in range(6)]
    curves, _ = read(table("t,a,t,b,note", *lines), exclude=["note"])
    t = np.arange(6)
    assert list(curves) == ["a", "b"]
    assert_allclose(list(curves.values()), [[t, t * t], [t + 0.5, 9 - t]])


@pytest.mark.parametrize("layout", ["wide", "rows"])
def test_no_other_columns_stand_in_for_values_that_are_all_excluded(layout):
    with pytest.raises(InputError, match="No column of values is left"):
        read(as_text(rows_of(layout)), y=["@2"], exclude=["@2"], layout=layout)


def test_an_empty_range_of_times_is_refused():
    with pytest.raises(InputError, match="FIRST,LAST"):
        read(as_text(rows_of("wide")), t_range="")
