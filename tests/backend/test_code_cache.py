import gc
import os
import shutil
import stat
import subprocess
import sys
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path

import diskcache
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bassjax
from bassjax.backend import code_cache, compiling
from bassjax.backend.kernel import Kernel, Workload
from bassjax.backend.run import map_curves
from bassjax.data.standardise import Rows
from bassjax.model.spec import Spec
from tests.helpers import ONE_BY_ONE

pytestmark = pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
ROWS = Rows(np.arange(6.0)[None], np.array([[1.0, -1, 1, -1, 1, -1]]))
TRACED = []


@dataclass(frozen=True)
class Scale(Kernel):
    """Quick to compile."""

    factor: int
    spec: Spec = Spec()  # noqa: RUF009
    dtype: str = "float64"
    workload = Workload()

    def values_held(self, width):
        return width

    def __call__(self, curve, extras, schedule):
        TRACED.append(self)
        return self.factor * curve.y


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BASSJAX_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_loaded", OrderedDict())
    return tmp_path / "cache/compiled"


def compiles(factor=2):
    """Whether a new process would compile. Either way its answer must be right."""
    compiling._loaded.clear()
    TRACED.clear()
    found = map_curves(Scale(factor), lambda x, _: x, ROWS, None, ONE_BY_ONE)
    assert_allclose(found[:, :6], factor * ROWS.y)
    return bool(TRACED)


def test_code_is_kept_in_a_private_folder_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        assert [compiles(), compiles(), compiles(3)] == [True, False, True]
    finally:
        os.umask(before)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert [x.stat().st_mode & 0o022 for x in folder.iterdir()] == [0]


@pytest.mark.parametrize("harm", ["truncated", "empty", "flipped", "foreign"])
def test_an_entry_that_cannot_be_trusted_costs_one_compilation(folder, harm):
    compiles(3)
    compiles()
    with diskcache.Cache(folder) as store:
        other, name = store
        whole = store[name]
        flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
        harmed = {
            "truncated": whole[:-9],
            "empty": b"",
            "flipped": flipped,
            "foreign": store[other],
        }
        store[name] = harmed[harm]
    assert [compiles(), compiles()] == [True, False]


def test_a_damaged_store_is_made_again_and_one_that_others_can_write_to_is_not_used(folder):
    compiles()
    (folder / "cache.db").write_bytes(b"not a database" * 99)
    assert [compiles(), compiles()] == [True, False]
    (folder / "cache.db").chmod(0o664)
    assert compiles()


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    compiles()
    folder.chmod(0o770)
    assert compiles()


def test_on_windows_only_the_users_own_folders_are_used(folder, monkeypatch, tmp_path):
    monkeypatch.setattr(code_cache, "_HAS_OWNERS", False)
    monkeypatch.setattr(code_cache, "_user_cache", lambda: tmp_path / "local")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    assert [compiles(), compiles()] == [True, True]
    monkeypatch.setenv("BASSJAX_CACHE", str(tmp_path / "home/cache"))
    assert [compiles(), compiles()] == [True, False]


def test_code_is_named_for_the_flags_that_it_was_traced_under(folder):
    """A context in the caller's thread does not reach the thread that traces."""
    with jax.numpy_rank_promotion("raise"):
        assert compiles()
    assert not compiles()
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert compiles()
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")


@pytest.mark.skipif(sys.platform != "linux", reason="it counts in /proc")
def test_old_code_gives_its_memory_mappings_back(folder, monkeypatch):
    def mappings_after(factors):
        for factor in factors:
            map_curves(Scale(factor), lambda x, _: x, ROWS, None, ONE_BY_ONE)
        gc.collect()
        return Path("/proc/self/maps").read_text().count("r-xp 00000000 00:00 0")

    start = mappings_after([10])
    assert mappings_after(range(11, 17)) >= start + 6
    monkeypatch.setattr(compiling, "MOST_LOADED", 1)
    assert mappings_after(range(17, 20)) <= start
    assert len(compiling._loaded) == 1


