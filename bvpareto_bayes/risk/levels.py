"""The levels that a user names, and the probability of exceeding them."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.covariates.law import at_every_draw
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.records.labels import labelled
from bvpareto_bayes.support.arguments import per_margin
from bvpareto_bayes.support.types import PerColumn

Levels = dict[int, float]
_MOST_WORK = 1 << 26


def levels_of(fitted: Fitted, what: str, given: PerColumn) -> Levels:
    series = labelled(given)
    if series is None:
        return dict(enumerate(per_margin(what, given, len(fitted.names)).tolist()))
    numbers = (float(per_margin(f"The level of {name}", level, 1)[0]) for name, level in series.items())
    return dict(zip(fitted.indices(list(series.index)), numbers, strict=True))


@np.errstate(all="ignore")
def log_beyond(fitted: Fitted, levels: Levels) -> np.ndarray:
    if len(levels) == 1:
        ((margin, level),) = levels.items()
        return at_every_draw(lambda law: law.marginal(margin).logsf(level), fitted.law, logs=True)
    x = np.array([levels.get(j, -np.inf) for j in range(len(fitted.names))])
    return np.minimum(at_every_draw(lambda law: law.logsf(x), fitted.joint("A joint probability"), logs=True), 0.0)


def chance_of_any(fitted: Fitted, levels: Levels) -> np.ndarray:
    """At fewer draws, where inclusion and exclusion has many terms."""
    some = replace(fitted, law=fitted.thinned(max(100, _MOST_WORK // (fitted.law.cost << len(levels)))))
    subsets = (dict(part) for size in range(len(levels)) for part in combinations(levels.items(), size + 1))
    return np.clip(sum(-((-1) ** len(part)) * np.exp(log_beyond(some, part)) for part in subsets), 0.0, 1.0)


@np.errstate(all="ignore")
def pooled_level(beyond: Callable[[float], float], draws: np.ndarray) -> float:
    """The level at which ``beyond`` falls to 1. It lies among the draws' own, so their ranks serve as its scale."""
    ordered = np.sort(np.clip(draws, -1e300, 1e300))
    if ordered[0] == ordered[-1]:
        return float(draws[0])

    def level(odds: np.ndarray) -> float:
        return float(np.interp((len(ordered) + 1) / (1 + np.exp(-odds)) - 1, np.arange(len(ordered)), ordered))

    end = np.log(len(ordered))
    return level(root(lambda odds: np.log(np.float64(beyond(level(odds)))), -end, end, xtol=1e-4, ftol=1e-3))
