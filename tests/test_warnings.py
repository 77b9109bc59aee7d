"""A warning points at the user's line, whatever stands between that and the package's code."""

import functools
import inspect
from contextlib import contextmanager

import numpy as np
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import BvparetoWarning, DataWarning, warn
from bvpareto_bayes.support.threads import threaded, using
from tests.analysis import cases

INNER = """
def plain(*_):
    warn("heard", DataWarning)

quiet = np.errstate(all="ignore")(plain)

@contextmanager
def manager():
    yield plain()

def managed():
    with manager():
        pass

def generated():
    return list(plain() for _ in range(2))

class Lazy:
    value = functools.cached_property(plain)

def cached():
    return Lazy().value

def on_threads():
    with using(2):
        list(threaded(quiet, range(4), ""))

def called_back():
    np.apply_along_axis(plain, 0, np.ones(2))
"""


def places(caught):
    return {(each.filename, each.lineno) for each in caught if issubclass(each.category, BvparetoWarning)}


def line_above():
    return {(__file__, inspect.currentframe().f_back.f_lineno - 1)}


@pytest.mark.parametrize("name", ["plain", "quiet", "managed", "generated", "cached", "on_threads", "called_back"])
def test_through_any_wrapper(name):
    scope = {"np": np, "functools": functools, "contextmanager": contextmanager, "threaded": threaded, "using": using}
    scope |= {"__name__": "bvpareto_bayes.inner", "warn": warn, "DataWarning": DataWarning}
    exec(INNER, scope)
    with pytest.warns(DataWarning) as caught:
        scope[name]()
    assert places(caught) == line_above()


def test_from_a_fit_and_its_answers():
    with pytest.warns(BvparetoWarning) as caught:
        idata = bv.fit(cases.rows("block-basu"), "block-basu", loc=0, scale=1, draws=20, **cases.RUN)
    assert places(caught) == line_above()
    for function in (bv.risk.ask, bv.risk.mean, bv.posterior_predictive):
        with pytest.warns(BvparetoWarning) as caught:
            function(idata)
        assert places(caught) == line_above()


def test_from_a_users_function_that_the_package_calls():
    def own(_):
        warn("heard", DataWarning)

    with pytest.warns(DataWarning) as caught, using(2):
        list(threaded(own, range(3), ""))
    assert places(caught) == {(__file__, own.__code__.co_firstlineno + 1)}
