"""Questions about the sum of some columns or any function of a row: for one row, or over a year."""

from dataclasses import replace
from functools import partial

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.risk.answer import Answer, Answers, event, of_kept_rows
from bvpareto_bayes.risk.expressions import Expression, Of
from bvpareto_bayes.risk.extrapolation import open_below
from bvpareto_bayes.risk.quantities import Part, Quantity
from bvpareto_bayes.risk.rates import Given
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import per_margin, probability
from bvpareto_bayes.support.types import Columns, PerColumn, Seed


def level_of(quantity: Quantity, name: str, chances: np.ndarray | float, *notes: str) -> Answer:
    """The level that is exceeded with a probability, which may differ from draw to draw if it is simulated."""

    def measure(part: Part) -> np.ndarray:
        return part.total.quantile(chances[part.draws] if isinstance(chances, np.ndarray) else chances)

    found = quantity.answer(name, measure, False, *notes)
    found = replace(found, _predictive=quantity.pooled_level(found.draws, chances))
    if quantity.rate or quantity.of.function:
        return found
    values, lower = open_below(quantity.fitted, found.draws, 1 - float(np.median(chances)))
    return replace(found, draws=values, notes=(*lower, *found.notes)) if lower else found


@settable(listed=("level",))
def value_at_risk(
    fitted: Fitted,
    level: float = 0.99,
    *,
    columns: "Columns | None" = None,
    of: Of = None,
    given: "PerColumn | None" = None,
    annual: bool = False,
    rate: Given = None,
    draws: int = 1000,
    simulations: int | None = None,
    random_seed: Seed = None,
) -> Answer:
    """The quantile of a row's sum that has probability ``level`` below it.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.3, tau=0.3)
    >>> round(bv.risk.value_at_risk(law, 0.995, of="min(x1, 10) + x2", annual=True, rate=20, random_seed=1), -1)
    120.0
    """
    level = probability("level", level)
    total = Quantity.asked(fitted, columns, of, given, annual, rate, draws, simulations, random_seed)
    return replace(level_of(total, f"The {level:.10g} value at risk of {total.name}", 1 - level), is_priced=True)


def _shortfall(total: Quantity, level: float) -> tuple[Answer, float]:
    """With the predictive value at risk, if the predictive shortfall is finite."""
    starts = np.empty(len(total.law))

    def measure(part: Part) -> np.ndarray:
        starts[part.draws] = start = part.total.quantile(1 - level)
        return start + part.total.cost(start, np.inf) / (1 - level)

    found = total.answer(f"The {level:.10g} expected shortfall of {total.name}", measure, True)
    if found.probability_infinite or len(starts) == 1:
        return found, np.nan
    start = total.pooled_level(starts, 1 - level)
    beyond = total.pooled(total.measured(lambda part: part.total.cost(start, np.inf), kept=True))
    return replace(found, _predictive=start + beyond / (1 - level)), start


@settable(listed=("level",))
def expected_shortfall(
    fitted: Fitted,
    level: float = 0.99,
    *,
    columns: "Columns | None" = None,
    of: Of = None,
    given: "PerColumn | None" = None,
    annual: bool = False,
    rate: Given = None,
    draws: int = 1000,
    simulations: int | None = None,
    random_seed: Seed = None,
) -> Answer:
    """The mean of a row's sum when it exceeds its `value_at_risk`.

    It is infinite at every draw whose tail index is 1 or less.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.expected_shortfall(law, 0.99), 1)
    19.4
    """
    level = probability("level", level)
    total = Quantity.asked(fitted, columns, of, given, annual, rate, draws, simulations, random_seed)
    return replace(_shortfall(total, level)[0], is_priced=True)


def _share_of(j: int, chance: float, part: Part) -> np.ndarray:
    """A column's mean over the largest rows that have this much weight."""
    order, weights = part.total.falling
    inside = np.clip(chance - (np.cumsum(weights, axis=1) - weights), 0, weights)
    return np.sum(inside * np.take_along_axis(part.total.rows[j], order, axis=1), axis=1) / chance


