"""The levels that a user names, the probability of exceeding them, and the share of the data's own rows that do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import at_every_draw
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.records.empirical import completed
from bvpareto_bayes.records.labels import labelled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.risk.rates import Rate
from bvpareto_bayes.support.arguments import one_number, per_margin, whole_number
from bvpareto_bayes.support.types import Columns, PerColumn

Levels = dict[int, float]
_MOST_WORK = 1 << 26
_DRAWS, _ROWS, _IN_ALL, _LONGER = 1000, 256, 1 << 16, 32


def levels_of(fitted: Fitted, what: str, given: PerColumn) -> Levels:
    series = labelled(given)
    if series is None:
        return dict(enumerate(per_margin(what, given, len(fitted.names)).tolist()))
    numbers = (one_number(f"The level of {name}", level) for name, level in series.items())
    return dict(zip(fitted.indices(list(series.index)), numbers, strict=True))


LogProbability = tuple[np.ndarray, float]
"""At evenly spread draws; and if it is simulated, the typical relative error of one."""


def pair_of(fitted: Fitted, columns: "Columns | None", what: str) -> list[int]:
    """The places of the two columns that ``what`` is of."""
    fitted.joint(what)
    pair = fitted.indices(columns)
    if len(pair) != 2:
        raise OptionError(f"{what} is of two columns, not {len(pair)}. Choose two, by their levels or with columns=.")
    return pair


def some_draws(fitted: Fitted, draws: int) -> Law:
    """The law at so many draws, or at as many as a slow question can afford."""
    return fitted.thinned(fitted.law.affordable(whole_number("draws", draws, 1)))


def for_several(fitted: Fitted) -> Fitted:
    """At the draws that a probability of several columns takes."""
    return replace(fitted, law=some_draws(fitted, _DRAWS)) if fitted.law.is_simulated else fitted


@np.errstate(all="ignore")
def log_probability(
    fitted: Fitted, levels: Levels, count: int | None = None, simulations: int | None = None
) -> LogProbability:
    """That at least ``count`` of the levels are exceeded, or all."""
    count = count or len(levels)
    rows = None if simulations is None else whole_number("simulations", simulations, 100, 10_000_000)
    if len(levels) == 1:
        ((margin, level),) = levels.items()
        return at_every_draw(lambda law: law.marginal(margin).logsf(level), fitted.law, logs=True), 0.0
    law, x = fitted.joint("A joint probability"), np.array([levels.get(j, -np.inf) for j in range(len(fitted.names))])
    if law.is_simulated:
        return _simulated(for_several(fitted).law, x, count, rows)
    if count == len(levels):
        return np.minimum(at_every_draw(lambda law: law.logsf(x), law, logs=True), 0.0), 0.0
    # By inclusion and exclusion, at fewer draws where that has many terms.
    some, total = replace(fitted, law=fitted.thinned(max(100, _MOST_WORK // (law.cost << len(levels))))), 0.0
    for size in range(count, len(levels) + 1):
        parts = (np.exp(log_probability(some, dict(part))[0]) for part in combinations(levels.items(), size))
        total = total + (-1) ** (size - count) * comb(size - 1, count - 1) * sum(parts)
    return np.log(np.clip(total, 0.0, 1.0)), 0.0


def _simulated(law: Law, x: np.ndarray, count: int, asked: int | None) -> LogProbability:
    """By default, again with more rows if the error would show beside the posterior's own spread."""
    rows = asked or max(_ROWS, _IN_ALL // len(law))
    most = asked or _LONGER * rows
    while True:
        logs, errors = law.log_at_least(x, count, rows)
        error = float(np.sqrt(np.mean(errors**2)))
        excess = error / np.clip(np.ptp(np.quantile(logs.clip(-1e4), [0.16, 0.84])) / 8, 0.02, 0.25)
        if rows == most or not excess > 1.25:
            return logs, error
        rows = min(int(rows * np.clip(excess**2, 2, 8)), most)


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


def _experience(fitted: Fitted, margin: int) -> tuple[Sample, np.ndarray, np.ndarray] | None:
    """The rows on the footing of the answer; their values; and how many a year each stands for, if it has years."""
    year = fitted.year
    if fitted.basis == "fixed" or (fitted.setting and not (year and year.as_if)):
        return None
    sample = year.as_if() if year and year.as_if else fitted.sample
    sample = sample if sample.group is None else sample.margin(margin)
    values, weights = completed(sample)
    # The largest values are sure to be recorded.
    return sample, values, weights / weights[weights > 0].min() * (year.footing if year else 1.0)


def own_count(fitted: Fitted, rate: Rate) -> float:
    """The rows in a year, as the data themselves show them."""
    found = _experience(fitted, 0) if rate.is_own else None
    return rate.usual if found is None else float(found[2].sum())


def own_rows(fitted: Fitted, margins: Sequence[int]) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows that have these columns, and weights that sum to 1; or None, if the data are not what is asked about.

    A capped value is replaced by one of the larger ones, as the Kaplan-Meier estimate does.
    """
    if (found := _experience(fitted, margins[0])) is None:
        return None
    sample, values, weights = found
    values = np.broadcast_to(values, (len(values), len(fitted.names)))
    weights = weights * ~np.broadcast_to(sample.absent, values.shape)[:, list(margins)].any(axis=1)
    return (values, weights / weights.sum()) if weights.any() else None


def share_beyond(fitted: Fitted, levels: Mapping[int, float], count: int | None = None) -> float | None:
    """The share of the rows that exceed at least ``count`` of the levels, or all."""
    if (found := own_rows(fitted, list(levels))) is None:
        return None
    beyond = [found[0][:, j] > level for j, level in levels.items()]
    return float(found[1] @ (np.sum(beyond, axis=0) >= (count or len(levels))))
