"""A function's ``**options``, spelt out from their declarations."""

import functools
import inspect
from collections.abc import Callable
from inspect import Parameter
from typing import ParamSpec, TypeVar

from bvpareto_bayes.options import declared
from bvpareto_bayes.support.docstrings import documented

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def takes(record: type) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Spells out a function's ``**options``: in its signature, and in its docstring."""

    def spell_out(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature, options = inspect.signature(function), declared(record)
        *parameters, _ = signature.parameters.values()
        for name, option in options.items():
            hint = record.__annotations__[name].__origin__
            hint = getattr(hint, "__forward_arg__", hint)
            parameters.append(Parameter(name, Parameter.KEYWORD_ONLY, default=option.default, annotation=hint))
        signature = signature.replace(parameters=parameters)

        @functools.wraps(function)
        def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            signature.bind(*args, **kwargs)
            return function(*args, **kwargs)

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return documented(**{name: f"{x.help} {x.python}" for name, x in options.items()})(checked)

    return spell_out
