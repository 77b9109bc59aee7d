"""The parameters that many public functions share are described once, and written into each one's help."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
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
_SECTION = re.compile(r"\n\n(?=\w+\n-{3,}\n)")


def entry(name: str, text: str) -> str:
    return f"{name}\n{textwrap.indent(textwrap.fill(text, 110), '    ')}"


def documented(**shared: str) -> Callable[[Function], Function]:
    """Lists a function's parameters in order. Any that its docstring leaves out are described as ``shared``."""

    def describe(function: Function) -> Function:
        summary, *sections = _SECTION.split(inspect.getdoc(function) or "")
        own = sections.pop(0).removeprefix(_HEADING) if sections and sections[0].startswith(_HEADING) else ""
        entries = _entries(own, list(inspect.signature(function).parameters), SHARED | shared)
        function.__doc__ = "\n\n".join([summary, _HEADING + "\n".join(entries), *sections])
        return function

    return describe


def _entries(own: str, names: list[str], shared: Mapping[str, str]) -> list[str]:
    written = {
        name.strip(" *"): text
        for text in re.split(r"\n(?=\S)", own)
        for name in text.partition("\n")[0].partition(" : ")[0].split(",")
    }
    described = (name for name in names if name in written or name in shared)
    return list(dict.fromkeys(written.get(name) or entry(name, shared[name]) for name in described))
