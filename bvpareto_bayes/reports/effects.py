"""The report's table of the covariates' effects."""

from collections.abc import Iterator

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.model import components
from bvpareto_bayes.plots.style import band
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.support import markup

_MEANING = (
    "Each is the effect of one unit of its term. A percentage is the change in alpha or sigma, or in the odds of zeta "
    "or tau. The parameters themselves are those at the mean of the terms, and a tail index is the lowest of any row."
)


def effects(fitted: Fitted, prob: float) -> Iterator[str]:
    model, rows = fitted.model, []
    for name in model.terms.parameters:
        moved = model.parameters.get(name.removesuffix("_effect"))
        labels = (label for label, of in components(model).items() if of == name)
        for label, draws in zip(labels, fitted.values[name].reshape(fitted.count, -1).T, strict=True):
            lower, middle, upper = (
                f"{x:+.3g}" if moved and moved.support == REAL else f"{100 * np.expm1(min(x, 99)):+,.3g}%"
                for x in band(draws, prob)
            )
            rows.append([label, middle, f"{lower} to {upper}", f"{np.mean(draws > 0):.2f}"])
    if rows:
        yield markup.tag("h3", "Effects")
        table = markup.table(["Effect", "Median", f"{100 * prob:g}% interval", "P(positive)"], rows)
        yield table if len(model.names) <= markup.MANY else markup.folded(f"All {len(rows):,} effects", table)
        yield markup.tag("p", _MEANING, "aside")