def test_an_option_that_xla_has_dropped_costs_one_warning(folder, monkeypatch):
    monkeypatch.setattr(compiling, "cpu_compiler_options", lambda _: {"xla_cpu_no_longer": 1})
    compiling._warn_once_of_options.cache_clear()
    with pytest.warns(RuntimeWarning, match="refuses the compiler's options") as caught:
        assert [compiles(2), compiles(3)] == [True, True]
    assert len(caught) == 1


def test_an_impossible_folder_costs_only_compilations(folder, monkeypatch, tmp_path):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("BASSJAX_CACHE", str(tmp_path / "file/below"))
    assert [compiles(), compiles()] == [True, True]


def test_it_can_be_turned_off(folder, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BASSJAX_CACHE", "off")
    assert [compiles(), compiles()] == [True, True]
    assert not list(tmp_path.iterdir())


def test_the_least_recently_used_code_makes_room(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "LARGEST_SIZE", 550_000)
    for name in "abcde":
        code_cache.keep(name, bytes(100_000))
    assert code_cache.load("a", ()) == bytes(100_000)
    code_cache.keep("f", bytes(100_000))
    assert sorted(code_cache.names("")) == list("adef")


@pytest.mark.parametrize(
    ("name", "other"), [("_processor", lambda: ["x"]), ("_LIBRARIES", ("jax",))]
)
def test_another_processor_or_library_gets_no_old_code(folder, monkeypatch, name, other):
    compiles()
    monkeypatch.setattr(code_cache, "_installation", code_cache._installation.__wrapped__)
    assert not compiles()
    monkeypatch.setattr(code_cache, name, other)
    assert compiles()


PROGRAM = """
import jax, numpy as np, bassjax
events, compiled = [], bassjax.Compute(chunk_size=1)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
result = bassjax.fit(np.arange(6.0), [0, 1, 0, 2, 0, 1], "oss", lam=1.0, yerr=1.0, compute=compiled)
print(any("compile" in name for name in events), result.sd[0])
"""


@pytest.mark.slow
def test_two_processes_at_once_then_a_third_then_changed_source(folder, tmp_path):
    source = shutil.copytree(Path(bassjax.__file__).parent, tmp_path / "bassjax")

    def processes(count):
        command = [sys.executable, "-B", "-c", PROGRAM]
        started = [
            subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
            for _ in range(count)
        ]
        return [process.communicate()[0].split() for process in started]

    first, second = processes(2)
    assert first[1] == second[1]
    assert processes(1) == [["False", first[1]]]
    assert len(code_cache.names("")) == 1
    moments = source / "posterior/moments.py"
    moments.write_text(
        moments.read_text().replace(
            "jnp.sqrt(posterior.variance)", "2 * jnp.sqrt(posterior.variance)"
        )
    )
    ((compiled, sd),) = processes(1)
    assert (compiled, float(sd)) == ("True", pytest.approx(2 * float(first[1])))


@pytest.mark.slow
def test_code_that_calls_lapack_runs_in_a_later_process(folder):
    program = """
import jax, numpy as np
from bassjax.backend import code_cache
matrix = 4 * np.eye(3, dtype="float32")
if code := code_cache.load("root", tuple(jax.devices())):
    print(code(matrix)[0, 0])
else:
    code_cache.keep("root", jax.jit(jax.numpy.linalg.cholesky).lower(matrix).compile())
"""
    printed = [subprocess.check_output([sys.executable, "-c", program]).strip() for _ in range(2)]
    assert printed == [b"", b"2.0"]


@pytest.mark.exhaustive
def test_jaxs_own_cache_leaves_no_broken_entry(folder, tmp_path):
    own = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    own["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    answers = {
        subprocess.check_output([sys.executable, "-c", PROGRAM], env=os.environ | env).split()[1]
        for env in (own | {"BASSJAX_CACHE": "off"}, own, own)
    }
    assert len(answers) == 1


def test_a_terminal_is_told_once_that_code_is_being_compiled(folder, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    compiling._announce.cache_clear()
    compiles(2)
    compiles(3)
    assert capsys.readouterr().err.count("compiling") == 1
