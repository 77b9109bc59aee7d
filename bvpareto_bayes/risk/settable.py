"""``at=``, which every risk function takes; and lists of layers, levels or periods, which give a table."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.analysis.settings import Setting, as_asked, every_group
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.questions import QUESTIONS
from bvpareto_bayes.risk.answer import table
from bvpareto_bayes.risk.book import with_policies
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import Progress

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
    "net_of": "Layers, as `price` takes them. The answer is about what is kept of a year's total after them.",
    "policies": "A frame or a file with a row for each policy: its covariates, ``exposure``, ``deductible`` and "
    "``limit``. The answer is about what they pay in a year.",
    "kind": '``"and"`` counts the events that exceed every level, and ``"or"`` those that exceed any. ``"kendall"`` '
    'counts those that lie beyond the "or" curve through two levels.',
    "draws": "The most posterior draws to use.",
    "simulations": "Where there is no formula, the rows simulated at each draw. Raise it if a warning says so.",
    "at": 'With covariates, exposure or inflation, one setting, such as ``{"year": 2027, "exposure": 450}``; or a '
    "data frame of them, or the name of a category for each of its levels, which gives a `table`. "
    "Any covariate that it leaves out is drawn from the fitted rows.",
}


_TAKES = {question.function: question.takes for question in QUESTIONS.values()}
_LISTED = ("q", "level", "period", "attachment", "limit", "aggregate_deductible", "aggregate_limit", "reinstatements")


def at_each_setting(
    function: Callable[..., Any], fitted: Fitted, at: "Setting | pd.DataFrame | None", given: dict[str, Any]
) -> Iterator[Callable[..., Any]]:
    """A function of a `Fitted`, ready to be called at each setting."""
    if given.get("policies") is not None:
        fitted, given["policies"] = with_policies(fitted, given["policies"])
    with Progress("Answering", len(at) if isinstance(at, pd.DataFrame) else 0) as progress:
        for each in as_asked(fitted.warn_of_caveats(), at):
            yield functools.partial(function, each, **given)
            progress.advance()


def settable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Opens the result for a function of a `Fitted`, at each setting, and each value of the `_LISTED` arguments.

    A function's ``**terms`` stand for the keywords of `Quantity.asked` that its entry in `QUESTIONS` takes.
    """

    @functools.wraps(function)
    def asked(idata: Source, *args: Any, at: "Setting | pd.DataFrame | str | None" = None, **kwargs: Any) -> Any:
        fitted, given = Fitted.of(idata), signature.bind(idata, *args, **kwargs).arguments
        del given["idata"]
        at = every_group(fitted, at) if isinstance(at, str) else at
        if "random_seed" in signature.parameters:  # So that all the answers share their random numbers.
            given["random_seed"] = seed_of(given.get("random_seed"))
        cases = _cases({name: given[name] for name in _LISTED if np.ndim(given.get(name, 0))})
        found = [[call(**case) for case in cases] for call in at_each_setting(function, fitted, at, given)]
        if not isinstance(at, pd.DataFrame):
            return _table(found[0], cases) if cases[0] else found[0][0]
        rows = pd.concat({k: _table(each, cases) for k, each in enumerate(found)})
        shown = at.filter([*{kind.name: 0 for kind in fitted.sample.kinds} | {"year": 0, "exposure": 0}]).iloc[
            rows.index.get_level_values(0)
        ]
        rows = pd.concat([shown, rows.set_axis(shown.index)], axis=1)
        if notes := [note for each in found for note in getattr(each[0], "attrs", {}).get("notes", ())]:
            rows.attrs["notes"] = list(dict.fromkeys(notes))
        return rows

    own, outer = inspect.signature(function), inspect.signature(asked, follow_wrapped=False).parameters
    _, *parameters = own.parameters.values()
    if "terms" in own.parameters:
        takes = {"random_seed", *_TAKES[function.__name__]}.difference(own.parameters)
        parameters[-1:] = (x for x in inspect.signature(Quantity.asked).parameters.values() if x.name in takes)
    signature = own.replace(parameters=[outer["idata"], *parameters, outer["at"]])
    asked.__signature__ = signature  # type: ignore[attr-defined]
    return documented(**_PARAMETERS)(asked)


def _cases(lists: dict[str, Any]) -> list[dict[str, Any]]:
    shapes = set(map(np.shape, lists.values()))
    if len(shapes) > 1 or any(len(shape) > 1 or 0 in shape for shape in shapes):
        raise OptionError(f"{' and '.join(lists)}: give one value, or a list that is not empty; lists of one length.")
    return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)] or [{}]


def _table(results: list[Any], cases: list[dict[str, Any]]) -> pd.DataFrame:
    """Of answers, sets of answers, or frames; with the listed arguments in front."""
    parts = []
    for found, case in zip(results, cases, strict=True):
        if isinstance(found, dict):
            case = case | {"column": list(found)}
        if not isinstance(found, pd.DataFrame):
            answers = list(found.values()) if isinstance(found, dict) else [found]
            found = table(answers).assign(notes=[" ".join(each.notes) for each in answers])
        elif any(found.index.names):
            found = found.reset_index()
        parts.append(pd.concat([pd.DataFrame(case, found.index), found], axis=1))
    return pd.concat(parts, ignore_index=isinstance(results[0], pd.DataFrame))
