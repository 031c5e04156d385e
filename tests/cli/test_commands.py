import errno
import io
import os
import re
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import click
import jax
import matplotlib
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax import cli
from bassjax.cli import chunk_work, commands, fit_files, flags
from bassjax.cli.commands import BAD_INPUT, NOTHING_FITTED, SYSTEM_FAILURE
from bassjax.cli.commands import run as cli_run
from bassjax.datasets import simulate
from bassjax.reading import chunks
from tests.helpers import fit
from tests.tables import as_text, rows_of

T, Y, _ = simulate("example2", 3, n=20)
NAMES = ["=1+1", "007", "b"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    (tmp_path / "in.csv").write_text(as_text(rows_of("wide", NAMES, [f"{x:.4f}" for x in T], Y)))
    return tmp_path


@pytest.fixture
def run(capsys):
    def invoke(line, code=0):
        assert cli.run(line.split()) == code
        return capsys.readouterr()

    return invoke


def test_the_table_goes_to_stdout_with_names_and_times_as_written(run):
    out, err = run("fit in.csv")
    table = pl.read_csv(io.StringIO(out), schema_overrides={"curve": pl.String, "t": pl.String})
    assert table.columns == ["curve", "t", "y", "mean", "sd", "lower", "upper", "status"]
    assert table["curve"].unique(maintain_order=True).to_list() == ["'=1+1", "007", "b"]
    assert table["t"][0] == "0.0000"
    expected = bassjax.fit(T.round(4), Y)
    assert_allclose(
        table.select("mean", "upper").to_numpy().T,
        [expected.mean.ravel(), expected.band()[1].ravel()],
    )
    assert "3 curves, one per column; t is 'time'" in err.splitlines()[0]


def test_standard_input_and_a_bad_curve(run, monkeypatch, folder):
    y = Y * [[1], [np.nan], [1]]
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BytesIO(as_text(rows_of("long", NAMES, T, y)).encode()))
    )
    _, err = run("fit - -o out.parquet --summary summary.csv")
    assert "1 curve(s) ('007'): no observations" in err
    assert pl.read_csv("summary.csv")["message"].to_list() == ["ok", "no observations", "ok"]
    table = pl.read_parquet("out.parquet")
    assert (table["curve"][0], table["t"].dtype, table["mean"].null_count()) == (
        "=1+1",
        pl.Float64,
        20,
    )
    (folder / "few.csv").write_text("t,y\n1,2\n2,3\n")
    assert "too few points" in run("fit few.csv", NOTHING_FITTED).err


