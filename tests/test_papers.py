"""Every command in the table of docs/papers.md, in small."""

import pytest

from benchmarks.commands import execute, rows

ROWS = rows()


def test_the_table_has_commands_for_each_paper():
    assert all(paper in " ".join(ROWS) for paper in ("Thesis", "Asimit", "Dey", "Asar", "Azizi"))


@pytest.mark.slow
@pytest.mark.parametrize("tables", ROWS)
def test_a_tables_commands_end_well_and_converge(tables, tmp_path):
    for command in ROWS[tables]:
        # Lomax designs are small already, and a chain under the reference prior can drift on fewer rows.
        size = "" if "lomax" in command or "--sampler reference" in command else "--rows 450"
        small = {"study": f"--replications 1 {size}", "run": "--interval none"}
        status, unconverged, output = execute(command, tmp_path, small)
        assert (status, unconverged) == (0, 0), output
