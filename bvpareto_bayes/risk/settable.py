"""``at=``, which every risk function takes."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Protocol, cast, overload

import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.analysis.settings import Setting, at_each, over_rows, settings_in
from bvpareto_bayes.risk.answer import Answer, table

_HELP = """
With covariates, ``at`` is one setting, such as ``{"year": 2027}``; or a data frame of them, which gives a `table`.
Any that it leaves out are drawn from the fitted rows.
"""


class Question(Protocol):
    """A function of `bvpareto_bayes.risk`."""

    @overload
    def __call__(self, idata: Source, *args: Any, at: pd.DataFrame, **kwargs: Any) -> pd.DataFrame: ...

    @overload
    def __call__(self, idata: Source, *args: Any, at: "Setting | None" = None, **kwargs: Any) -> Answer: ...


def settable(function: Callable[..., Answer]) -> Question:
    """Opens the result for a function of a `Fitted`, at each setting that is asked for."""

    @functools.wraps(function)
    def asked(idata: Source, *args: Any, at: "Setting | pd.DataFrame | None" = None, **kwargs: Any) -> Any:
        fitted = Fitted.of(idata).warn_of_caveats()
        if at is None:
            return function(fitted if fitted.setting else over_rows(fitted), *args, **kwargs)
        answers = [function(each, *args, **kwargs) for each in at_each(fitted, settings_in(at))]
        if not isinstance(at, pd.DataFrame):
            return answers[0]
        found = table(answers).assign(notes=[" ".join(each.notes) for each in answers]).set_axis(at.index)
        return pd.concat([at[[kind.name for kind in fitted.sample.kinds if kind.name in at]], found], axis=1)

    signature, outer = inspect.signature(function), inspect.signature(asked, follow_wrapped=False).parameters
    parameters = [outer["idata"], *list(signature.parameters.values())[1:], outer["at"]]
    asked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    summary, heading, rest = (inspect.getdoc(function) or "").partition("\n\nParameters\n")
    asked.__doc__ = f"{summary}\n{_HELP.rstrip()}{heading}{rest}"
    return cast(Question, asked)
