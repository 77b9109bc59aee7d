"""The probabilities of exceeding levels, and the levels that are exceeded with given probabilities."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import at_every_draw
from bvpareto_bayes.records.labels import labelled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.risk.answer import Answer, answer, condition_of, event, of_kept_rows
from bvpareto_bayes.risk.extrapolation import open_below
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import per_margin, probability
from bvpareto_bayes.support.types import Column, PerColumn

Levels = dict[int, float]
_MOST_WORK = 1 << 26
_UNCOUNTED = "No row of the input was below the threshold, so how often it is exceeded is unknown."
_UNSET = (
    "How often the threshold is exceeded at a setting is not modelled. A tail family with covariates on zeta does that."
)


def _levels(fitted: Fitted, what: str, given: PerColumn) -> Levels:
    series = labelled(given)
    if series is None:
        return dict(enumerate(per_margin(what, given, len(fitted.names)).tolist()))
    numbers = (float(per_margin(f"The level of {name}", level, 1)[0]) for name, level in series.items())
    return dict(zip(fitted.indices(list(series.index)), numbers, strict=True))


@np.errstate(all="ignore")
def _log_beyond(fitted: Fitted, levels: Levels) -> np.ndarray:
    if len(levels) == 1:
        ((margin, level),) = levels.items()
        return at_every_draw(lambda law: law.marginal(margin).logsf(level), fitted.law, logs=True)
    x = np.array([levels.get(j, -np.inf) for j in range(len(fitted.names))])
    return np.minimum(at_every_draw(lambda law: law.logsf(x), fitted.joint("A joint probability"), logs=True), 0.0)


def _implies_threshold(fitted: Fitted, levels: Levels) -> bool:
    """Whether every row that exceeds the levels would have been kept."""
    floor = fitted.kept_from
    return floor is not None and all(levels.get(j, -np.inf) >= level for j, level in enumerate(floor))


def _share(sample: Sample, count: int) -> np.ndarray:
    """Draws of the chance of exceeding the threshold, under a uniform prior.

    It is independent of the other parameters, so a low-discrepancy sequence serves, and needs no seed.
    """
    from scipy.special import betaincinv

    return betaincinv(sample.rows + 1, sample.below + 1, scattered(count))


@settable
def threshold_probability(fitted: Fitted) -> Answer:
    """The probability that a row exceeds the fit's threshold in every column, from the count of those that did."""
    if fitted.sample.floor is not None:
        return _joint(fitted, dict(enumerate(fitted.sample.floor)))
    fitted.joint("A threshold")
    if fitted.setting:
        raise OptionError(_UNSET)
    threshold = fitted.sample.threshold
    condition = None if threshold is None else event(fitted, dict(enumerate(threshold)))
    if condition is None or not fitted.sample.below:
        raise OptionError(f"{_UNCOUNTED if condition else 'This fit has no threshold.'} Fit all rows with threshold=.")
    return Answer(f"P({condition})", _share(fitted.sample, fitted.count), basis=fitted.basis)


@settable
def joint_exceedance(fitted: Fitted, levels: PerColumn) -> Answer:
    """The probability that a row exceeds all of the levels.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    levels
        ``{column: level}`` for one column or several; or one level for each column, in order.

    Returns
    -------
    Answer
        After a threshold it is conditional on exceeding it. If every column has a level at or above its threshold,
        ``unconditional`` is the probability among all rows.
    """
    return _joint(fitted, _levels(fitted, "levels", levels))


def _joint(fitted: Fitted, chosen: Levels) -> Answer:
    name, draws = f"P({event(fitted, chosen)})", np.exp(_log_beyond(fitted, chosen))
    if not _implies_threshold(fitted, chosen):
        return of_kept_rows(fitted, name, draws, levels=chosen)
    if fitted.setting or not fitted.sample.below:
        return answer(fitted, name, draws, condition_of(fitted), _UNSET if fitted.setting else _UNCOUNTED)
    overall = answer(fitted, name, draws * _share(fitted.sample, len(draws)))
    return replace(answer(fitted, name, draws, condition_of(fitted)), _overall=overall)


