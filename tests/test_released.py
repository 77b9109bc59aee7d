"""Programs written against a release keep working. ``stored/released-*.json`` is `surface` at that release."""

import inspect
import json
from pathlib import Path

import pytest

import bvpareto_bayes as bv
from bvpareto_bayes import options
from bvpareto_bayes.batch.specifications import load_model, load_profile
from tests.surface import surface

BETTER = {("rate", "1.0"), ("simulations", "4000")}
"""Released defaults that now follow the fit: its own yearly rate if it has one, and its number of columns."""


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "stored").glob("released-*.json")), ids=lambda path: path.stem
)
def test_every_released_name_argument_and_flag_is_as_it_was(path):
    released, now = json.loads(path.read_text()), surface()
    assert released.keys() <= now.keys()
    for name, arguments in released.items():
        for argument, (place, default) in arguments.items():
            assert argument in now[name], (name, argument)
            assert place in (None, now[name][argument][0]), (name, argument)
            assert default in (None, now[name][argument][1]) or (argument, default) in BETTER, (name, argument)
        assert not [new for new, (_, default) in now[name].items() if new not in arguments and default is None], name


def test_an_option_declared_once_is_an_argument_a_flag_and_a_key():
    samples = {"names": ["a"], "numbers": [1.0], "numbers or word": [1.0], "pairs": {"a": "b"}, "integer": 1}
    flags = surface()["bvpareto fit"]
    for name, option in options.declared(options.FitOptions).items():
        assert inspect.signature(bv.fit).parameters[name].default == option.default
        assert f"\n{name}\n" in bv.fit.__doc__
        assert (f"--{name.replace('_', '-')}" in flags) == (option.form is not None)
        value = samples.get(option.form, option.default)
        if option.table == "sampler":
            assert load_profile({"sampler": {name: value}}).options == {name: value}
        elif option.table and value is not None:
            assert load_model({"data": {"source": "abalone"}} | {option.table: {name: value}}).options[name] == value
    with pytest.raises(TypeError, match="treshold"):
        bv.fit("abalone", treshold=1)
