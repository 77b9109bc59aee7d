"""Every public function describes each of its parameters, and has an example that gives what it shows."""

import doctest
import inspect
import re

import pytest
from matplotlib import pyplot

import bvpareto_bayes as bv
from bvpareto_bayes.models import registry

MODULES = {"": bv, "risk.": bv.risk, "plots.": bv.plots, "datasets.": bv.datasets, "samplers.": bv.samplers}
PUBLIC = {
    prefix + name: function
    for prefix, module in MODULES.items()
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_parameter_is_described_once(name):
    section = re.split(r"\n\n\w+\n---", inspect.getdoc(PUBLIC[name]).partition("Parameters\n----------\n")[2])[0]
    heads = (line.partition(" : ")[0] for line in section.splitlines() if line[:1].strip())
    described = [each.strip(" *") for head in heads for each in head.split(",")]
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)


def test_the_help_of_fit_starts_with_what_most_need_and_speaks_python():
    assert list(inspect.signature(bv.fit).parameters)[:4] == ["data", "family", "columns", "time"]
    assert all(f'"{family}"' in bv.fit.__doc__ for family in registry.FAMILIES)
    assert '{"loss": "capped"}' in bv.fit.__doc__
    assert "alpha=Gamma" not in bv.fit.__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"bv": bv}, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert (failed, tried > 0) == (0, True)
