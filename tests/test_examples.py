"""The examples in the docstrings give what they show."""

import doctest

import pytest

import bvpareto_bayes as bv

PUBLIC = {name: getattr(module, name) for module in (bv, bv.risk, bv.plots) for name in module.__all__}
SHOWN = [name for name, value in PUBLIC.items() if callable(value) and ">>>" in (value.__doc__ or "")]


@pytest.mark.slow
@pytest.mark.parametrize("name", SHOWN)
def test_an_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"bv": bv, name: PUBLIC[name]}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert (failed, tried > 0) == (0, True)
