"""The coverage of the default 95% confidence intervals of `mle`, beside that of the observed information alone."""

import sys

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.errors import collected

REPLICATIONS = 1000
DESIGNS = {
    "The claims' maximum": (bv.distribution("block-basu", [1.76, 0.29, 0.47], 0, [82e3, 27e3]), 256, {"loc": 0}),
    "The claims' posterior mean": (
        bv.distribution("block-basu", [1.71, 0.51, 0.54], 0, [108e3, 26e3]),
        256,
        {"loc": 0},
    ),
    "Block-Basu (0.5, 0.7, 0.65), all seven": (bv.distribution("block-basu", [0.5, 0.7, 0.65], 1, 0.5), 450, {}),
}
SHOWN = ["alpha[common]", "alpha[x1]", "alpha[x2]", "sigma[x1]", "sigma[x2]"]


def run(replications: int = REPLICATIONS) -> list[str]:
    """The lines of the table. A sample with no interval counts as not covered."""
    lines = [f"| Design | Rows | {' | '.join(SHOWN)} |", "| --- |" + " ---: |" * (len(SHOWN) + 1)]
    for name, (law, rows, options) in DESIGNS.items():
        truth, covered = np.r_[law.values["alpha"], law.values["sigma"]], np.zeros((2, len(SHOWN)))
        for seed in np.random.SeedSequence(1).spawn(replications):
            with collected():
                fit = bv.mle(law.rvs(rows, seed), law.name, **options)
                tables = [fit.confint(method).loc[SHOWN] for method in ("auto", "log-wald")]
            covered += [(table["lower"] <= truth) & (truth <= table["upper"]) for table in tables]
        cells = (f"{default:.3f} ({plain:.3f})" for default, plain in covered.T / replications)
        lines.append(f"| {name} | {rows} | {' | '.join(cells)} |")
        print(lines[-1], file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(), sep="\n")