@np.errstate(all="ignore")
def _adding_up(parts: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Simulated parts, on the first axis, each moved in proportion to its size so that they make a finite whole."""
    return parts + np.where(np.isfinite(whole), (whole - parts.sum(axis=0)) * np.abs(parts) / np.abs(parts).sum(0), 0)


@settable(listed=("level",))
def contributions(
    fitted: Fitted,
    level: float = 0.99,
    *,
    columns: "Columns | None" = None,
    given: "PerColumn | None" = None,
    draws: int = 1000,
    simulations: int | None = None,
    random_seed: Seed = None,
) -> Answers:
    """Each column's mean in the rows whose sum exceeds its `value_at_risk`.

    They are in a dict by column, and at each draw they add up to the `expected_shortfall` under the same seed.

    Examples
    --------
    >>> law = bv.distribution("logistic", sigma=[1, 2], xi=0.2, tau=0.3)
    >>> {name: round(part) for name, part in bv.risk.contributions(law, 0.99, random_seed=1).items()}
    {'x1': 9, 'x2': 21}
    """
    level = probability("level", level)
    total = Quantity.asked(fitted, columns, None, given, False, None, draws, simulations, random_seed)
    with collected():
        whole, start = _shortfall(total, level)
    rows, measures = total.simulated, {j: partial(_share_of, j, 1 - level) for j in total.of.margins}
    parts = _adding_up(np.array([rows.measured(each) for each in measures.values()]), whole.draws)

    def beyond(part: Part) -> np.ndarray:
        weights = part.total.weights * (part.total.values > start)
        return np.transpose([np.sum(weights * part.total.rows[j], axis=1) for j in measures])

    sums = rows.chance_given @ rows.measured(beyond, kept=True) / rows.chance_given.sum() / (1 - level)
    found = Answers()
    for j, own, predictive in zip(measures, parts, _adding_up(sums, np.array(whole.predictive)), strict=True):
        name = f"The part of {fitted.names[j]} in the {level:.10g} expected shortfall of {total.name}"
        alone = replace(rows, of=Expression(name, [j]))
        answer = alone.finish(name, np.where(alone.indices[0] > 1, own, np.inf), True)
        answer = answer if np.isnan(start) else replace(answer, _predictive=float(predictive))
        found[fitted.names[j]] = rows.with_error(answer, measures[j])
    return found


@settable(listed=("level",))
def exceedance(
    fitted: Fitted,
    of: Of,
    level: float,
    *,
    given: "PerColumn | None" = None,
    annual: bool = False,
    rate: Given = None,
    draws: int = 1000,
    simulations: int | None = None,
    random_seed: Seed = None,
) -> Answer:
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
    total = Quantity.asked(fitted, None, of, given, annual, rate, draws, simulations, random_seed)
    name = "P(" + "a year's total of " * annual + f"{total.of.name} > {level:,.10g}"
    name += f" | {event(fitted, total.given)})" if total.given else ")"
    found = total.answer(name, lambda part: part.total.beyond(np.full(len(part.draws), level)))
    seen = None if annual else total.seen()
    return found if seen is None else replace(found, observed=float(seen.beyond(np.array([level]))[0]))


@settable
def mean(
    fitted: Fitted,
    *,
    columns: "Columns | None" = None,
    of: Of = None,
    given: "PerColumn | None" = None,
    annual: bool = False,
    rate: Given = None,
    draws: int = 1000,
    simulations: int | None = None,
    random_seed: Seed = None,
) -> Answer:
    """The mean of a row's sum: infinite at every draw whose tail index is 1 or less.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.mean(law, columns="x1"), 2)
    1.25
    """
    total = Quantity.asked(fitted, columns, of, given, annual, rate, draws, simulations, random_seed)
    name, counts = f"The mean of {total.name}", total.counts
    if total.of.function is None and not total.given:
        return total.finish(name, counts * np.sum([total.law.mean(j) for j in total.margins], axis=0), True)
    if np.any(total.indices[1] <= 1):
        raise OptionError(f"{name} may be minus infinity, or undefined. Ask about its positive and negative parts.")
    return total.by_row.answer(name, lambda part: counts[part.draws] * part.total.mean(), True)


@settable
def tail_index(fitted: Fitted, *, columns: "Columns | None" = None) -> Answer:
    """The power at which the survival function of the sum of ``columns`` falls. Only lower moments are finite.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.tail_index(law), 1)
    5.0
    """
    total, far = Quantity.asked(fitted, columns), dict.fromkeys(range(len(fitted.names)), np.inf)
    draws = fitted.law.tail_index(total.margins)
    return of_kept_rows(fitted, f"The tail index of {total.name}", draws, levels=far, given=far)
