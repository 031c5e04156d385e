"""Made-up files in the form of real exports, and known curves in random layouts."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from validation.exports import random_export
from validation.read_back import is_exact, verdict

EXPORTS = Path(__file__).parents[1] / "data/exports"
MONTHS = np.array(["2001-01-01", "2004-12-01"], "datetime64[us]")
DAYS = np.array(["2021-01-13", "2021-01-24"], "datetime64[us]")
SIGNAL = {"t": "Cycle#", "y": "Signal", "by": "Pos"}


@pytest.mark.parametrize(
    ("file", "flags", "shape", "ends", "name", "first"),
    [
        ("years_with_empty_row.csv", {}, (14, 12), [2001, 2012], "Land A", 50.02),
        ("plate_unused_wells.csv", {}, (36, 12), [0, 6600], "Density/B1", 0.103),
        ("plate_unused_wells.csv", {"header_line": 29}, (18, 12), [0, 6600], "B1", 106.337),
        ("rows_no_header.asc", {}, (6, 12), [0, 11], "A1", 0.104),
        ("rows_no_header.asc", {"interval": "15min"}, (6, 12), [0, 165], "A1", 0.104),
        ("trailing_tab_header.txt", SIGNAL, (3, 12), [1, 12], "A1", 0.53),
        ("cycle_row_above_time_row.csv", {}, (6, 12), [0, 19481], "A1", 0.101),
        ("two_bands.csv", {}, (2, 12), [59000.8208, 59033.3869], "g", 17.657),
        (
            "comment_header_shifted.txt",
            {"t": 3, "y": 4},
            (1, 48),
            [1990.042, 1993.958],
            "column 4",
            299.96,
        ),
        ("station_year_month.txt", {}, (2, 48), MONTHS, "rain", 63.4),
        ("station_year_month.txt", {"t": "yyyy,mm", "header_line": 3}, (2, 48), MONTHS, "tmax", 5),
        ("aborted_run.txt", {}, (3, 12), [1 / 180, 22 + 1 / 180], "A3", 0.146),
        ("dates_in_header.csv", {"by": [1, 2]}, (6, 12), DAYS, "North/Land C", 139),
        ("dates_in_header.csv", {}, (6, 12), DAYS, "Land C", 139),
        (
            "two_time_columns.txt",
            {"t": 4, "y": "Abs"},
            (2, 12),
            [40.1 / 3600, 11 + 40.1 / 3600],
            "A01",
            0.107,
        ),
        ("nul_padded_preamble.txt", {}, (1, 12), [400, 411], "Signal", 0.109),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:.*(are left out|code for missing)")
def test_exports_give_their_curves(file, flags, shape, ends, name, first):
    curves = bassjax.read(EXPORTS / file, **flags)
    place = curves.names.index(name)
    assert (curves.y.shape, curves.y[place, 0]) == (shape, first)
    t = np.broadcast_to(curves.t, shape)[place, [0, -1]]
    assert_allclose(t.astype(float), np.asarray(ends).astype(float), rtol=1e-12)


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("comment_header_shifted.txt", {"t": "decimal", "y": "level"}, "5 names for 7 columns"),
        ("comment_header_shifted.txt", {}, "column 3: 1990.042"),
        ("three_blocks.jdx", {}, "JCAMP-DX"),
        ("packed_rows.jdx", {}, "JCAMP-DX"),
        ("plate_blocks.txt", {}, "laid out as a plate"),
        ("two_time_columns.txt", {}, r"'Time' \(column 4\), 'Time' \(column 6\)"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(file, flags, message):
    with pytest.raises(ValueError, match=message):
        bassjax.read(EXPORTS / file, **flags)


@pytest.mark.parametrize("count", [100, pytest.param(1500, marks=pytest.mark.exhaustive)])
def test_random_layouts_are_read_exactly_or_refused(count):
    exports = [random_export(seed) for seed in range(count)]
    verdicts = list(map(verdict, exports))
    assert [seed for seed, x in enumerate(verdicts) if x not in ("exact", "refused")] == []
    plain = Counter(x for x, export in zip(verdicts, exports, strict=True) if not export.ambiguous)
    assert plain["exact"] > 0.95 * plain.total()


EASY_TO_MISREAD = [2870, 3537, 5370, 7521, 11832, 12814, 13757, 17586, 20067, 20193, 102090, 102447]
EASY_TO_MISREAD += [104918, 108242, 111264, 111977, 116774, 118274, 122979, 123725, 204417]


@pytest.mark.parametrize("seed", EASY_TO_MISREAD)
def test_layouts_that_are_easy_to_misread(seed):
    assert verdict(random_export(seed)) in ("exact", "refused")


def test_the_property_notices_a_wrong_reading(tmp_path):
    export = random_export(1)
    (tmp_path / "file").write_text(export.text)
    curves = bassjax.read(tmp_path / "file")
    assert is_exact(curves, export)
    for change in ({"t": export.t + 1}, {"y": export.y[::-1]}, {"names": export.names[::-1]}):
        assert not is_exact(curves, replace(export, **change))
