"""The calibration table: the coverage of 95% intervals in the published designs, under the default priors."""

import sys
import tomllib
from pathlib import Path

import pandas as pd

import bvpareto_bayes as bv

REPLICATIONS = 1000
TARGET = (0.92, 0.98)
DESIGNS = [
    "block-basu-3-abalone",
    *(f"{family}-7-{tail}" for family in ("block-basu", "marshall-olkin") for tail in ("light", "heavy")),
    *(f"geometric-{family}-{tail}" for family in ("marshall-olkin", "block-basu") for tail in ("heavy", "light")),
    *(f"marshall-olkin-7-rounded-{step}" for step in (0.1, 0.01, 0.001)),
]
COLUMNS = ["alpha[common]", "alpha[x1]", "alpha[x2]", "mu[x1]", "mu[x2]", "sigma[x1]", "sigma[x2]", "theta"]


def _cell(row: pd.Series) -> str:
    figure = (
        f"{row['coverage']:.3f}"
        if TARGET[0] <= round(row["coverage"], 6) <= TARGET[1]
        else f"**{row['coverage']:.3f}**"
    )
    return figure if pd.isna(row["published_coverage"]) else f"{figure} ({row['published_coverage']:.2f})"


def run(out: str) -> list[str]:
    """The lines of the table. Finished replications in ``out`` are not repeated."""
    lines = [
        f"| Design | Rows | {' | '.join(COLUMNS)} | Failed | Unconverged |",
        "| --- |" + " ---: |" * (len(COLUMNS) + 3),
    ]
    for name in DESIGNS:
        path = Path("models") / f"{name}.toml"
        published = [int(rows) for rows in tomllib.loads(path.read_text()).get("published", {}).get("coverage", {})]
        table = bv.study(
            path, rows=published or None, replications=REPLICATIONS, out=Path(out) / name, random_seed=1
        ).table
        for rows, part in table.groupby("rows"):
            cells = {row["parameter"]: _cell(row) for _, row in part.iterrows()}
            counts = [str(part[column].iloc[0]) for column in ("failed", "unconverged")]
            lines.append(
                f"| {name} | {rows} | {' | '.join([*(cells.get(column, '') for column in COLUMNS), *counts])} |"
            )
            print(lines[-1], file=sys.stderr)
    return lines


if __name__ == "__main__":
    print(*run(sys.argv[1] if len(sys.argv) > 1 else "out/coverage"), sep="\n")
