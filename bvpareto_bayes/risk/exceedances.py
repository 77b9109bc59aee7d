"""The probabilities of exceeding levels, and the levels that are exceeded with given probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, by_blocks, scattered
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.risk.answer import Answer, condition_of, event, of_kept_rows
from bvpareto_bayes.support.arguments import per_margin, probability

Levels = dict[int, float]
_UNCOUNTED = "No row of the input was below the threshold, so how often it is exceeded is unknown."


def _levels(fitted: Fitted, what: str, given: Any) -> Levels:
    given = given.to_dict() if hasattr(given, "to_dict") else given
    if not isinstance(given, Mapping):
        return dict(enumerate(per_margin(what, given, len(fitted.names)).tolist()))
    numbers = (float(per_margin(f"The level of {name}", level, 1)[0]) for name, level in given.items())
    return dict(zip(fitted.indices(list(given)), numbers, strict=True))


@np.errstate(all="ignore")
def _log_beyond(fitted: Fitted, levels: Levels) -> np.ndarray:
    if len(levels) == 1:
        ((margin, level),) = levels.items()
        return by_blocks(lambda p: fitted.marginal(margin, p).logsf(level), fitted.params, fitted.cost)
    family = fitted.joint("A joint probability").family
    x = np.array([levels.get(j, -np.inf) for j in range(len(fitted.names))])
    return np.minimum(by_blocks(lambda p: likelihood.logsf(np, family, p, x), fitted.params, fitted.cost), 0.0)


def _implies_threshold(fitted: Fitted, levels: Levels) -> bool:
    """Whether every row that exceeds the levels would have been kept."""
    model = fitted.model
    if not isinstance(model, ShockProblem) or model.sample.threshold is None:
        return False
    floor = model.sample.threshold
    if model.loc is not None:  # With rounding, the kept rows may start a little below the threshold.
        floor = np.where(model.loc >= floor - model.sample.steps, np.minimum(floor, model.loc), floor)
    return all(levels.get(j, -np.inf) >= level for j, level in enumerate(floor))


def _share(model: ShockProblem, count: int) -> np.ndarray:
    """Draws of the chance of exceeding the threshold, under a uniform prior.

    It is independent of the other parameters, so a low-discrepancy sequence serves, and needs no seed.
    """
    from scipy.special import betaincinv

    return betaincinv(model.sample.rows + 1, model.sample.below + 1, scattered(count))


def threshold_probability(idata: Any) -> Answer:
    """The probability that a row exceeds the fit's threshold in every column, from the count of those that did."""
    fitted = Fitted.of(idata)
    model, condition = fitted.joint("A threshold"), condition_of(fitted)
    if condition is None or not model.sample.below:
        raise OptionError(f"{_UNCOUNTED if condition else 'This fit has no threshold.'} Fit all rows with threshold=.")
    return Answer(f"P({condition})", _share(model, fitted.count))


def joint_exceedance(idata: Any, levels: Any) -> Answer:
    """The probability that a row exceeds all of the levels.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    levels
        ``{column: level}`` for one column or several; or one level for each column, in order.

    Returns
    -------
    Answer
        After a threshold it is conditional on exceeding it. If every column has a level at or above its threshold,
        ``unconditional`` is the probability among all rows.
    """
    fitted = Fitted.of(idata).warn_of_caveats()
    chosen = _levels(fitted, "levels", levels)
    name, draws = f"P({event(fitted, chosen)})", np.exp(_log_beyond(fitted, chosen))
    if not _implies_threshold(fitted, chosen):
        return of_kept_rows(fitted, name, draws)
    model, caveats = fitted.joint("A threshold"), tuple(fitted.caveats)
    if not model.sample.below:
        return Answer(name, draws, condition_of(fitted), (_UNCOUNTED, *caveats))
    overall = Answer(name, draws * _share(model, len(draws)), notes=caveats)
    return Answer(name, draws, condition_of(fitted), caveats, _overall=overall)


def conditional_exceedance(idata: Any, levels: Any, given: Any) -> Answer:
    """The probability that a row exceeds ``levels``, when it is known to exceed ``given``.

    Parameters
    ----------
    idata
        A result from `fit` or `load`.
    levels, given
        Each as in `joint_exceedance`. A column may be in both.

    Returns
    -------
    Answer
        After a threshold it is conditional on that too, unless ``given`` already implies it.
    """
    fitted = Fitted.of(idata).warn_of_caveats()
    asked, known = _levels(fitted, "levels", levels), _levels(fitted, "given", given)
    both = known | {j: max(level, known.get(j, level)) for j, level in asked.items()}
    log_known = _log_beyond(fitted, known)
    if not np.isfinite(log_known).all():
        raise OptionError(f"{event(fitted, known)} is too unlikely to condition on. Lower the given levels.")
    draws = np.exp(np.minimum(_log_beyond(fitted, both) - log_known, 0.0))
    name = f"P({event(fitted, asked)} | {event(fitted, known)})"
    if _implies_threshold(fitted, known):
        return Answer(name, draws, notes=tuple(fitted.caveats))
    return of_kept_rows(fitted, name, draws)


def quantile(idata: Any, column: Any, q: float) -> Answer:
    """The level of one column (or Lomax group) that has probability ``q`` below it."""
    fitted, q = Fitted.of(idata).warn_of_caveats(), probability("q", q)
    margin = fitted.index(column)
    draws = by_blocks(lambda p: fitted.marginal(margin, p).ppf(q), fitted.params, fitted.cost)
    return of_kept_rows(fitted, f"The {q:.10g} quantile of {fitted.names[margin]}", draws)


def return_level(idata: Any, column: Any, period: float, *, rate: float = 1.0) -> Answer:
    """The level of one column that is exceeded once in ``period``, on average.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    column
        A column or Lomax group, by name or position.
    period
        In rows; or in years, say, if ``rate`` is given.
    rate
        The number of fitted rows in one unit of ``period``. After a threshold, count only the rows above it.
    """
    fitted = Fitted.of(idata).warn_of_caveats()
    margin = fitted.index(column)
    rows = float(per_margin("period", period, 1, positive=True)[0] * per_margin("rate", rate, 1, positive=True)[0])
    if not 1 < rows < np.inf:
        raise OptionError(f"period times rate must be more than one row, and finite, not {rows:g}. Change the period.")
    name = f"The level of {fitted.names[margin]} exceeded once in {rows:,.10g} rows"
    draws = by_blocks(lambda p: fitted.marginal(margin, p).isf(1 / rows), fitted.params, fitted.cost)
    return of_kept_rows(fitted, name, draws)
