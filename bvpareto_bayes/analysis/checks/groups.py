"""Which pooled groups do not belong with the rest."""

from itertools import repeat

import numpy as np
import pandas as pd
from scipy.special import stdtr

from bvpareto_bayes.analysis.checks.predictive import table_of
from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.models.covariates.pool import EFFECT, SD

ODD = "odd group"
_DRAWS, _SAID = 500, 5


def of_groups(fitted: Fitted, level: float) -> tuple[pd.DataFrame | None, list[str]]:
    """The groups whose effects lie too far from the field and the terms, or else the furthest; and the faults.

    A posterior mean varies by the groups' variance less its own. Each is then set against those of the other groups.
    """
    if (pool := fitted.model.terms.pool) is None:
        return None, []
    values = fitted.at_draws(evenly(fitted.count, _DRAWS)).values
    own, whole = values[EFFECT] - pool.fields(values, pool.settings[:, pool.place]), np.mean(values[SD] ** 2, axis=0)
    own -= own.mean(axis=1, keepdims=True)
    scores, others = own.mean(axis=0) / np.sqrt(np.maximum(whole - own.var(axis=0), whole / 10)), len(pool.labels) - 2
    scores /= np.sqrt(
        np.maximum((np.sum(scores**2, axis=0) - scores**2) / others, np.clip(own.var(axis=0) / whole, 0, 1))
    )
    parts = np.abs(scores).argmax(axis=1)
    worst = scores[np.arange(len(parts)), parts]
    p_values = np.minimum(2 * stdtr(others, -np.abs(worst)) * len(pool.parts), 1.0)
    table = table_of(zip(repeat(ODD), pool.labels, worst, repeat(0.0), p_values, repeat(level / len(worst))))
    order = np.argsort(-np.abs(worst))[: max(np.sum(~table["passed"]), 1)]
    if table["passed"].all():
        return table.iloc[order], []
    said = [
        f"{pool.labels[g]} ({'high' if worst[g] > 0 else 'low'} {pool.parts[parts[g]]}, {abs(worst[g]):.1f} sds out)"
        for g in order[:_SAID]
    ]
    rest = f" and {len(order) - _SAID} more" * (len(order) > _SAID)
    return table.iloc[order], [
        f"Some of the {len(table):,} groups do not belong with the rest: {', '.join(said)}{rest}. Look at "
        "their units and descriptors. Add a term that explains them, or fit them apart."
    ]
