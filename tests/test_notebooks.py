"""Every notebook runs, and is stored with clean outputs.

``python -m tests.test_notebooks [NOTEBOOK ...]`` runs them and stores the outputs.
"""

import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

from bvpareto_bayes import errors

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WARNINGS = "|".join(kind.__name__ for kind in errors.BvparetoWarning.__subclasses__())
MACHINE_PATH = re.compile(r"site-packages|ipykernel_\d|(?<![\w<])/(home|root|tmp|usr|Users)/|[A-Z]:\\\\")


def execute(path):
    """The notebook after a run by this interpreter, which is the kernel when no installed one can be found."""
    notebook = nbformat.read(path, as_version=4)
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=manager, timeout=900, record_timing=False, coalesce_streams=True)
    # Any other backend that the environment names would keep the figures out of the outputs.
    return client.execute(cleanup_kc=True, env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"})


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def test_all_are_found():
    assert len(NOTEBOOKS) == 11


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_runs_and_draws_with_no_warning_from_the_package(path):
    found = outputs(execute(path))
    assert any("image/png" in output.get("data", ()) for output in found)
    assert not [output.text for output in found if re.search(WARNINGS, output.get("text", ""))]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_stored_after_a_whole_run_without_machine_paths(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert outputs(notebook)
    for output in outputs(notebook):
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not MACHINE_PATH.search(output.get("text", "") + output.get("data", {}).get("text/plain", ""))


if __name__ == "__main__":
    for name in sys.argv[1:] or NOTEBOOKS:
        executed = execute(name)
        executed.metadata.language_info = {"name": "python"}
        for cell in executed.cells:
            if "outputs" in cell:
                for output in cell.outputs:
                    if output.get("name") == "stderr":
                        print(f"{name}: {output.text}", file=sys.stderr)
                    elif "text" in output:
                        output.text = re.sub(r".*\r", "", output.text)  # The progress line.
                cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr" and x.get("text") != ""]
        nbformat.write(executed, name)
