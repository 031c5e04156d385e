"""What importing costs, the docs' code, and the wheel."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import bassjax

ROOT = Path(__file__).parents[1]


def test_using_the_library_sets_no_flag_and_loads_nothing_optional():
    program = """
import sys, jax
before = dict(jax.config.values)
import bassjax
bassjax.fit
loaded = {"blackjax", "optax", "polars", "matplotlib", "click"} & set(sys.modules)
print(before == {name: jax.config.values[name] for name in before}, loaded)
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
        == "True set()\n"
    )


def test_every_public_name_exists_and_is_documented():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in bassjax.__all__:
        assert getattr(bassjax, name).__doc__
        assert name in manual


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/how-to.md",
        "docs/sharing.md",
        "docs/groups.md",
        "docs/jax.md",
        "docs/reading.md",
    ],
)
def test_the_docs_code_runs(page, tmp_path, monkeypatch):
    """The examples state what they show in assertions of their own."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert blocks
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks))
    runpy.run_path("page.py")


@pytest.mark.slow
def test_the_wheel_runs_the_command_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True)
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--target",
        tmp_path / "site",
    ]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True)
    command = [tmp_path / "site/bin/bassjax", "fit", tmp_path / "site/bassjax/data/mcycle.csv"]
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True, check=True
    )
    assert len(done.stdout.splitlines()) == 134
