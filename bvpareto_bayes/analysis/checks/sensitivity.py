"""How much the posterior owes to the prior: the draws, reweighted so that the prior counts twice.

Parameters that trade off against each other lean on their priors in most fits, to no effect. So it is the tail
indices and the answers that are judged.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.models.law import by_blocks
from bvpareto_bayes.models.parameters import unbounded
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.priors import Reference
from bvpareto_bayes.support.markup import number

NEARLY_EXPONENTIAL = 8.0
"""A Pareto tail with a larger index is hard to tell from an exponential one in any usual sample."""

_NOTABLE_SHIFT, _MATERIAL = 0.5, 0.05
"""A shift must be twice as large to count if it changes the quantity by less than this share."""

_NOTABLE_RATIO = 0.8
"""A normal posterior that is all prior has the ratio 0.71, and one that owes it nothing has 1."""

_DRAWS = 2000


class PriorEffect(NamedTuple):
    """A quantity's median, and that if the prior counted twice; the shift and the spread's ratio, in normal scores."""

    median: float
    doubled: float
    shift: float
    sd_ratio: float
    marked: bool

    def __str__(self) -> str:
        if abs(self.shift) < _NOTABLE_SHIFT / 2:
            return f"would have an interval {1 - self.sd_ratio:.0%} narrower"
        return f"would move from {number(self.median, 3)} to {number(self.doubled, 3)} ({abs(self.shift):.1f} sd)"


def obstacle(fitted: Fitted) -> str | None:
    """Why the prior's density is not to be had, if it is not."""
    if any(isinstance(group[0], Reference) for group in fitted.model.priors.values()):
        return "Reference() has no joint density"
    if fitted.model.lacks_density:
        return fitted.model.lacks_density
    return None if is_builtin(fitted.model.priors) else "a result keeps only the name of a PyMC prior"


@np.errstate(all="ignore")
def _unbounded(fitted: Fitted) -> tuple[dict[str, np.ndarray], np.ndarray] | None:
    """Each scalar on the log or the logit scale if it is bounded, and the log prior there."""
    if fitted.basis != "posterior" or obstacle(fitted):
        return None
    model, log_prior, columns = fitted.model, np.zeros(fitted.count), dict[str, np.ndarray]()
    for name, parameter in model.parameters.items():
        x = np.minimum(fitted.values[name].reshape(fitted.count, -1), np.nextafter(parameter.support.upper, 0))
        line, log_jacobian = unbounded(parameter.support, x)
        log_prior += model.log_prior(name, x[:, : parameter.size]) + log_jacobian[:, : parameter.size].sum(axis=1)
        columns |= zip((label for label, of in model.components().items() if of == name), line.T, strict=True)
    return (columns, log_prior) if np.isfinite(log_prior.max()) else None


def _shift_and_ratio(x: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    z = (x - x.mean()) / (x.std() or np.nan)
    return weights @ z, np.sqrt(weights @ (z - weights @ z) ** 2)


def prior_sensitivity(fitted: Fitted) -> pd.DataFrame:
    """For each parameter, the ``shift`` of its mean in standard deviations, and its ``sd_ratio``."""
    columns, log_prior = _unbounded(fitted) or ({}, np.zeros(1))
    rows = [_shift_and_ratio(column, softmax(log_prior)) for column in columns.values()]
    return pd.DataFrame(rows, list(columns), ["shift", "sd_ratio"], dtype=float)


def move_of(fitted: Fitted, draws: np.ndarray) -> PriorEffect | None:
    """That of a quantity at evenly spread draws, unless the prior is not to be had or the quantity is constant."""
    distinct, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    if len(distinct) < 100 or (found := _unbounded(fitted)) is None:
        return None
    weights = softmax(found[1][evenly(fitted.count, len(draws))])
    shift, ratio = _shift_and_ratio(ndtri((np.cumsum(counts) - counts / 2) / len(draws))[places], weights)
    # A few draws hold all the weight only if the prior is strong, so the allowance for their noise has a cap.
    noise = min(np.sqrt(weights @ weights), 0.1)
    median, doubled = (float(np.quantile(draws, 0.5, weights=w, method="inverted_cdf")) for w in (None, weights))
    notable = _NOTABLE_SHIFT if abs(doubled - median) > _MATERIAL * abs(median) else 2 * _NOTABLE_SHIFT
    return PriorEffect(
        median, doubled, shift, ratio, bool(abs(shift) > notable + noise or ratio < _NOTABLE_RATIO - noise)
    )


def _quantities(fitted: Fitted) -> Iterator[tuple[str, np.ndarray]]:
    law = fitted.thinned(int(np.clip(_DRAWS * 16 // fitted.law.cost, 200, _DRAWS)))
    for j, name in enumerate(fitted.names):
        if np.median(index := law.tail_index([j])) < NEARLY_EXPONENTIAL:
            yield f"the tail index of {name}", index
        yield f"the 0.999 quantile of {name}", law.marginal(j).isf(0.001)
    if fitted.is_joint:
        levels = np.array([np.median(law.marginal(j).isf(0.01)) for j in range(len(fitted.names))])
        probabilities = np.exp(by_blocks(lambda some: some.logsf(levels), law, law.cost))
        yield "the chance that all exceed their 0.99 quantiles", probabilities


@np.errstate(all="ignore")
def prior_influence(fitted: Fitted) -> pd.DataFrame:
    """The `PriorEffect` of each tail index that is not nearly exponential, and of some typical answers."""
    quantities = _quantities(fitted) if _unbounded(fitted) else ()
    moves = {name: move for name, draws in quantities if (move := move_of(fitted, draws))}
    return pd.DataFrame(list(moves.values()), pd.Index(list(moves), name="of"), PriorEffect._fields)
