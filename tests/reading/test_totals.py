import numpy as np
import pandas as pd
import pytest

from bvpareto_bayes.errors import DataError, DataWarning
from bvpareto_bayes.reading.files import read_table

LOSSES = np.random.default_rng(1).lognormal(8, 1, 24).round(2)
CLAIMS = [(f"C{k}", 2010 + k // 6, loss) for k, loss in enumerate(LOSSES)]
YEARS = [CLAIMS[k : k + 6] for k in range(0, 24, 6)]


def total(label, rows, year=""):
    return [(label, year, round(sum(row[2] for row in rows), 2))]


def below(label):
    return [row for rows in YEARS for row in rows + total(label, rows)]


LAYOUTS = {
    "last": CLAIMS + total("Total claims", CLAIMS),
    "last, with no label": CLAIMS + total("", CLAIMS),
    "last, with any label": CLAIMS + total("Book", CLAIMS, 2013),
    "first": total("Portfolio", CLAIMS) + CLAIMS,
    "at both ends": total("All", CLAIMS) + CLAIMS + total("All", CLAIMS),
    "above a mean": [*CLAIMS, *total("Yhteensa", CLAIMS), ("Average claim", "", 5000)],
    "subtotals": below("Subtotal"),
    "subtotals with any label": below("Razem"),
    "subtotals and a total": below("") + total("Grand total", CLAIMS),
    "a total and subtotals": total("", CLAIMS) + below(""),
    "subtotals above": [row for rows in YEARS for row in total("Year total", rows, rows[0][1]) + rows],
    "labels among the years": [row for rows in YEARS for row in rows + total("", rows, f"{rows[0][1]} Total")],
}


def written(path, rows):
    table = pd.DataFrame(rows, columns=["claim", "year", "loss"])
    table.to_excel(path, index=False) if path.suffix == ".xlsx" else table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("rows", LAYOUTS.values(), ids=LAYOUTS)
def test_totals_are_left_out_wherever_they_are(tmp_path, rows, suffix):
    with pytest.warns(DataWarning, match="totals"):
        assert list(read_table(written(tmp_path / f"claims.{suffix}", rows)).itertuples(index=False)) == CLAIMS


@pytest.mark.parametrize(
    "rows",
    [
        [*CLAIMS, ("Total loss", 2013, 9e4)],
        [*CLAIMS, ("", "", 9e4)],
        [("C", 2010, 1e20), *CLAIMS, ("D", 2013, 1e20)],
        [("" if k % 2 else "gauge", 2010, 7) for k in range(40)],
    ],
    ids=["a kind of claim", "a claim with gaps", "a value twice", "a constant"],
)
def test_other_rows_stay(tmp_path, rows):
    assert read_table(written(tmp_path / "claims.csv", rows))["loss"].tolist() == [row[2] for row in rows]


def test_a_subtotal_that_does_not_add_up_is_refused(tmp_path):
    rows = below("Subtotal")
    rows[6] = ("Subtotal", "", 5)
    with pytest.raises(DataError, match=r"Line 8 .* not the sum"):
        read_table(written(tmp_path / "claims.csv", rows))
