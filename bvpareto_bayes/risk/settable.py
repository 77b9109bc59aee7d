"""``at=``, which every risk function takes; and lists of layers, levels or periods, which give a table."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.analysis.settings import Setting, at_each, over_rows, settings_in
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.risk.answer import Answer, table
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.docstrings import documented

_PARAMETERS = {
    "levels": "``{column: level}`` for one column or several; or one level for each column, in order.",
    "column": 'A column or group, by name or position; or a function of a row, such as ``"loss + alae"``.',
    "level": "A probability, such as 0.99. A list gives a `table`.",
    "columns": "The columns to add up, or one alone; by default all.",
    "of": 'A function of a row, in place of its sum: text such as ``"min(loss, 1e6) + alae"``, or a callable that '
    "takes a data frame and gives a number for each row.",
    "given": "``{column: level}``: the answer is about the rows that exceed these.",
    "annual": "Whether the answer is about the total of a year's rows, and not about one row.",
    "rate": "The rows in a year, in place of the fit's own: a number, or the counts of some years. If a threshold "
    "dropped rows, count only the rest.",
    "kind": '``"and"`` counts the events that exceed every level, and ``"or"`` those that exceed any. ``"kendall"`` '
    'counts those that lie beyond the "or" curve through two levels.',
    "draws": "The most posterior draws to use.",
    "simulations": "Where there is no formula, the rows simulated at each draw. Raise it if a warning says so.",
    "at": 'With covariates, one setting, such as ``{"year": 2027}``; or a data frame of them, which gives a `table`. '
    "Any covariate that it leaves out is drawn from the fitted rows.",
}


_LISTED = ("q", "level", "period", "attachment", "limit", "aggregate_deductible", "aggregate_limit", "reinstatements")


def settable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Opens the result for a function of a `Fitted`, at each setting, and each value of the `_LISTED` arguments."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def asked(idata: Source, *args: Any, at: "Setting | pd.DataFrame | None" = None, **kwargs: Any) -> Any:
        fitted = Fitted.of(idata).warn_of_caveats()
        first, *_ = given = signature.bind(fitted, *args, **kwargs).arguments
        del given[first]
        if "random_seed" in signature.parameters:  # So that all the answers share their random numbers.
            given["random_seed"] = seed_of(given.get("random_seed"))
        cases = _cases({name: given[name] for name in _LISTED if np.ndim(given.get(name, 0))})
        settings = [fitted if fitted.setting else over_rows(fitted)] if at is None else at_each(fitted, settings_in(at))
        found = [[function(each, **given | case) for case in cases] for each in settings]
        if not isinstance(at, pd.DataFrame):
            return _table(found[0], cases) if cases[0] else found[0][0]
        tables = [_table(each, cases) for each in found]
        shown = at[[kind.name for kind in fitted.sample.kinds if kind.name in at]]
        shown = shown.iloc[np.repeat(np.arange(len(at)), list(map(len, tables)))]
        return pd.concat([shown, pd.concat(tables).set_axis(shown.index)], axis=1)

    outer = inspect.signature(asked, follow_wrapped=False).parameters
    parameters = [outer["idata"], *list(signature.parameters.values())[1:], outer["at"]]
    asked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return documented(**_PARAMETERS)(asked)


def _cases(lists: dict[str, Any]) -> list[dict[str, Any]]:
    if len(lengths := {np.shape(each) for each in lists.values()}) > 1 or any(len(x) > 1 or 0 in x for x in lengths):
        raise OptionError(f"{' and '.join(lists)}: give one value, or a list that is not empty; lists of one length.")
    return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)] or [{}]


def _table(results: list[Any], cases: list[dict[str, Any]]) -> pd.DataFrame:
    """Of answers, sets of answers, or frames; with the listed arguments in front."""
    parts = []
    for found, case in zip(results, cases, strict=True):
        if not isinstance(found, pd.DataFrame):
            answers = [found] if isinstance(found, Answer) else list(found.values())
            case = case if isinstance(found, Answer) else case | {"column": list(found)}
            found = table(answers).assign(notes=[" ".join(each.notes) for each in answers])
        parts.append(pd.concat([pd.DataFrame(case, found.index), found], axis=1))
    return pd.concat(parts, ignore_index=isinstance(results[0], pd.DataFrame))
