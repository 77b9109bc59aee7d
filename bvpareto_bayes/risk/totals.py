"""Questions about the sum of some columns or any function of a row: for one row, or over a year."""

from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.models.law import Total
from bvpareto_bayes.models.weighted import LARGEST, Weighted
from bvpareto_bayes.risk.answer import Answer, Answers, answer, event, simulated
from bvpareto_bayes.risk.expressions import Expression, Of
from bvpareto_bayes.risk.extrapolation import open_below, refuse_contradiction
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import per_margin, probability
from bvpareto_bayes.support.types import Columns


def level_of(quantity: Quantity, name: str, probabilities: np.ndarray | float) -> Answer:
    """The level that is exceeded with a probability, which may differ from draw to draw if it is simulated."""

    def measure(own: Total, at: np.ndarray) -> np.ndarray:
        return own.quantile(probabilities[at] if isinstance(probabilities, np.ndarray) else probabilities)

    found = quantity.answer(name, measure, size=quantity.size)
    found = replace(found, _predictive=quantity.pooled_level(found.draws, probabilities))
    if quantity.annual or quantity.of.function:
        return found
    values, lower = open_below(quantity.fitted, found.draws, 1 - float(np.median(probabilities)))
    return replace(found, draws=values, notes=(*lower, *found.notes)) if lower else found


@settable
def value_at_risk(fitted: Fitted, level: float = 0.99, **terms: Any) -> Answer:
    """The quantile of a row's sum that has probability ``level`` below it.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.3, tau=0.3)
    >>> round(bv.risk.value_at_risk(law, 0.995, of="min(x1, 10) + x2", annual=True, rate=20, random_seed=1), -1)
    120.0
    """
    level, total = probability("level", level), Quantity.asked(fitted, **terms)
    return replace(level_of(total, f"The {level:.10g} value at risk of {total.name}", 1 - level), is_priced=True)


def _shortfall(total: Quantity, level: float) -> tuple[Answer, float]:
    """With the predictive value at risk, if the predictive shortfall is finite."""
    starts = np.empty(len(total.law))

    def measure(own: Total, at: np.ndarray) -> np.ndarray:
        starts[at] = start = own.quantile(1 - level)
        return start + own.cost(start, np.inf) / (1 - level)

    found = total.answer(f"The {level:.10g} expected shortfall of {total.name}", measure, True)
    if found.probability_infinite or len(starts) == 1:
        return found, np.nan
    start = total.pooled_level(starts[total.places], 1 - level)
    beyond = total.pooled(total.measured(lambda own, at: own.cost(start, np.inf), kept=True))
    return replace(found, _predictive=start + beyond / (1 - level)), start


@settable
def expected_shortfall(fitted: Fitted, level: float = 0.99, **terms: Any) -> Answer:
    """The mean of a row's sum when it exceeds its `value_at_risk`.

    It is infinite at every draw whose tail index is 1 or less.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.expected_shortfall(law, 0.99), 1)
    19.4
    """
    level, total = probability("level", level), Quantity.asked(fitted, **terms)
    return replace(_shortfall(total, level)[0], is_priced=True)


