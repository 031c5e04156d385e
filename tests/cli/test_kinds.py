import re

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from bassjax import cli
from bassjax.cli import commands
from bassjax.cli.commands import BAD_INPUT

DAYS = np.arange(100)
RATE = 0.01 * np.exp(0.5 * np.sin(2 * np.pi * DAYS / 7) + (DAYS >= 60))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    rng = np.random.default_rng(0)
    people = rng.integers(5000, 20_000, 100)
    dates, cases = np.datetime64("2024-01-01") + DAYS, rng.poisson(people * RATE)
    pl.DataFrame({"date": dates, "cases": cases, "people": people}).write_csv("in.csv")


@pytest.mark.slow
def test_counts_with_a_season_and_a_jump():
    model = "--errors poisson --exposure people --season 1wk --jumps"
    assert cli.run(f"fit in.csv {model} -o out.csv --jump-table jumps.csv --save fit".split()) == 0
    assert_allclose(pl.read_csv("out.csv")["mean"], RATE, rtol=0.1)
    jump = pl.read_csv("jumps.csv").sort("probability").row(-1, named=True)
    assert (jump["curve"], jump["t_lower"][:10], jump["t_upper"][:10]) == (
        "cases",
        "2024-02-29",
        "2024-03-01",
    )
    assert jump["size"] == pytest.approx(1, abs=0.15)
    assert cli.run(["predict", "fit", "--part", "season", "--scale", "link", "-o", "part.csv"]) == 0
    factor = np.exp(0.5 * np.sin(2 * np.pi * DAYS / 7))
    assert_allclose(pl.read_csv("part.csv")["mean"], np.log(factor / factor[:7].mean()), atol=0.05)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--exposure people", "--exposure belongs to --errors poisson or"),
        ("--errors binomial --y cases", "--trials must be whole numbers, and at least y"),
        ("--jump-table jumps.csv", "needs a fit with --jumps"),
        ("--part trend", "needs a fit with --season"),
        ("--period soon", "a length such as"),
        ("--period -3", "--period must be a positive number"),
    ],
)
def test_mistakes_name_their_flags(flags, message, capsys):
    assert cli.run(["fit", "in.csv", *flags.split()]) == BAD_INPUT
    assert message in capsys.readouterr().err


def test_a_negative_count_is_named_with_its_date_and_the_flag_that_mends_it(capsys):
    table = pl.read_csv("in.csv").head(20).drop("people")
    table.with_columns(revised=table["cases"].clone().scatter(3, -12)).write_csv("in.csv")
    command = ["fit", "in.csv", "--errors", "poisson", "-o", "out.csv"]
    for flags, status in [([], [0, 7]), (["--missing", "-12"], [0, 0])]:
        assert cli.run(command + flags) == 0
        assert pl.read_csv("out.csv")["status"][[0, -1]].to_list() == status
    assert re.search(r"'revised', at t = 2024-01-04.*--missing -12", capsys.readouterr().err)
    assert cli.run([*command, "--y", "revised"]) == BAD_INPUT
