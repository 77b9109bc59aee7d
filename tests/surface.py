"""What a program can depend on: the public names with their arguments, and the command's flags."""

import argparse
import inspect
from importlib import import_module

import bvpareto_bayes as bv
from bvpareto_bayes.cli import _parser

MODULES = ("datasets", "errors", "plots", "priors", "risk", "samplers")


def _arguments(function):
    """Each argument's position (None for a keyword) and default."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            default = None if each.default is each.empty else repr(each.default)
            found[each.name] = [None if each.kind is each.KEYWORD_ONLY else place, default]
    return found


def _entries(name, value):
    if inspect.isroutine(value):
        yield name, _arguments(value)
    elif inspect.isclass(value) and hasattr(value, "dist") and hasattr(value, "rv_op"):
        yield name, _arguments(value.dist)
    elif inspect.isclass(value) and not issubclass(value, Exception) and name != "risk.Answer":
        yield name, _arguments(value.__init__) if value.__init__ is not object.__init__ else {}
    else:
        yield name, {}


def _objects():
    law = bv.distribution("marshall-olkin", [2, 1, 1])
    idata = bv.fit(law.rvs(60, 0), "marshall-olkin", loc=0, scale=1, random_seed=1)
    return {
        "distribution()": law,
        "marginal()": law.marginal(0),
        "conditional()": law.conditional(0, at=1.0),
        "mle()": bv.mle(law.rvs(60, 0), "marshall-olkin", loc=0, scale=1),
        "answer": bv.risk.quantile(idata, 0, 0.5),
        "check()": bv.check(idata, replicates=120),
    }


def surface():
    found = {}
    for name in bv.__all__:
        found.update(_entries(name, getattr(bv, name)))
    for short in MODULES:
        module = import_module(f"bvpareto_bayes.{short}")
        own = [name for name, value in vars(module).items() if inspect.isclass(value) and issubclass(value, Exception)]
        for name in getattr(module, "__all__", own):
            found.update(_entries(f"{short}.{name}", getattr(module, name)))
    for owner, value in _objects().items():
        for name in (name for name in dir(value) if not name.startswith("_")):
            member = getattr(value, name)
            found[f"{owner}.{name}"] = _arguments(member) if inspect.ismethod(member) else {}
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        found[f"bvpareto {command}"] = {
            flag: [None, repr(action.nargs)] for action in parser._actions for flag in action.option_strings
        }
    return found