@settable
def any_exceedance(fitted: Fitted, levels: PerColumn) -> Answer:
    """The probability that a row exceeds at least one of the levels. The arguments are those of `joint_exceedance`."""
    chosen = _levels(fitted, "levels", levels)
    # Each of the terms of inclusion and exclusion costs as much as a joint exceedance.
    some = replace(fitted, law=fitted.thinned(max(100, _MOST_WORK // (fitted.law.cost << len(chosen)))))
    subsets = (dict(part) for size in range(len(chosen)) for part in combinations(chosen.items(), size + 1))
    draws = sum(-((-1) ** len(part)) * np.exp(_log_beyond(some, part)) for part in subsets)
    return of_kept_rows(fitted, f"P({event(fitted, chosen, 'or')})", np.clip(draws, 0.0, 1.0), levels=chosen)


@settable
def conditional_exceedance(fitted: Fitted, levels: PerColumn, given: PerColumn) -> Answer:
    """The probability that a row exceeds ``levels``, when it is known to exceed ``given``.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    levels, given
        Each as in `joint_exceedance`. A column may be in both.

    Returns
    -------
    Answer
        After a threshold it is conditional on that too, unless ``given`` already implies it.
    """
    asked, known = _levels(fitted, "levels", levels), _levels(fitted, "given", given)
    both = known | {j: max(level, known.get(j, level)) for j, level in asked.items()}
    log_known = _log_beyond(fitted, known)
    if not np.isfinite(log_known).all():
        raise OptionError(f"{event(fitted, known)} is too unlikely to condition on. Lower the given levels.")
    draws = np.exp(np.minimum(_log_beyond(fitted, both) - log_known, 0.0))
    name = f"P({event(fitted, asked)} | {event(fitted, known)})"
    if _implies_threshold(fitted, known):
        return answer(fitted, name, draws, levels=known, given=known)
    return of_kept_rows(fitted, name, draws, levels=known, given=known)


@settable
def quantile(fitted: Fitted, column: Column, q: float) -> Answer:
    """The level of one column (or group) that has probability ``q`` below it."""
    q = probability("q", q)
    margin = fitted.index(column)
    draws = at_every_draw(lambda law: law.marginal(margin).ppf(q), fitted.law)
    name, (draws, notes) = f"The {q:.10g} quantile of {fitted.names[margin]}", open_below(fitted, draws, q)
    return of_kept_rows(fitted, name, draws, *notes, levels={margin: np.median(draws)})


@settable
def return_level(fitted: Fitted, column: Column, period: float, *, rate: float = 1.0) -> Answer:
    """The level of one column that is exceeded once in ``period``, on average.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    column
        A column or group, by name or position.
    period
        In rows; or in years, say, if ``rate`` is given.
    rate
        The number of fitted rows in one unit of ``period``. If a threshold dropped rows, count only the rest.
    """
    margin = fitted.index(column)
    rows = float(per_margin("period", period, 1, positive=True)[0] * per_margin("rate", rate, 1, positive=True)[0])
    if not 1 < rows < np.inf:
        raise OptionError(f"period times rate must be more than one row, and finite, not {rows:g}. Change the period.")
    name = f"The level of {fitted.names[margin]} exceeded once in {rows:,.10g} rows"
    name += " above the threshold" * bool(condition_of(fitted))
    name += f" ({float(period):,.10g} periods of {float(rate):,.10g})" if rate != 1 else ""
    draws = at_every_draw(lambda law: law.marginal(margin).isf(1 / rows), fitted.law)
    draws, notes = open_below(fitted, draws, 1 - 1 / rows)
    return of_kept_rows(fitted, name, draws, *notes, levels={margin: np.median(draws)})
