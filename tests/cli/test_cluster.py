"""The quick tests run the workers' tasks in this process, and the slow ones on a real cluster."""

import os
import pickle
import signal
import subprocess
import sys
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import bassjax
from bassjax import cli
from bassjax.adapters import dask_arrays
from bassjax.cli import cluster, commands, fit_files
from bassjax.cli.chunk_work import checkpoint_in
from bassjax.cli.cluster import Cluster
from bassjax.cli.commands import BAD_INPUT, SYSTEM_FAILURE
from bassjax.configure import PLAIN
from bassjax.datasets import simulate
from bassjax.reading import chunks
from tests.helpers import fit
from validation import noises
from validation.local_cluster import local_cluster

T, Y, _ = simulate("example2", 24, n=20)
TABLE = pl.DataFrame(
    {"id": np.repeat(np.arange(24), 20), "t": np.tile(T, 24), "y": Y.ravel()}
).with_columns(site=pl.format("s{}", pl.col("id") % 2))
FIT = "fit parts --by id --t t --y y"
BY_ITSELF = "this process reads and writes everything"


class InThisProcess:
    reachable = True

    def on_every_worker(self, test):
        return self.reachable and test()

    def map_sent(self, work, items):
        return (pickle.loads(pickle.dumps(work))(pickle.loads(pickle.dumps(x))) for x in items)

    map = map_sent


def write_parts(pieces):
    Path("parts").mkdir(exist_ok=True)
    for i, piece in enumerate(pieces):
        piece.write_parquet(f"parts/part.{i}.parquet")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "speed_up_start", lambda: None)
    write_parts(TABLE.iter_slices(80))


@pytest.fixture
def run(capsys):
    def invoke(line, code=0):
        assert cli.run(line.split()) == code
        return capsys.readouterr().err

    return invoke


@pytest.fixture
def pretend(monkeypatch):
    monkeypatch.setattr(fit_files, "connected", lambda _: nullcontext(InThisProcess()))


def assert_same_points(folder="out"):
    assert_frame_equal(pl.read_parquet(f"{folder}/*"), pl.read_parquet("local.parquet"))


def test_workers_give_every_output_of_a_run_without_them(run, pretend, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 40)
    write_parts([*TABLE.iter_slices(80), TABLE.clear()])
    Path("sheet.csv").write_text("id,dose\n" + "".join(f"{i},{i // 2}\n" for i in range(24)))
    line = FIT + " --samples sheet.csv --summary {0}.csv --save {0}.fit -o"
    run(line.format("local") + " local.parquet")
    monkeypatch.setattr(fit_files, "Dataset", type("Unused", (), {}))
    said = run(line.format("out") + " out/ --scheduler here")
    assert "24 curves" in said
    assert len(os.listdir("out")) == 12
    assert_same_points()
    assert_frame_equal(pl.read_csv("out.csv"), pl.read_csv("local.csv"))
    assert pl.read_csv("out.csv").columns[-2:] == ["site", "dose"]
    assert bassjax.load("out.fit").names == bassjax.load("local.fit").names


@pytest.mark.parametrize(
    ("pieces", "flags", "reason"),
    [
        (list(TABLE.iter_slices(90)), "", "the curve '4' spans several partitions"),
        (
            [TABLE.filter(pl.col("t") < T[9]), TABLE.filter(pl.col("t") >= T[9])],
            "",
            "the curve '0' spans",
        ),
        ([TABLE[:80].cast({"y": pl.Float32}), TABLE[80:]], "", "differ in their types"),
        ([TABLE], "--blank site=s0", "--blank"),
    ],
)
def test_other_input_is_read_whole_and_the_reason_given(run, pretend, pieces, flags, reason):
    for path in Path("parts").iterdir():
        path.unlink()
    write_parts(pieces)
    run(f"{FIT} {flags} -o local.parquet")
    said = run(f"{FIT} {flags} -o out/ --scheduler here")
    assert BY_ITSELF in said
    assert reason in said
    assert_same_points()


def test_workers_need_not_reach_the_files(run, pretend, monkeypatch):
    monkeypatch.setattr(InThisProcess, "reachable", False)
    assert "cannot reach" in run(f"{FIT} -o out/ --scheduler here")
    assert "-o is not a folder" in run(f"{FIT} -o local.parquet --scheduler here")
    assert_same_points()


def test_a_damaged_partition_stops_the_run_before_any_fit(run, pretend, monkeypatch):
    monkeypatch.setattr(cluster, "process", None)
    write_parts(TABLE.iter_slices(20))
    Path("parts/part.22.parquet").write_bytes(b"PAR1")
    assert "damaged" in run(f"{FIT} -o out/ --scheduler here", BAD_INPUT)
    assert os.listdir() == ["parts"]


def test_a_resumed_run_fits_only_what_is_missing_or_spoilt(run, pretend, monkeypatch):
    run(f"{FIT} -o local.parquet")
    process, firsts = cluster.process, []

    def fill_up_once(work, chunk):
        firsts.append(chunk.first)
        if len(firsts) == 4:
            raise OSError("No space left")
        return process(work, chunk)

    monkeypatch.setattr(cluster, "process", fill_up_once)
    run(f"{FIT} -o out/ --scheduler here", SYSTEM_FAILURE)
    assert not Path("out").exists()
    Path("out.partial/chunks/points/part-000001.parquet").write_bytes(b"")
    run(f"{FIT} -o out/ --scheduler here --resume")
    assert firsts[4:] == [4, 12, 16, 20]
    assert_same_points()


