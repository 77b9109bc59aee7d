"""Whatever the package imports is declared, and whatever is declared is used."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NAMED_NOT_IMPORTED = {"h5netcdf", "h5py"}
"""xarray imports the engine that it is asked for."""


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
