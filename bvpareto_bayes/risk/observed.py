"""What the data themselves show, to set beside an answer."""

from collections.abc import Mapping, Sequence

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.records.empirical import completed


def own_rows(fitted: Fitted, margins: Sequence[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows that have these columns, and weights that sum to 1; or None, if the data are not what is asked about.

    A capped value is replaced by one of the larger ones, as the Kaplan-Meier estimate does.
    """
    if fitted.basis == "fixed" or fitted.setting:
        return None
    sample = fitted.sample if fitted.sample.group is None else fitted.sample.margin(margins[0])
    values, weights = completed(sample) if sample.marks else (sample.values, np.ones(sample.rows))
    values = np.broadcast_to(values, (len(values), len(fitted.names)))
    weights = weights * ~np.broadcast_to(sample.absent, values.shape)[:, list(margins)].any(axis=1)
    return (values, weights / weights.sum()) if weights.any() else None


def share_beyond(fitted: Fitted, levels: Mapping[int, float], count: int | None = None) -> float | None:
    """The share of the rows that exceed at least ``count`` of the levels, or all."""
    if (found := own_rows(fitted, list(levels))) is None:
        return None
    beyond = [found[0][:, j] > level for j, level in levels.items()]
    return float(found[1] @ (np.sum(beyond, axis=0) >= (count or len(levels))))
