"""The benchmark of calls leaves none out."""

import inspect

import bvpareto_bayes as bv
from benchmarks.calls import CALLS
from bvpareto_bayes.cli.arguments import COMMANDS


def test_every_public_function_and_command_is_timed():
    timed = {name.partition("(")[0] for calls in CALLS.values() for name, _ in calls}
    public = {
        name
        for module in (bv, bv.risk, bv.plots)
        for name in module.__all__
        if inspect.isfunction(getattr(module, name))
    }
    assert len(public) > 70
    assert public | {f"bvpareto {run.__name__.lstrip('_')}" for run, *_ in COMMANDS} <= timed
