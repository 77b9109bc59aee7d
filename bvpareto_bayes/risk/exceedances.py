"""The probabilities of exceeding levels, and the levels that are exceeded with given probabilities."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly, scattered
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import at_every_draw
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.risk.answer import Answer, answer, condition_of, event, simulated
from bvpareto_bayes.risk.expressions import Of
from bvpareto_bayes.risk.extrapolation import open_below, refuse_contradiction
from bvpareto_bayes.risk.levels import Levels, for_several, levels_of, log_probability, pooled_level, share_beyond
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.risk.totals import level_of
from bvpareto_bayes.support.arguments import probability, whole_number
from bvpareto_bayes.support.types import PerColumn

_UNCOUNTED = "No row of the input was below the threshold, so how often it is exceeded is unknown."
_UNSET = (
    "How often the threshold is exceeded at a setting is not modelled. A tail family with covariates on zeta does that."
)


def _implies_threshold(fitted: Fitted, levels: Levels) -> bool:
    """Whether every row that exceeds the levels would have been kept."""
    floor = fitted.kept_from
    return floor is not None and all(levels.get(j, -np.inf) >= level for j, level in enumerate(floor))


def _share(sample: Sample, count: int) -> np.ndarray:
    """Draws of the probability of exceeding the threshold, under a uniform prior.

    It is independent of the other parameters, so a low-discrepancy sequence serves, and needs no seed.
    """
    from scipy.special import betaincinv

    return betaincinv(sample.rows + 1, sample.below + 1, scattered(count))


@settable
def threshold_probability(fitted: Fitted) -> Answer:
    """The probability that a row exceeds the fit's threshold in every column, from the count of those that did.

    Examples
    --------
    >>> law = bv.distribution("logistic", zeta=0.1, xi=0.2, tau=0.3)
    >>> idata = bv.fit(law.rvs(5000, random_state=1), "logistic", threshold=0, random_seed=1)
    >>> round(bv.risk.threshold_probability(idata).median, 2)
    0.04
    """
    if fitted.sample.floor is not None:
        return _exceedance(fitted, dict(enumerate(fitted.sample.floor)), len(fitted.sample.floor))
    fitted.joint("A threshold")
    if fitted.setting:
        raise OptionError(_UNSET)
    threshold = fitted.sample.threshold
    condition = None if threshold is None else event(fitted, dict(enumerate(threshold)))
    if not (condition and fitted.sample.below):
        raise OptionError(f"{_UNCOUNTED if condition else 'This fit has no threshold.'} Fit all rows with threshold=.")
    return Answer(f"P({condition})", _share(fitted.sample, fitted.count), basis=fitted.basis)


@settable
def joint_exceedance(fitted: Fitted, levels: PerColumn, *, simulations: int | None = None) -> Answer:
    """The probability that a row exceeds all of the levels.

    Returns
    -------
    Answer
        After a threshold it is conditional on exceeding it. If every column has a level at or above its threshold,
        ``unconditional`` is the probability among all rows.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.joint_exceedance(law, {"x1": 5, "x2": 8}), 4)
    0.0052
    """
    count = len(levels_of(fitted, "levels", levels))
    return inspect.unwrap(any_exceedance)(fitted, levels, at_least=count, simulations=simulations)


def _exceedance(fitted: Fitted, levels: Levels, count: int, simulations: int | None = None) -> Answer:
    """That at least ``count`` of the levels are exceeded."""
    logs, error = log_probability(fitted, levels, count, simulations)
    name, draws = f"P({event(fitted, levels, count)})", np.exp(logs)
    if count < len(levels) or not _implies_threshold(fitted, levels):
        return simulated(answer(fitted, name, draws, levels=levels), error * np.median(draws), simulations)
    if fitted.setting or not fitted.sample.below:
        return answer(fitted, name, draws, _UNSET if fitted.setting else _UNCOUNTED)
    overall = answer(fitted, name, draws * _share(fitted.sample, len(draws)), overall=True)
    return answer(fitted, name, draws, _overall=overall)


@settable
def any_exceedance(fitted: Fitted, levels: PerColumn, *, at_least: int = 1, simulations: int | None = None) -> Answer:
    """The probability that a row exceeds at least one of the levels, or at least so many.

    Parameters
    ----------
    at_least
        How many of the levels must be exceeded.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.any_exceedance(law, {"x1": 5, "x2": 8}), 4)
    0.0344
    """
    chosen = levels_of(fitted, "levels", levels)
    count = whole_number("at_least", at_least, 1, len(chosen))
    found, observed = _exceedance(fitted, chosen, count, simulations), share_beyond(fitted, chosen, count)
    if len(chosen) > 1:
        refuse_contradiction(fitted, found.name, found.median, observed)
    return replace(found, observed=observed)


@settable
def conditional_exceedance(
    fitted: Fitted, levels: PerColumn, given: PerColumn, *, simulations: int | None = None
) -> Answer:
    """The probability that a row exceeds ``levels``, when it is known to exceed ``given``.

    Parameters
    ----------
    given
        ``{column: level}``: the levels that the row is known to exceed. A column may be in ``levels`` too.

    Returns
    -------
    Answer
        After a threshold it is conditional on that too, unless ``given`` already implies it.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.conditional_exceedance(law, {"x1": 5}, given={"x2": 8}), 2)
    0.62
    """
    asked, known = levels_of(fitted, "levels", levels), levels_of(fitted, "given", given)
    both = known | {j: max(level, known.get(j, level)) for j, level in asked.items()}
    some = for_several(fitted)
    (log_known, error), (log_both, other) = (log_probability(some, each, None, simulations) for each in (known, both))
    if not np.isfinite(log_known).all():
        raise OptionError(f"{event(fitted, known)} is too unlikely to condition on. Lower the given levels.")
    draws = np.exp(np.minimum(log_both - log_known, 0.0))
    name = f"P({event(fitted, asked)} | {event(fitted, known)})"
    seen, among = share_beyond(fitted, both), share_beyond(fitted, known)
    found = answer(
        fitted,
        name,
        draws,
        levels=known,
        given=known,
        overall=_implies_threshold(fitted, known),
        observed=seen / among if among and seen is not None else None,
        _predictive=float(np.average(draws, weights=np.exp(log_known - log_known.max()))),
    )
    return simulated(found, np.hypot(error, other) * found.median, simulations)


def _level(total: Quantity, name: str, probabilities: np.ndarray, q: float = 0.0) -> Answer:
    """One column's is exact, at every draw. A ``q`` is the complement of the probabilities, before it was rounded."""
    fitted, margin = total.fitted, total.margins[0]
    if not total.is_column:
        if np.ptp(probabilities):  # The quadrature of a sum takes one p for all draws.
            return level_of(total.simulated, name, probabilities)
        return level_of(total, name, float(probabilities[0]))

    def level(law: Law, p: np.ndarray) -> np.ndarray:
        return law.marginal(margin).ppf(q) if q else law.marginal(margin).isf(p if np.ptp(probabilities) else p[0])

    draws = at_every_draw(level, fitted.law, probabilities)
    some = evenly(fitted.count, fitted.law.affordable(fitted.count))
    own = fitted.law[some].marginal(margin)
    predictive = pooled_level(lambda x: np.mean(own.sf(x) / probabilities[some]), draws)
    draws, lower = open_below(fitted, draws, q or 1 - float(np.median(probabilities)))
    levels = {margin: np.median(draws)}
    return answer(fitted, name, draws, *lower, levels=levels, rate=total.rate, _predictive=predictive)


