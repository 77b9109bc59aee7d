import csv

import pytest

from bvpareto_bayes.support.writing import table_writer


@pytest.mark.parametrize("separator", ",;\t")
def test_no_cell_is_a_formula_whatever_the_list_separator(tmp_path, separator):
    names = ["=1+1", "north;=1+1", "a; +1", "a\t@b", "a\n-1", 'a;"=1', "a,=1"]
    with table_writer(tmp_path, "table.csv", ["row", "=name"]) as write:
        write([{"row": 1, "=name": name} for name in names])
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(names)
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]