def test_a_task_of_a_killed_run_cannot_add_to_another():
    with checkpoint_in(Path("work")) as checkpoint:
        checkpoint.begin({"settings": "old"}, False, print)
        stale = pickle.loads(pickle.dumps(checkpoint))
        checkpoint.begin({"settings": "new"}, False, print)
        with pytest.raises(OSError, match="Another run"), stale.for_worker(0):
            pass


def test_a_folder_is_replaced_only_if_it_holds_an_earlier_output(run, monkeypatch):
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 240)
    run(f"{FIT} -o out/")
    run(f"{FIT} --where site=s0 -o out")
    assert os.listdir("out") == ["part-000000.parquet"]
    assert "lies in the folder" in run(f"{FIT} -o out/ --summary out/s.csv", BAD_INPUT)
    Path("out/notes.txt").touch()
    assert "holds notes.txt" in run(f"{FIT} -o out/", BAD_INPUT)
    assert "input" in run(f"{FIT} -o parts/out/", BAD_INPUT)
    assert len(os.listdir("out")) == 2


@pytest.mark.exhaustive
def test_a_lost_worker_or_a_killed_command_loses_nothing(run, monkeypatch):
    import dask.array as da

    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 80)
    write_parts(TABLE.iter_slices(20))
    run(f"{FIT} -o local.parquet")
    with local_cluster(2) as (cluster, client):
        line = f"{FIT} --scheduler {cluster.scheduler_address} --resume -o"

        def kill_a_worker():
            os.kill(cluster.workers[0].pid, signal.SIGKILL)

        def started(output):
            process = subprocess.Popen([sys.executable, "-m", "bassjax", *line.split(), output])
            while process.poll() is None and not any(Path().glob("*.partial/chunks/*-done")):
                time.sleep(0.003)
            return process

        with started("lost/") as process:
            kill_a_worker()
        assert process.returncode == 0
        with started("killed/") as process:
            process.kill()
        assert BY_ITSELF not in run(f"{line} killed/")

        keep = fit_files.keep
        monkeypatch.setattr(fit_files, "keep", lambda *x: (x[2] == 1 and kill_a_worker(), keep(*x)))
        client.wait_for_workers(2)
        with (
            warnings.catch_warnings(record=True) as caught,
            da.core.config.set({"distributed.admin.large-graph-warning-threshold": "4 kB"}),
        ):
            assert BY_ITSELF in run(f"{line} sent.parquet")
        assert not [x for x in caught if "large graph" in str(x.message)]

        client.wait_for_workers(2)
        assert client.submit(dask_arrays._count_neighbours).result() == 2
        lazy = bassjax.fit_dask(T, da.from_array(Y[:3], chunks=(2, 7)), **PLAIN)
        assert_allclose(client.compute(lazy["mean"]).result(), fit(T, Y[:3]).mean, atol=1e-10)
    assert_same_points("lost")
    assert_same_points("killed")
    assert_frame_equal(pl.read_parquet("sent.parquet"), pl.read_parquet("local.parquet"))


@pytest.mark.parametrize("noise", ["3% outliers", "clean"])
def test_chunks_and_workers_choose_the_noise_as_one_call_does(run, pretend, monkeypatch, noise):
    t, (truth, sd) = np.linspace(0, 1, 60), noises.shapes(60)["growth"]
    y = truth + sd * noises.noise(noise, (24, 60), np.random.default_rng(0))
    y[:8] = truth + sd * np.random.default_rng(1).normal(size=(8, 60))
    y[20, 30] += 2
    table = pl.DataFrame({"id": np.repeat(np.arange(24), 60), "t": np.tile(t, 24), "y": y.ravel()})
    write_parts(table.iter_slices(240))
    monkeypatch.setattr(chunks, "POINTS_PER_CHUNK", 240)
    expected = bassjax.fit(t, y)
    assert expected.options["errors"] == ("trimmed" if noise == "clean" else "student")
    for more in ("", " --scheduler x"):
        said = run(f"{FIT} -o fitted/ --save fit.bassjax --summary summary.csv{more}")
        assert f"chose --errors {expected.options['errors']}, --noise constant" in said
        assert BY_ITSELF not in said
        assert_allclose(pl.read_parquet("fitted")["mean"], expected.mean.ravel(), atol=1e-8)
        assert_allclose(bassjax.load("fit.bassjax").weight, expected.weight, atol=1e-6)
        assert pl.read_csv("summary.csv")["left_out"].sum() == (noise == "clean")


@pytest.mark.parametrize("answers", [{}, {"a": True, "b": OSError()}, {"a": False}])
def test_workers_that_fail_or_are_absent_do_not_reach_the_files(answers):
    client = SimpleNamespace(wait_for_workers=lambda _: None, run=lambda *_, **__: answers)
    assert not Cluster(client).on_every_worker(bool)
