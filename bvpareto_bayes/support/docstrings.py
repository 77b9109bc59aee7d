"""The parameters that many public functions share are described once, and written into each one's help."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

SHARED = {
    "idata": "A result from `fit` or `load`; an estimate from `mle`; or a `distribution`.",
    "prob": "The probability within each interval or band.",
    "random_seed": "A whole number that makes the result repeat exactly.",
    "cores": "How many cores to use; by default all. The result does not depend on it.",
    "progressbar": "Whether a long run shows its progress.",
}

_HEADING = "Parameters\n----------\n"
_INDENTED = textwrap.TextWrapper(114, "    ", "    ")
_SECTION = re.compile(r"\n\n(?=\w+\n-{3,}\n)")


def documented(**shared: str) -> Callable[[Function], Function]:
    """Lists a function's parameters in order. Any that its docstring leaves out are described as ``shared``."""

    def describe(function: Function) -> Function:
        summary, *sections = _SECTION.split(inspect.getdoc(function) or "")
        own = sections.pop(0).removeprefix(_HEADING) if sections and sections[0].startswith(_HEADING) else ""
        entries = {name: f"{name}\n{_INDENTED.fill(text)}" for name, text in (SHARED | shared).items()}
        for text in re.split(r"\n(?=\S)", own):
            entries |= dict.fromkeys(re.findall(r"\w+", re.split(" : |\n", text)[0]), text)
        listed = dict.fromkeys(entries[name] for name in inspect.signature(function).parameters if name in entries)
        function.__doc__ = "\n\n".join([summary, _HEADING + "\n".join(listed), *sections])
        return function

    return describe
