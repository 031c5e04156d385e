"""The package's layers, and what each module may know of the others."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the lowest. A module belongs to the longest name that starts its own.
LAYERS = [
    ["version", "status", "support"],
    ["options", "data.times", "data.labels", "data.dataframes", "data.categories"],
    ["datasets", "reading"],
    ["backend.jax_version", "backend.loops", "backend.cuda", "backend.numpy"],
    ["linalg"],
    ["data.calendar", "data.ragged", "data.time_axis", "data.spacing"],
    ["model"],
    ["inference", "diagnostics.checks"],
    ["data"],
    ["backend", "backend.cuda.self_test"],
    ["posterior"],
    ["results.fits", "results.asking", "results.scales"],
    ["diagnostics", "output.tables", "output.feature_table"],
    ["results.prediction", "results.marginals"],
    ["output", "results.population"],
    ["results"],
    ["configure", "fitting.setup"],
    ["fitting"],
    [f"inference.sharing.{x}" for x in ("learning", "sample", "components", "noise")],
    ["groups", "density"],
    ["api"],
    ["adapters"],
    ["cli", "__main__"],
]
NAMED_TUPLES_OWN = {"_replace", "_asdict", "_fields", "_make"}


def modules_in(package):
    paths = {
        path.relative_to(ROOT).with_suffix(""): path for path in (ROOT / package).rglob("*.py")
    }
    return {
        ".".join(name.parts).removesuffix(".__init__"): ast.parse(path.read_text())
        for name, path in paths.items()
    }


MODULES = modules_in("bassjax")


def imported(tree, known=MODULES):
    """Wherever the import stands: in a function or under TYPE_CHECKING too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in known else node.module for name in inner)


def import_order(modules):
    graph = {name: set(imported(tree, modules)) & set(modules) for name, tree in modules.items()}
    return list(graphlib.TopologicalSorter(graph).static_order())


def private_names_read(tree):
    """Those that the module reads, imports or passes by keyword, and does not define."""
    defined, read = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (defined if own else read).add(node.attr)
        elif isinstance(node, ast.alias | ast.keyword):
            read.add(node.name if isinstance(node, ast.alias) else node.arg or "")
    return {name for name in read - defined - NAMED_TUPLES_OWN if re.match("_[^_]", name)}


def test_no_import_runs_in_a_circle():
    assert sorted(import_order(MODULES)) == sorted(MODULES)
    with pytest.raises(graphlib.CycleError):
        import_order({"a": ast.parse("import b"), "b": ast.parse("def f():\n from a import x")})


def layer_of(module):
    places = {f"bassjax.{name}.": i for i, layer in enumerate(LAYERS) for name in layer}
    return places[max((x for x in places if f"{module}.".startswith(x)), key=len)]


def test_imports_point_to_lower_layers():
    for name, tree in MODULES.items():
        for other in set(imported(tree)) & set(MODULES) if name != "bassjax" else ():
            assert layer_of(other) <= layer_of(name), f"{name} imports {other}"


def test_no_module_reads_anothers_private_names():
    found = {name: private_names_read(tree) for name, tree in MODULES.items()}
    assert {name: names for name, names in found.items() if names} == {
        "bassjax.cli.commands": {"_exit"}
    }
    assert private_names_read(ast.parse("from a import _b\nx._c\nf(_d=1)")) == {"_b", "_c", "_d"}


@pytest.mark.parametrize("layer", ["reading", *LAYERS[1]])
def test_what_must_start_quickly_needs_no_jax(layer):
    allowed = ("limits", "missing_codes", "pipeline", "process")
    allowed = [f"support.{x}" for x in allowed] + LAYERS[1] + [layer]
    allowed = tuple(f"bassjax.{x}" for x in allowed)
    for name, tree in MODULES.items():
        if name.startswith(f"bassjax.{layer}"):
            at_top = [node for node in tree.body if isinstance(node, ast.Import | ast.ImportFrom)]
            for other in imported(ast.Module(at_top, [])):
                assert other.startswith(allowed) or not other.startswith(("jax", "bassjax")), name


def modules_with(pattern):
    return {name for name, tree in MODULES.items() if re.search(pattern, ast.unparse(tree))}


def test_few_modules_outside_the_model_know_the_kind_of_data():
    options = r"spec\.(errors|df|noise|has_yerr|link|jumps|repeats|counts|robust)\b"
    parts = r"model\.(likelihoods|noise|terms)\.(?!interface|phase|jumps|shared)\w+ import"
    knowing = modules_with(f"{options}|{parts}")
    assert {name for name in knowing if not name.startswith("bassjax.model.")} == {
        "bassjax.configure",
        "bassjax.cli.request",
        "bassjax.fitting.setup",
        "bassjax.fitting.trimming",
        "bassjax.results.flat_test",
    }


def test_one_module_tests_the_version_of_jax():
    testing = modules_with(r"__version_info__|jax\.__version__(?!})|version\('jax")
    assert testing == {"bassjax.backend.jax_version"}


def test_one_module_can_reach_lapack_from_jax():
    reaching = modules_with(r"(jnp|jax\.numpy|jax\.scipy|lax)\.linalg")
    assert reaching == {"bassjax.linalg.dense", "bassjax.backend.code_cache"}


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in tree.body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_package_and_leave_the_benchmarks_alone():
    def folders(root):
        return {path.parent.relative_to(root) for path in root.rglob("__init__.py")}

    # The reader's steps are tested together, on whole files.
    tested = {x for x in folders(ROOT / "bassjax") if x.parent != Path("reading")}
    assert folders(ROOT / "tests") == tested
    for name, tree in (modules_in("tests") | modules_in("validation")).items():
        assert not [other for other in imported(tree) if other.startswith("benchmarks")], name
