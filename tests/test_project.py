"""What importing costs, the docs' code, and the wheel."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import bassjax
from bassjax.cli.commands import command
from validation.links import broken_links
from validation.pages import PAGES, outputs_in, with_fresh_outputs

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"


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


def public_names():
    for name in bassjax.__all__:
        value = getattr(bassjax, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{x}", getattr(value, x)) for x in value.__all__)
        else:
            yield name, value
    for kind in (bassjax.Result, bassjax.Prediction, bassjax.Population, bassjax.Comparison):
        members = ((name, x) for name, x in vars(kind).items() if not name.startswith("_"))
        yield from ((f"{kind.__name__}.{name}", x) for name, x in members)


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    """Sphinx lists the members of a class or a module only if they have docstrings."""
    listed = re.findall(r"[\w.]+", (ROOT / "docs/reference/python.rst").read_text())
    listed = {name.removeprefix("bassjax.") for name in listed}
    for name, value in public_names():
        assert value.__doc__, name
        assert {name, name.partition(".")[0]} & listed, name
    assert all(
        f"{name}:" in bassjax.fit.__doc__ for name in inspect.signature(bassjax.fit).parameters
    )


def test_the_help_has_examples_and_lists_every_flag_under_a_task():
    for name, one in command.commands.items():
        text = CliRunner().invoke(command, [name, "--help"], terminal_width=100).output
        assert f"Examples:\n    bassjax {name} " in text
        assert text.partition("\nHelp:\n")[2].split()[:2] == ["-h,", "--help"]
        assert text.partition("\nHelp:\n")[2].count("--") == 1
        options = (x.opts[-1] for x in one.params if x.opts[-1].startswith("--"))
        assert all(f"{flag} " in text for flag in options)


def test_the_check_of_links_finds_a_lost_page_and_a_lost_anchor(tmp_path):
    links = ["b.html#here", "b.html#gone", "c.html", "#", "https://example.org"]
    (tmp_path / "a.html").write_text("".join(f'<a href="{x}"></a>' for x in links))
    (tmp_path / "b.html").write_text('<p id="here">')
    assert broken_links(tmp_path) == ["a.html: b.html#gone", "a.html: c.html"]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_docs_code_prints_what_the_page_shows(page, tmp_path, monkeypatch):
    """`make docs-outputs` brings the pages up to date."""
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    (words, numbers), (shown_words, shown) = map(outputs_in, (with_fresh_outputs(text), text))
    assert words == shown_words
    assert numbers == pytest.approx(shown, rel=0.03)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::bassjax.ResidualWarning")
def test_the_calls_beside_mgcvs_and_scipys_run():
    text, names = (ROOT / "docs/from-mgcv.md").read_text("utf-8"), {}
    with_fresh_outputs(text, names)
    calls = re.findall(r"\| `([^`]+)` \|$", text, re.MULTILINE)
    assert len(calls) > 20
    assert all(eval(call, names) is not None for call in calls)


@pytest.mark.slow
def test_from_a_wheel_the_readmes_commands_and_code_run_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True)
    site = tmp_path / "site"
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True)
    path = os.pathsep.join([str(site / "bin"), str(Path(sys.executable).parent), os.defpath])
    env = os.environ | {"PYTHONPATH": str(site), "PATH": path}

    def output_of(*arguments):
        return subprocess.check_output(arguments, cwd=tmp_path, env=env, text=True)

    commands, code, printed = re.findall(r"```\w+\n(.*?)```", README.read_text("utf-8"), re.DOTALL)
    installing, *commands = commands.splitlines()
    assert installing.startswith("pip install")
    assert len(output_of("sh", "-ec", "\n".join(commands)).splitlines()) == 4  # three diets
    assert all((tmp_path / x).stat().st_size for x in ("fitted.csv", "chicks.html", "diets.png"))
    code += "print(bassjax.__file__, len(bassjax.datasets.motorcycle()[0]))"
    assert output_of("python", "-c", code) == f"{printed}{site / 'bassjax/__init__.py'} 133\n"
