"""Whatever the package imports is declared, and whatever is declared is used; and its own imports go one way."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from bvpareto_bayes.models.registry import FAMILIES

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NAMED_NOT_IMPORTED = {"cftime", "h5py"}
"""xarray imports the engine that it is asked for, and cftime for a climate model's calendar."""


def imported():
    for path in (ROOT / "bvpareto_bayes").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def names(requirements):
    return {re.match(r"[\w-]+", requirement)[0].lower().replace("-", "_") for requirement in requirements}


def test_the_imports_are_the_declared_dependencies():
    used = {name.partition(".")[0] for name in imported()} - {"bvpareto_bayes", *sys.stdlib_module_names}
    assert used | NAMED_NOT_IMPORTED == names(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dask"])


def own_imports():
    """What each module imports of the package: within functions too, but not for annotations alone."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "bvpareto_bayes").rglob("*.py")
    }
    found = {module: set() for module in paths}
    for module, path in paths.items():
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                found[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                found[module] |= {name if name in paths else node.module for name in inner}
    return {module: imports & paths.keys() for module, imports in found.items()}


@pytest.mark.slow
def test_no_files_import_each_other_in_a_circle():
    graph = own_imports()
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)  # It raises, and names any circle.


def test_no_kind_of_model_reaches_another():
    graph, reached = own_imports(), {}
    folders = [f"bvpareto_bayes.models.{kind}" for kind in set(FAMILIES.values())]
    for module in TopologicalSorter(graph).static_order():
        own = {folder for folder in folders if f"{module}.".startswith(f"{folder}.")}
        reached[module] = own.union(*(reached[each] for each in graph[module]))
        assert not own or reached[module] == own, module