def test_grid_features_plot_save_and_predict(run, folder):
    dates = [f"2024-03-{day:02}" for day in range(1, 21)]
    (folder / "dated.csv").write_text(as_text(rows_of("wide", NAMES, dates, Y)))
    run(
        "fit dated.csv --grid 5 -o grid.csv --features features.csv --plot plot.png --save "
        "fit.bassjax"
    )
    grid, features = (
        pl.read_csv("grid.csv", try_parse_dates=True),
        pl.read_csv("features.csv", try_parse_dates=True),
    )
    assert str(grid["t"][1]) == "2024-03-05 18:00:00"
    saved = bassjax.load("fit.bassjax")
    assert saved.names == NAMES
    assert_allclose(grid["mean"], saved.predict(grid["t"][:5].to_numpy()).mean.ravel())
    assert_allclose(features["area"], saved.features()["area"])
    assert features["max_t"].dtype == pl.Datetime
    assert (folder / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert run("predict fit.bassjax --grid 5").out == (folder / "grid.csv").read_text()
    slopes = pl.read_csv(io.StringIO(run("predict fit.bassjax --at 2024-03-07 --deriv 1").out))
    assert_allclose(slopes["mean"], saved.predict(np.datetime64("2024-03-07"), 1).mean[:, 0])


def test_a_remedy_is_worded_as_a_flag(run, folder):
    t, y, _ = simulate("example1", seed=2)
    (folder / "spike.csv").write_text(as_text(rows_of("wide", ["a"], t, y + 12 * (t == t[60]))))
    assert "outliers: --errors student resists" in run("fit spike.csv --errors gaussian").err
    said = run("fit spike.csv").err
    assert "chose --errors student, --noise constant" in said
    assert "warning" not in said
    (folder / "code.csv").write_text(
        as_text(rows_of("wide", "ab", t, np.vstack([y, np.where(t == t[60], -999, y)])))
    )
    assert "mark it with --missing -999" in run("fit code.csv --summary s.csv").err
    assert pl.read_csv("s.csv")["faults"].fill_null("").to_list() == ["", "missing_code"]
    assert "warning" not in run("fit code.csv --missing -999").err


def test_the_test_of_change_takes_its_q_from_all_the_chunks(run, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    run("fit in.csv --test now.csv --save fit.bassjax")
    run("predict fit.bassjax --test later.csv")
    for table in map(pl.read_csv, ("now.csv", "later.csv")):
        assert table.columns == ["curve", "status", "p", "q"]
        expected = bassjax.fit(T.round(4), Y).test()
        assert_allclose([table["p"], table["q"]], [expected["p"], expected["q"]], rtol=1e-6)


def test_windows_and_peaks_are_written_with_each_curves_labels(run, folder):
    t = np.arange(60.0)
    y = np.outer([1, 2], 1 - np.cos(2 * np.pi * t / 20)) + np.random.default_rng(0).normal(
        0, 0.02, 60
    )
    pl.DataFrame({"t": t, "a": y[0], "b": np.where(t < 40, y[1], np.nan)}).write_csv("waves.csv")
    (folder / "map.csv").write_text("well,kind\na,low\nb,high\n")
    wanted = "--every 20 --crossing 50% --peaks peaks.csv --features"
    run(f"fit waves.csv --samples map.csv --save fit.bassjax {wanted} now.csv")
    run(f"predict fit.bassjax {wanted} later.csv")
    for table in map(pl.read_csv, ("now.csv", "later.csv")):
        assert table["kind"].to_list() == 3 * ["low"] + 2 * ["high"]
        assert_allclose(table["crossing_t"] - 20 * table["window"], 5, atol=0.2)
    peaks = pl.read_csv("peaks.csv")
    assert_allclose(peaks.filter(kind="high").select("t", "height"), [[10, 4], [30, 4]], atol=0.2)


def test_no_output_replaces_the_config_and_no_header_is_a_formula(run, folder):
    (folder / "c.toml").write_text('model = "oss"\n')
    assert cli_run(["fit", "in.csv", "--config", "c.toml", "-o", "c.toml"]) == 2
    (folder / "map.csv").write_text("well,=1+1\na,x\nb,y\n")
    run("fit in.csv --samples map.csv --summary s.csv -o o.csv")
    assert pl.read_csv("s.csv").columns[-1] == "'=1+1"


def test_flags_win_over_the_config(run, folder):
    (folder / "config.toml").write_text('model = "oss"\nlam = 5.0\nmesh = "linear"\n')
    table = pl.read_csv(io.StringIO(run("fit in.csv --config config.toml --lam 0.01").out))
    assert_allclose(
        table["mean"], fit(T.round(4), Y, model="oss", lam=0.01, mesh="linear").mean.ravel()
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "does not exist"),
        ("fit in.csv -o in.csv", "would overwrite"),
        ("fit in.csv -o a.csv --summary a.csv", "both write"),
        ("fit in.csv -o nowhere/a.csv", "folder that exists"),
        ("fit in.csv --y c", "matches no column"),
        (
            "fit in.csv --model sde2 --method gibbs",
            "--model sde2 is not offered with --method gibbs",
        ),
        ("fit in.csv --knots 1.5", "--knots must be a whole number from 2 to 4096"),
        ("fit in.csv --seed -1", "--seed must be a whole number"),
        ("fit in.csv --model oss --lam {}", "--lam must be a positive number or 'gcv', not '{}'"),
        ("fit in.csv --grid 1", "2 or more"),
        ("fit in.csv --at noon", "does not hold times"),
        ("fit in.csv --plot a.txt", "must end in"),
        ("fit in.csv --plot a.png --plot-curves z*", "No curve is called 'z*'"),
        ("fit in.csv --log-t", "--t-range 0.0526,"),
        ("fit in.csv --config in.csv", "not valid TOML"),
        ("fit in.csv --resume", "give -o"),
        ("predict in.csv", "not a saved fit"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing_behind(run, folder, line, message):
    before = (folder / "in.csv").read_bytes()
    assert message in run(line, BAD_INPUT).err
    assert os.listdir(folder) == ["in.csv"]
    assert (folder / "in.csv").read_bytes() == before


def test_a_full_disk_is_resumed_unless_something_changed(run, folder, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    run("fit in.csv -o whole.csv")
    keep, kept = fit_files.keep, []

    def fill_up_once(work, checkpoint, number, done):
        kept.append(number)
        if kept == [0, 1, 2]:
            raise OSError(errno.ENOSPC, "No space left on device")
        keep(work, checkpoint, number, done)

    monkeypatch.setattr(fit_files, "keep", fill_up_once)
    line = "fit in.csv -o out.csv --save fit.bassjax"
    assert "No space left" in run(line, SYSTEM_FAILURE).err
    assert not (folder / "out.csv").exists()
    assert "settings changed" in run(f"{line} --resume --level 0.9", BAD_INPUT).err
    original = (folder / "in.csv").read_text()
    (folder / "in.csv").write_text(original.replace("0.0000", "0.0001"))
    assert "input changed" in run(f"{line} --resume", BAD_INPUT).err
    (folder / "in.csv").write_text(original)
    spoilt = folder / "out.csv.partial/chunks/0-points"  # as by a power cut
    spoilt.write_bytes(spoilt.read_bytes()[:-40] + bytes(40))
    run(f"{line} --resume")
    assert kept == [0, 1, 2, 0, 2]
    assert (folder / "out.csv").read_bytes() == (folder / "whole.csv").read_bytes()
    assert_allclose(bassjax.load("fit.bassjax").mean.ravel(), pl.read_csv("out.csv")["mean"])
    assert sorted(os.listdir(folder)) == ["fit.bassjax", "in.csv", "out.csv", "whole.csv"]


def test_paths_that_look_like_patterns_and_the_name_inside_gzip(run, folder, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    run("fit in.csv -o plate[1].parquet --summary s[1].csv.gz --chunk-size 1")
    assert pl.read_parquet((folder / "plate[1].parquet").read_bytes()).height == 60
    assert (folder / "s[1].csv.gz").read_bytes()[10:19] == b"s[1].csv\0"


@pytest.mark.parametrize(
    ("kind", "written"),
    [
        (pl.Duration("us"), "5:00:00"),
        (pl.Datetime("us", "Asia/Tokyo"), "1970-01-01T14:00:00+09:00"),
    ],
)
def test_typed_times_reach_csv(run, kind, written):
    t = (pl.Series(range(20)) * 5 * 3_600_000_000).cast(kind)
    pl.DataFrame({"time": t, "od": Y[0]}).write_parquet("in.parquet")
    assert run("fit in.parquet").out.splitlines()[2].split(",")[1] == written


def test_a_log_scale_answers_in_the_files_own_times(run, folder):
    doses = 10.0 ** np.linspace(-2, 2, 20)
    (folder / "doses.csv").write_text(as_text(rows_of("wide", ["a"], doses, np.log10([doses]))))
    run("fit doses.csv --log-t --grid 5 -o grid.csv --features f.csv --crossing 1 --save fit")
    assert_allclose(pl.read_csv("grid.csv")["t"], [0.01, 0.1, 1, 10, 100])
    assert_allclose(pl.read_csv("f.csv")["crossing_t"], 10, rtol=1e-3)
    assert_allclose(
        pl.read_csv(io.StringIO(run("predict fit --at 1000").out))["mean"], 3, rtol=1e-6
    )


def test_a_curve_outside_the_range_gets_a_status(run, folder):
    rows = rows_of("long", ["a"], T, Y[:1]) + rows_of("long", ["late"], T + 9, Y[:1])[1:]
    (folder / "two.csv").write_text(as_text(rows))
    run("fit two.csv --t-range ,5 -o out.csv --summary s.csv --overview o.png")
    assert pl.read_csv("s.csv").select("status", "n").rows() == [(0, 20), (1, 0)]
    assert pl.read_csv("out.csv").height == 20


def test_a_full_disk_under_parquet_is_a_failure_of_the_system(run, folder):
    if not os.path.exists("/dev/full"):
        pytest.skip("there is no device that is always full")
    (folder / "out.parquet").symlink_to("/dev/full")
    assert "No space left" in run("fit in.csv -o out.parquet", SYSTEM_FAILURE).err


def test_ragged_and_even_chunks_join_in_every_output(run, folder, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 40)
    many_curves(4)[:-3].write_csv("many.csv")
    run("fit many.csv -o out.parquet --summary s.csv --save fit --plot p.png --plot-curves 0,3")
    assert pl.read_csv("s.csv")["n"].to_list() == [20, 20, 20, 17]
    assert_allclose(
        np.concatenate(bassjax.load("fit").mean), pl.read_parquet("out.parquet")["mean"]
    )


@pytest.mark.exhaustive
def test_pictures_gather_their_curves_from_every_chunk(run, folder, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    monkeypatch.setitem(matplotlib.rcParams, "svg.fonttype", "none")
    y = np.vstack([Y * [[np.nan], [1], [1]], Y[:1]])
    (folder / "wells.csv").write_text(as_text(rows_of("wide", ["A1", "A2", "B1", "A3"], T, y)))
    pictures = "--plot p.svg --plot-curves B1,A* --overview o.svg"
    for line in (f"fit wells.csv --save fit {pictures}", f"predict fit {pictures}"):
        run(line)
        assert re.findall(r">([AB]\d)<", (folder / "p.svg").read_text()) == ["B1", "A2", "A3"]
        assert ">time<" in (folder / "p.svg").read_text()
        assert "not fitted (1)" in (folder / "o.svg").read_text()


def test_chunks_overlap_on_an_accelerator(run, monkeypatch):
    all_three, fit_chunk = threading.Barrier(3, timeout=60), fit_files.fit_chunk
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 20)
    in_turn = run("fit in.csv").out
    monkeypatch.setattr(fit_files, "is_tuned_for_cpu", lambda _: False)
    monkeypatch.setattr(fit_files, "fit_chunk", lambda *x: (all_three.wait(), fit_chunk(*x))[1])
    assert run("fit in.csv").out == in_turn


def test_a_device_out_of_memory_is_a_failure_of_the_system(run, monkeypatch):
    def exhaust(setup, *_):
        raise jax.errors.JaxRuntimeError(f"RESOURCE_EXHAUSTED: {setup.compute.chunk_size} curves")

    monkeypatch.setattr(chunk_work, "fit_curves", exhaust)
    assert (
        "7 curves). Give a smaller --chunk-size"
        in run("fit in.csv --chunk-size 7", SYSTEM_FAILURE).err
    )


def test_a_closed_pipe_ends_quietly_with_141():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "bassjax", "inspect", "in.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_on_windows_only_the_files_patterns_are_expanded(run, folder, monkeypatch):
    (folder / "b.txt").touch()
    monkeypatch.setattr(flags, "_SHELL_EXPANDS", False)
    monkeypatch.setattr(sys, "argv", ["bassjax", "inspect", "in.c*", "--y", "b*"])
    with monkeypatch.context() as patch:
        patch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        assert cli.run() == 0


def test_help_does_not_import_jax():
    program = (
        "import sys, bassjax.cli; bassjax.cli.run(['fit', '--help']); print('jax' in sys.modules)"
    )
    out = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert "--resume" in out
    assert out.endswith("False\n")


def many_curves(count):
    t, y, _ = simulate("example2", count, n=20)
    return pl.DataFrame(
        {"id": np.repeat(np.arange(count), 20), "t": np.tile(t, count), "y": y.ravel()}
    )


@pytest.mark.exhaustive
def test_a_run_killed_at_random_moments_resumes_to_the_same_output(folder):
    many_curves(200).write_csv("many.csv")
    program = (
        "import bassjax.cli as c, bassjax.reading.chunks as d; d.POINTS_PER_CHUNK=40; c.main()"
    )
    command = [sys.executable, "-c", program, "fit", "many.csv", "--chunk-size=1", "--resume", "-o"]
    subprocess.run([*command, "whole.csv"], check=True)
    for moment in np.sort(np.random.default_rng(0).choice(60, 3)):
        with subprocess.Popen([*command, "out.csv"]) as process:
            while (
                process.poll() is None
                and not (folder / f"out.csv.partial/chunks/{moment}-done").exists()
            ):
                time.sleep(0.003)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        assert not (folder / "out.csv").exists()
    subprocess.run([*command, "out.csv"], check=True)
    assert (folder / "out.csv").read_bytes() == (folder / "whole.csv").read_bytes()
