"""Every command in the table of docs/papers.md, in small."""

import pytest

from benchmarks.commands import execute, rows

ROWS = rows()


def test_the_table_has_commands_for_each_paper():
    assert all(paper in " ".join(ROWS) for paper in ("Thesis", "Asimit", "Dey", "Asar", "Azizi"))


@pytest.mark.parametrize("tables", ROWS)
def test_a_tables_commands_end_well_and_converge(tables, tmp_path):
    for command in ROWS[tables]:
        small = {"study": "--replications 1" + " --rows 450" * ("lomax" not in command), "run": "--interval none"}
        status, unconverged, output = execute(command, tmp_path, small)
        assert (status, unconverged) == (0, 0), output