@np.errstate(all="ignore")
def _adding_up(parts: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Simulated parts, on the first axis, each moved in proportion to its size so that they make a finite whole."""
    return parts + np.where(np.isfinite(whole), (whole - parts.sum(axis=0)) * np.abs(parts) / np.abs(parts).sum(0), 0)


@settable
def contributions(fitted: Fitted, level: float = 0.99, **terms: Any) -> Answers:
    """Each column's mean in the rows whose sum exceeds its `value_at_risk`.

    They are in a dict by column, and at each draw they add up to the `expected_shortfall` under the same seed.

    Examples
    --------
    >>> law = bv.distribution("logistic", sigma=[1, 2], xi=0.2, tau=0.3)
    >>> {name: round(part) for name, part in bv.risk.contributions(law, 0.99, random_seed=1).items()}
    {'x1': 9, 'x2': 21}
    """
    level, total = probability("level", level), Quantity.asked(fitted, **terms)
    with collected():
        whole, start = _shortfall(total, level)
    rows, margins, q = total.simulated, total.of.margins, 1 - level
    finite = np.transpose([total.law.tail_index([j]) > 1 for j in margins])

    def means(own: Weighted, weights: np.ndarray) -> np.ndarray:
        return np.transpose([np.sum(weights * own.rows[j], axis=1) for j in margins]) / q

    def in_largest(own: Total, at: np.ndarray) -> np.ndarray:
        order, falling = own.falling
        weights = np.empty_like(falling)
        np.put_along_axis(weights, order, np.clip(q - np.cumsum(falling, axis=1) + falling, 0, falling), axis=1)
        return np.where(finite[at], means(own, weights), np.inf)

    # The parts' errors may together come to what the whole is allowed.
    size = abs(whole.median) / np.sqrt(len(margins)) if np.isfinite(whole.median) else 0.0
    parts, errors = rows.run(in_largest, size)
    beyond = rows.measured(lambda own, at: means(own, own.weights * (own.values > start)), kept=True)
    predictive = _adding_up(
        np.average(beyond, axis=0, weights=rows.probability_given[rows.places]), np.array(whole.predictive)
    )
    found = Answers()
    for j, values, error, pooled in zip(margins, _adding_up(parts.T, whole.draws), errors, predictive, strict=True):
        name = f"The part of {fitted.names[j]} in the {level:.10g} expected shortfall of {total.name}"
        part = simulated(replace(total, of=Expression(name, [j])).finish(name, values), error, total.simulations, size)
        found[fitted.names[j]] = part if np.isnan(start) else replace(part, _predictive=float(pooled))
    return found


@settable
def exceedance(fitted: Fitted, of: Of, level: float, **terms: Any) -> Answer:
    """The probability that a column, a sum or a function of a row exceeds a level.

    Parameters
    ----------
    of
        A column, a list of columns to add up, text such as ``"loss + alae"``, or a callable that takes a data frame.
    level
        In the units of ``of``. A list gives a `table`.

    Examples
    --------
    >>> law = bv.distribution("gaussian", xi=0.1, tau=0.3)
    >>> round(bv.risk.exceedance(law, "x1 * x2", 50, random_seed=1), 4)
    0.0011
    """
    level = float(per_margin("level", level, 1)[0])
    total = Quantity.asked(fitted, of=of, **terms)
    name = f"P({total.period}{total.of.name} > {level:,.10g}"
    name += f" | {event(fitted, total.given)})" if total.given else ")"
    found = total.answer(name, lambda own, at: own.beyond(np.full(len(at), level)))
    seen = None if total.annual else total.seen()
    observed = None if seen is None else float(seen.beyond(level)[0])
    if len(total.margins) > 1 and not total.given:
        refuse_contradiction(fitted, name, found.median, observed)
    return replace(found, observed=observed)


@settable
def mean(fitted: Fitted, **terms: Any) -> Answer:
    """The mean of a row's sum: infinite at every draw whose tail index is 1 or less.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.mean(law, columns="x1"), 2)
    1.25
    """
    total = Quantity.asked(fitted, **terms)
    name, counts = f"The mean of {total.name}", total.counts
    if total.is_sum:
        return total.finish(name, counts * sum(map(total.law.mean, total.margins)))

    def measure(own: Total, at: np.ndarray) -> np.ndarray:
        lowest = np.min(own.values, where=own.weights > 1e-15, initial=0)
        if lowest <= -LARGEST or np.any(total.indices[1] <= 1):
            raise OptionError(f"{name} may be minus infinity, or undefined. Ask about its positive and negative parts.")
        return counts[at] * own.mean()

    return total.by_row.answer(name, measure, True, total.size * np.median(counts))


@settable
def tail_index(fitted: Fitted, *, columns: "Columns | None" = None) -> Answer:
    """The power at which the survival function of the sum of ``columns`` falls. Only lower moments are finite.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.tail_index(law), 1)
    5.0
    """
    total, far = Quantity.asked(fitted, columns=columns), dict.fromkeys(range(len(fitted.names)), np.inf)
    draws = fitted.law.tail_index(total.margins)
    return answer(fitted, f"The tail index of {total.name}", draws, levels=far, given=far)
