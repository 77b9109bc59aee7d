"""Whether a view of a return level, or of a tail index, conflicts with the data."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks.predictive import table_of
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import collected
from bvpareto_bayes.inference.fitting import solve
from bvpareto_bayes.models.covariates.law import Mixed
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.priors import Normal, TailIndex
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.markup import number


def of_views(fitted: Fitted, level: float, rng: np.random.Generator) -> tuple[pd.DataFrame | None, list[str]]:
    """Each view against a fit without any: the p-value is twice the probability that its draw lies on the other side.

    It gives the checks, and the faults.
    """
    model, shapes = fitted.model, fitted.model.priors.get("xi", ())
    indices = {j: prior.prior for j, prior in enumerate(shapes) if isinstance(prior, TailIndex)}
    if not (model.views or indices) or not is_builtin(model.priors):
        return None, []
    priors = {**model.priors, "xi": tuple(Normal() if j in indices else x for j, x in enumerate(shapes))}
    with collected():
        alone = replace(model, views=(), priors=priors)  # type: ignore[type-var]
        law = Fitted.of(solve(alone, Settings.of(random_seed=rng, progressbar=False))).law
    law = law.base if isinstance(law, Mixed) else law
    views = {f"tail index of {model.names[j]}": (prior, law.tail_index([j])) for j, prior in indices.items()}
    for view in model.views:
        views[view.subject(model)] = view.prior, law.marginal(view.column).isf(view.probability)
    rows = []
    for of, (prior, draws) in views.items():
        below = prior.law().cdf(draws).mean()
        rows.append(
            ("prior", of, np.median(draws), prior.law().median(), 2 * min(below, 1 - below), level / len(views))
        )
    table = table_of(rows)
    return table, [
        f"The prior and the data conflict: the data alone put the {of} at {number(shown, 3)}, and its prior at "
        f"{number(expected, 3)}. The fit lies between them. Review that view and its units, or widen it."
        for (_, of), shown, expected, _, passed in table.itertuples()
        if not passed
    ]
