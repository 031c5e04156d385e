import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from bassjax import cli

EXPORTS = Path(__file__).parents[1] / "data/exports"


def test_it_shows_the_curves_and_what_was_left_out_without_jax():
    program = "import sys, bassjax.cli; bassjax.cli.run(sys.argv[1:]); print('jax' in sys.modules)"
    command = [sys.executable, "-c", program, "inspect", EXPORTS / "plate_unused_wells.csv"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "36 curves in 2 blocks ('Density', 'Glow')" in out
    assert "left out the row 'Round'" in out
    assert "Density/B1 12 0 0 to 6600 0.103, 0.114," in " ".join(out.split())
    assert out.endswith("False\n")


@pytest.mark.parametrize(
    "file", ["dates_in_header.csv", "rows_no_header.asc", "station_year_month.txt", "two_bands.csv"]
)
def test_its_flags_give_the_same_curves(capsys, file):
    def inspect(*flags):
        assert cli.run(["inspect", str(EXPORTS / file), *flags]) == 0
        return capsys.readouterr().out.split("\n\n")[1:]

    table, stated = inspect()
    assert inspect(*shlex.split(stated.splitlines()[1])) == [table, stated]
