"""Questions about the sum of some columns or any function of a row: for one row, or over a year."""

from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.models.law import Total
from bvpareto_bayes.models.weighted import LARGEST, Rows, Weighted
from bvpareto_bayes.risk.answer import Answer, Answers, answer, event, simulated
from bvpareto_bayes.risk.book import POLICY, Book, segment_named
from bvpareto_bayes.risk.expressions import Of
from bvpareto_bayes.risk.extrapolation import open_below, refuse_contradiction
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import one_number, probability
from bvpareto_bayes.support.types import Columns

_MOST_PARTS = 50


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


def _split(total: Quantity, by: str | None) -> tuple[Quantity, list[str], list[list[int]]]:
    """The quantity in parts; their names; and the columns that each is of."""
    fitted, margins = total.fitted, total.of.margins
    if by is not None:
        (place, levels), book = segment_named(fitted, by), total.book or Book.of(fitted)
        if len(levels) > _MOST_PARTS:
            raise OptionError(f"{by} has {len(levels):,} levels, and the limit is {_MOST_PARTS}. Group them.")
        own = book.settings[:, [place]] == list(levels.values())
        return replace(total, book=book, split=lambda rows: own[rows[POLICY]]), list(levels), [margins] * len(levels)

    def shares(rows: Rows) -> np.ndarray:
        own = np.transpose([np.maximum(rows[j], 1e-300) for j in margins])
        return own / own.sum(axis=1, keepdims=True)

    return replace(total.simulated, split=shares), [fitted.names[j] for j in margins], [[j] for j in margins]


@settable
def contributions(fitted: Fitted, level: float = 0.99, *, by: str | None = None, **terms: Any) -> Answers:
    """Each column's or segment's mean in the rows, or the years, whose total exceeds its `value_at_risk`.

    They are in a dict by name, and at each draw they add up to the `expected_shortfall` under the same seed.

    Parameters
    ----------
    by
        A category among the covariates, whose segments are the parts of a year's total. For a year's total of one
        column, it is by default the fit's first.

    Examples
    --------
    >>> law = bv.distribution("logistic", sigma=[1, 2], xi=0.2, tau=0.3)
    >>> {name: round(part) for name, part in bv.risk.contributions(law, 0.99, random_seed=1).items()}
    {'x1': 9, 'x2': 21}
    """
    level, total = probability("level", level), Quantity.asked(fitted, **terms | ({"annual": True} if by else {}))
    if by is None and total.annual and len(fitted.names) == 1 and fitted.year:
        by = next((fitted.sample.kinds[j].name for j in fitted.year.occurrence.segments), None)
    if by is None and terms.get("of") is not None:
        raise OptionError("A function of a row has no part in each column. Give columns in place of of, or give by.")
    with collected():
        whole, start = _shortfall(total, level)
    (rows, names, margins), q = _split(total, by), 1 - level
    keys = range(len(names)) if total.annual else total.of.margins
    finite = np.transpose([(total.law.tail_index(own) > 1) | total.finite(True) for own in margins])

    def means(own: Weighted, weights: np.ndarray) -> np.ndarray:
        return np.transpose([np.sum(weights * own.rows[j], axis=1) for j in keys]) / q

    beyond = np.empty(finite.shape)  # The parts of what exceeds the predictive value at risk.

    def in_largest(own: Total, at: np.ndarray) -> np.ndarray:
        order, falling = own.falling
        weights = np.empty_like(falling)
        np.put_along_axis(weights, order, np.clip(q - np.cumsum(falling, axis=1) + falling, 0, falling), axis=1)
        beyond[at] = means(own, own.weights * (own.values > start))
        return np.where(finite[at], means(own, weights), np.inf)

    # The parts' errors may together come to what the whole is allowed.
    size = abs(whole.median) / np.sqrt(len(names)) if np.isfinite(whole.median) else 0.0
    parts, errors = rows.run(in_largest, size, thin=False)
    predictive = _adding_up(np.array(list(map(rows.pooled, beyond[rows.places].T))), np.array(whole.predictive))
    found, parts = Answers(), _adding_up(parts.T, whole.draws)
    for label, own, values, error, pooled in zip(names, margins, parts, errors, predictive, strict=True):
        name = f"The part of {label} in the {level:.10g} expected shortfall of {total.name}"
        part = replace(total, of=total.of._replace(margins=own)).finish(name, values)
        part = simulated(part, error, total.simulations, size)
        found[label] = part if np.isnan(start) else replace(part, _predictive=float(pooled), is_priced=total.annual)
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
    level = one_number("level", level)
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
        found = counts[at] * own.mean()
        for layer in total.layers:
            if layer.is_aggregate and total.gross:  # What its terms leave unpaid is kept too.
                paid = Weighted(layer.paid(np.nan_to_num(total.gross.values(own.rows))), own.weights, {})
                recovered = total.compound(paid, at).cost(layer.deductible, layer.cover)
                found = found + layer.share * (counts[at] * paid.mean() - recovered)
        return found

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
