"""Answers to questions that are written as data: in a flag, a TOML file or a mapping."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.analysis.settings import every_group
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.pool import EFFECT
from bvpareto_bayes.questions import Asked, Noted, checked, parsed
from bvpareto_bayes.risk import association, curves, exceedances, lifetimes, quotes, totals, treaties
from bvpareto_bayes.risk.answer import QUOTE, Answer
from bvpareto_bayes.risk.rates import rate_of
from bvpareto_bayes.risk.settable import at_each_setting
from bvpareto_bayes.support.arguments import listed, seed_of
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import Seed

_FIGURES = ("median", "lower", "upper")
RECORD = (
    "question",
    *_FIGURES,
    "conditional",
    "condition",
    *(f"overall_{name}" for name in _FIGURES),
    "probability_infinite",
    "notes",
    "predictive",
    "observed",
    "reinstatement_premium",
    *QUOTE,
)
"""The figures ``overall`` are of all rows, where the model determines them."""

_FUNCTIONS = vars(association) | vars(exceedances) | vars(curves) | vars(totals) | vars(treaties) | vars(lifetimes)
_FUNCTIONS |= {"price": quotes.quotes}
_FEW = 3
_ROWS, _YEARS = ((100, 1000), (20, 100)), ((10, 100), (10,))
"""The usual periods: of one column, and of each of several."""


@np.errstate(all="ignore")
def usual_questions(fitted: Fitted) -> list[Asked]:
    """Each column's return levels, and how often all columns exceed round figures near two of theirs.

    In years, those are the 10- and 100-year levels; and two columns get their design events. Of many columns only the
    first have their levels, and a vine also says how often most of them exceed, and any. Pooled sites each
    get their 100-year level.
    """
    rate = float(np.median((own := rate_of(fitted, None)).mean))
    dated, names = own.unit == "years", fitted.names[:MANY]
    periods, joint = ([x for x in each if x * rate > 1.5] for each in (_YEARS if dated else _ROWS))
    if EFFECT in fitted.values and fitted.model.is_of_maxima:
        group = fitted.sample.kinds[fitted.model.terms.pooled.group].name
        return [{"return_level": [name, 100], "each": group} for name in names]
    named = names[:_FEW] if fitted.is_joint and len(fitted.names) > MANY else names
    questions: list[Asked] = [{"return_level": [name, period]} for name in named for period in periods]
    questions += [{"return_curve": period} for period in periods if dated and fitted.is_joint and len(names) == 2]
    for period in joint if fitted.is_joint else ():
        levels = {}
        for j, name in enumerate(fitted.names):
            low, level = (np.median(fitted.thinned(100).marginal(j).isf(q)) for q in (0.5, 1 / period / rate))
            digits = 1 - int(np.floor(np.log10(level - low))) if 0 < level - low < np.inf else 8
            levels[name] = round(float(level), digits)
        if np.isfinite(list(levels.values())).all():
            questions.append({"return_period" if dated else "joint": levels})
            counts = (len(levels) // 2 + 1, 1) if fitted.law.is_simulated and period == joint[-1] else ()
            questions += [{"return_period" if dated else "any": levels, "at_least": count} for count in counts]
    return questions


@np.errstate(all="ignore")
def ask(
    idata: Source, questions: "Sequence[Asked] | Asked | None" = None, *, prob: float = 0.95, random_seed: Seed = None
) -> list[Answer]:
    """The answers to several questions. `table` sets them side by side.

    ``return_curve`` and ``contributions`` give an answer for each column, and ``price`` for each row of its table.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    questions
        Mappings like ``{"joint": {"loss": 500_000, "alae": 100_000}}`` or ``{"return_level": ["loss", 50], "rate":
        12}``, whose keys are the flags of ``bvpareto risk``. By default, some return levels and joint exceedances.
    prob
        The probability within the band of a return curve.
    random_seed
        For the answers that are simulated, which share their random numbers.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> answers = bv.risk.ask(law, [{"joint": {"x1": 5, "x2": 8}}, {"layer": [10, 20]}])
    >>> [round(answer, 4) for answer in answers]
    [0.0052, 0.1071]
    """
    fitted, seed, found = Fitted.of(idata), seed_of(random_seed), []
    for asked in usual_questions(fitted) if questions is None else checked(questions):
        (question, arguments), notes = parsed(asked), Noted(asked).notes
        name, at, each = (arguments.pop(key, None) for key in ("name", "at", "each"))
        arguments |= {"random_seed": seed} if question.takes_seed else {}
        arguments |= {"prob": prob} if "return_curve" in asked else {}
        names = [name]
        if any(map(np.ndim, dict(at or {}).values())):
            raise OptionError(f"A question takes one value for each term, not lists: {at!r}. Ask it again.")
        if each is not None:  # It stands for a question at each level of that category.
            at = (
                every_group(fitted, each)[[each]]
                .assign(**{str(key): x for key, x in (at or {}).items()})
                .drop_duplicates()
            )
            names = [name and f"{name} {level}" for level in at[each]]
        function = inspect.unwrap(_FUNCTIONS[question.function])
        for call, name in zip(at_each_setting(function, fitted, at, arguments), names, strict=True):
            answers = call()
            for column, answer in answers.items() if isinstance(answers, dict) else zip(repeat(""), listed(answers)):
                label = answer.name if name is None else f"{name} {answer.name if answer.quote else column}".strip()
                found.append(replace(answer, name=label, notes=(*answer.notes, *notes)))
    return found


def as_record(answer: Answer, prob: float) -> dict[str, Any]:
    """An answer as plain values, under the keys of `RECORD`; and any ``curve``."""
    own, overall = (
        (np.nan,) * 3 if of is None else (of.median, *of.interval(prob)) for of in (answer, answer.unconditional)
    )
    values = (
        answer.name,
        *own,
        answer.conditional,
        answer.condition,
        *overall,
        answer.probability_infinite,
        answer.notes,
        answer.predictive,
        answer.observed,
        None if (premium := answer.reinstatement_premium) is None else premium.median,
        *map(answer.quote.get, QUOTE),
    )
    curve = {} if answer.curve is None else {"curve": answer.curve.to_dict("list")}
    return dict(zip(RECORD, values, strict=True)) | curve


def curves_among(answers: Sequence[Answer]) -> list[pd.DataFrame]:
    """Each return curve once, with its period and its kind in front."""
    found = {id(each.curve): each.curve for each in answers if each.curve is not None}.values()
    if not found:
        raise OptionError("No question asks for a return curve. Add one, as with --return-curve 100.")
    return [pd.concat(pd.DataFrame({"period": x.attrs["period"], "kind": x.attrs["kind"], **x}) for x in found)]
