"""Answers to questions that are written as data: in a flag, a TOML file or a mapping."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source, generator
from bvpareto_bayes.questions import Asked, Noted, checked, parsed
from bvpareto_bayes.risk import association, exceedances, totals
from bvpareto_bayes.risk.answer import Answer
from bvpareto_bayes.support.limits import MAX_MARGINS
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
)
"""The figures ``overall`` are of all rows, where the model determines them."""

_FUNCTIONS = vars(association) | vars(exceedances) | vars(totals)
_PERIODS, _JOINT_PERIODS = (100, 1000), (20, 100)


@np.errstate(all="ignore")
def usual_questions(fitted: Fitted) -> list[Asked]:
    """Each column's return levels, and the chance that all columns exceed round figures near two of theirs."""
    questions: list[Asked] = [
        {"return_level": [name, period]} for name in fitted.names[:MAX_MARGINS] for period in _PERIODS
    ]
    for period in _JOINT_PERIODS if fitted.is_joint else ():
        levels = {}
        for j, name in enumerate(fitted.names):
            low, level = (np.median(fitted.thinned(100).marginal(j).isf(chance)) for chance in (0.5, 1 / period))
            digits = 1 - int(np.floor(np.log10(level - low))) if 0 < level - low < np.inf else 8
            levels[name] = round(float(level), digits)
        questions += [{"joint": levels}] * bool(np.isfinite(list(levels.values())).all())
    return questions


def ask(idata: Source, questions: "Sequence[Asked] | Asked | None" = None, *, random_seed: Seed = None) -> list[Answer]:
    """The answers to several questions. `table` sets them side by side.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    questions
        Mappings like ``{"joint": {"loss": 500_000, "alae": 100_000}}`` or ``{"return_level": ["loss", 50], "rate":
        12}``, whose keys are the flags of ``bvpareto risk``. By default, some return levels and joint exceedances.
    random_seed
        For the sums that are simulated.
    """
    fitted, rng, found = Fitted.of(idata), generator(random_seed), []
    for asked in usual_questions(fitted) if questions is None else checked(questions):
        (question, arguments), notes = parsed(asked), Noted(asked).notes
        name = arguments.pop("name", None)
        arguments |= {"random_seed": rng} if "simulations" in question.takes else {}
        answer = _FUNCTIONS[question.function](fitted, **arguments)
        if "simulations" in asked and not answer.simulation_error and np.isfinite(answer.draws).any():
            notes += ("It ignores simulations, since it is computed by quadrature.",)
        found.append(replace(answer, name=answer.name if name is None else str(name), notes=(*answer.notes, *notes)))
    return found


def as_record(answer: Answer, prob: float) -> dict[str, Any]:
    """An answer as plain values, under the keys of `RECORD`."""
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
    )
    return dict(zip(RECORD, values, strict=True))
