"""Imports point one way, and the default solver's loops know no particular mesh."""

import ast
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "status",
    "arrays",
    "polynomials",
    "geometry",
    "mesh",
    "language",
    "domain",
    "analysis",
    "pieces",
    "fem",
    "linalg",
    "evaluation",
    "io",
    "plots",
    "results",
    "nn",
    "solving",
    "verification",
    "dual",
    "stepping",
    "adaptive",
    "gradients",
    "fitting",
    "training",
    "choices",
    "load",
    "solve",
    "audit",
    "app",
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "dualnn").rglob("*.py")
}


def imported(tree):
    """The package's modules that a tree imports."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                names.add(inner if inner in TREES else node.module)
    return names & TREES.keys()


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_earlier_ones(layer):
    modules = [name for name in TREES if name.split(".")[1:2] == [layer]]
    used = {
        other.split(".")[-1 if other == "dualnn" else 1]
        for n in modules
        for other in imported(TREES[n])
    }
    assert modules and used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_every_module_is_in_a_layer_and_in_no_circle():
    assert {name.split(".")[1] for name in TREES if name != "dualnn"} == set(LAYERS)
    order = TopologicalSorter({name: imported(tree) for name, tree in TREES.items()})
    assert set(order.static_order()) == set(TREES)


def test_no_import_of_the_package_is_hidden():
    for name, tree in TREES.items():
        nested = [node for node in tree.body if not isinstance(node, ast.Import | ast.ImportFrom)]
        assert not any(map(imported, nested)), name


@pytest.mark.parametrize("kind", ["intervals", "curved"])
def test_only_the_planning_of_the_solver_names_a_kind_of_mesh(kind):
    users = {name for name, tree in TREES.items() if f"dualnn.mesh.{kind}" in imported(tree)}
    core = ("fem", "linalg", "stepping", "adaptive", "gradients", "fitting")
    assert {name for name in users if name.split(".")[1] in core} == {"dualnn.adaptive.planning"}
    assert not users & {"dualnn.pieces.piece"}


def test_every_folder_is_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {
        ".".join(path.parent.relative_to(ROOT).parts)
        for path in (ROOT / "dualnn").rglob("__init__.py")
    }
    assert folders | {"dualnn.conf", "dualnn_cli"} == set(listed)


def test_the_verification_knows_nothing_of_the_derived_system():
    derived = ("dualnn.fem", "dualnn.analysis.system", "dualnn.analysis.first_order")
    for name, tree in TREES.items():
        if name.startswith("dualnn.verification"):
            assert not any(module.startswith(derived) for module in imported(tree))
            assert not any(getattr(node, "attr", "") == "system" for node in ast.walk(tree))