def _asked(fitted: Fitted, column: Of, terms: dict[str, Any]) -> Quantity:
    """One column needs no simulation, and so takes every draw."""
    if column is None or np.ndim(column):  # type: ignore[arg-type]
        raise OptionError(f"column must be one column, or a function of a row, not {column!r:.60}.")
    total = Quantity.asked(fitted, of=column, **terms)
    return replace(total, law=fitted.law) if total.is_column else total


@settable
def quantile(fitted: Fitted, column: Of, q: float, **terms: Any) -> Answer:
    """The level of one column (or group), or of a function of a row, that has probability ``q`` below it.

    Parameters
    ----------
    q
        A probability, such as 0.99. A list gives a `table`.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.quantile(law, "x1", 0.99), 2)
    7.56
    """
    q, total = probability("q", q), _asked(fitted, column, terms)
    return _level(total, f"The {q:.10g} quantile of {total.name}", np.full(len(total.law), 1 - q), q=q)


@settable
def return_level(fitted: Fitted, column: Of, period: float, *, rate: Given = None, **terms: Any) -> Answer:
    """The level that is exceeded once in ``period``, on average.

    Parameters
    ----------
    period
        In years, if the fit knows them; in the unit of ``rate``, if that is given; else in rows. A list gives a
        `table`.

    Examples
    --------
    >>> law = bv.distribution("gaussian", xi=0.1, tau=0.3)
    >>> round(bv.risk.return_level(law, "x1", 100, rate=4), 2)
    8.21
    """
    total = _asked(fitted, column, terms)
    own = total.among(rate_of(fitted, rate))
    if own.unit == "years":
        name = f"The {float(period):,.10g}-year level of {total.name}"
    else:
        name = f"The level of {total.name} exceeded once in {float(period) * own.usual:,.10g} rows"
        name += " above the threshold" * bool(condition_of(fitted))
        name += f" ({float(period):,.10g} periods of {own.usual:,.10g})" if own.usual != 1 else ""
    return _level(replace(total, rate=own), name, own.probabilities(period))
