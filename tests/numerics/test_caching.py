"""The kernel cache never serves the wrong code, and nothing that is wrong with it stops a fit."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.codegen import CPUCodegen

import bvpareto_bayes as bv
from bvpareto_bayes.numerics import caching
from bvpareto_bayes.numerics.compiling import bind

KERNEL = """
import math
from other_model import constants
from other_model.constants import SHIFT
from other_model.helpers import twice
from bvpareto_bayes.numerics.addresses import Record

class Numbers(Record):
    x: float
    y: float

def variant(power):
    def kernel(numbers: Numbers) -> float:
        return twice(numbers.x) ** power + SHIFT + constants.TABLE[1] + math.floor(numbers.y)
    return kernel
"""
HELPERS = """
from bvpareto_bayes.numerics.compiling import inline
from other_model.constants import FACTOR

@inline
def twice(x):
    return FACTOR * x

def unrelated():
    return 1
"""
CONSTANTS = "import numpy as np\nSHIFT = 100\nFACTOR = 2\nTABLE = np.array([0.0, 1000.0])\nUNUSED = 5\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Imports a model's folder afresh, after one edit, and gives its kernel's value and whether it was compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "other_model").mkdir()
    monkeypatch.syspath_prepend(tmp_path)

    def run(old="", new="", power=1):
        for name, source in {"kernel": KERNEL, "helpers": HELPERS, "constants": CONSTANTS}.items():
            (tmp_path / "other_model" / f"{name}.py").write_text(source.replace(old, new))
        for name in [name for name in sys.modules if name.startswith("other_model")]:
            del sys.modules[name]
        from other_model.kernel import Numbers, variant

        monkeypatch.setattr(caching, "_said", set())
        return bind(variant(power), Numbers(x=3.0, y=0.5))(), "Compiling" in capsys.readouterr().err

    assert run() == (1106, True)
    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        ("FACTOR * x", "FACTOR + x", 1105),
        ("FACTOR = 2", "FACTOR = 3", 1109),
        ("SHIFT = 100", "SHIFT = 200", 1206),
        ("1000.0", "2000.0", 2106),
        ("math.floor", "math.ceil", 1107),
        ("x: float\n    y: float", "y: float\n    x: float", 1106),
    ],
    ids=["helper", "helper's constant", "imported constant", "module's array", "function", "record"],
)
def test_an_edit_to_anything_that_is_compiled_in_compiles_afresh(run, old, new, value):
    assert run(old, new) == (value, True)
    assert run() == (1106, False)


def test_a_kernel_that_has_moved_is_not_loaded_from_its_old_module(run, tmp_path):
    (tmp_path / "other_model" / "kernel.py").rename(tmp_path / "other_model" / "moved.py")
    del sys.modules["other_model.kernel"]
    importlib.invalidate_caches()
    from other_model.moved import Numbers, variant

    assert bind(variant(1), Numbers(x=3.0, y=0.5))() == 1106
    assert len(list(caching.cache_directory().iterdir())) == 2


def test_unrelated_edits_compile_nothing_and_variants_are_kept_apart(run):
    assert run("UNUSED = 5", "UNUSED = 6") == run("return 1", "return 2  # Why.") == (1106, False)
    assert [run(power=2), run(), run(power=2)] == [(1136, True), (1106, False), (1136, False)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:20],
        lambda data: data[:-1],
        lambda data: data[:999] + bytes(99) + data[1098:],
    ],
    ids=["empty", "cut early", "cut late", "overwritten"],
)
def test_a_damaged_file_is_compiled_again_and_mended(run, damage):
    (path,) = caching.cache_directory().iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(1106, True), (1106, False)]


def test_a_cache_that_cannot_be_written_is_read_but_serves_nothing_stale(run, monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError("Read-only file system")

    monkeypatch.setattr(Path, "write_bytes", refuse)  # Permissions would not stop the superuser.
    assert run() == (1106, False)
    assert [run("FACTOR = 2", f"FACTOR = {factor}") for factor in (3, 4, 4)] == [(1109, True), *[(1112, True)] * 2]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "other_model" / "kernel.py" / "cache"))
    assert [run("FACTOR = 2", f"FACTOR = {factor}") for factor in (3, 4)] == [(1109, True), (1112, True)]
    assert not list(tmp_path.glob("other_model/**/*.nb?"))


@pytest.mark.parametrize("part", [1, 2], ids=["model", "features"])
def test_each_kind_of_processor_has_its_own_code(run, monkeypatch, part):
    own = CPUCodegen.magic_tuple
    with monkeypatch.context() as patch:
        patch.setattr(CPUCodegen, "magic_tuple", lambda self: (*own(self)[:part], "other", *own(self)[part + 1 :]))
        assert [run(), run()] == [(1106, True), (1106, False)]
    assert run() == (1106, False)


@pytest.mark.slow
def test_a_fit_needs_no_home_and_another_process_compiles_nothing(tmp_path):
    fit = "bv.fit(bv.distribution('block-basu', [2, 1, 1]).rvs(50, 0), 'block-basu', loc=0, scale=1, random_seed=1)"
    expected = float(eval(fit, {"bv": bv}).posterior["alpha"].mean())
    (tmp_path / "file").touch()
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "PYTENSOR"))}
    variables |= {"HOME": str(tmp_path / "file" / "home"), "NUMBA_CACHE_DIR": str(caching.cache_directory().parent)}
    script = f"import bvpareto_bayes as bv; print(float({fit}.posterior['alpha'].mean())); bv.build_model"
    done = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == expected
    assert "Compiling" not in done.stderr


@pytest.mark.slow
def test_a_fit_without_the_compiler_says_why_it_cannot_run():
    command = [sys.executable, "-m", "bvpareto_bayes", "fit", "loss_alae", "--columns", "loss", "alae"]
    done = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT is set" in done.stderr
