"""Run specifications in TOML: a model says what to fit, and a sampler profile says how."""

import inspect
import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bvpareto_bayes import datasets, priors
from bvpareto_bayes.batch.designs import designs_of
from bvpareto_bayes.errors import InputError, OptionError, unknown
from bvpareto_bayes.inference.fitting import fit
from bvpareto_bayes.models.shocks.family import FAMILIES
from bvpareto_bayes.reading.files import READ_OPTIONS
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.arguments import per_margin

FORMAT = 1

_NUMBERS = (int, float, list)
_COMMON = {"format": int, "name": str, "description": str}
_PRIORS = dict.fromkeys(("alpha", "mu", "sigma", "theta", "c", "beta"), (str, list))
_MODEL = _COMMON | {
    "data": {
        "source": (str, list),
        "columns": list,
        "censored": (dict, str),
        "where": dict,
        "by": str,
        "read": dict.fromkeys(READ_OPTIONS, (str, int, bool)),
    },
    "simulate": dict.fromkeys(("alpha", "mu", "sigma", "beta", "theta", "c", "resolution"), _NUMBERS)
    | {"family": str, "rows": (int, list), "stop_after": (int, list)},
    "model": dict.fromkeys(("threshold", "threshold_quantile", "resolution"), _NUMBERS)
    | {"family": str, "loc": (*_NUMBERS, str), "scale": (*_NUMBERS, str), "stop_after": int},
    "priors": _PRIORS,
    "published": {"source": str, "coverage": dict},
}
_PROFILE = _COMMON | {
    "sampler": {"method": str, "draws": int, "tune": int, "chains": int, "empirical_bayes": bool},
    "mle": {"method": str, "confint": str},
    "priors": _PRIORS,
}
_WORDS = {
    "loc": ("estimate",),
    "scale": ("estimate", "shared"),
    "threshold": (),
    "threshold_quantile": (),
    "resolution": (),
}
_KINDS = {int: "a whole number", float: "a number", str: "text", list: "a list", dict: "a table", bool: "true or false"}


@dataclass(frozen=True)
class Model:
    """What to fit. ``options`` are keyword arguments of `fit`; there is either ``data`` or ``simulate``."""

    name: str
    options: dict[str, Any]
    data: dict[str, Any] = field(default_factory=dict)
    simulate: dict[str, Any] = field(default_factory=dict)
    published: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Profile:
    """How to fit: by `fit`, or by `mle` where ``confint`` is set. Its priors take the place of a model's."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    confint: str | None = None


@contextmanager
def at_key(source: str, key: str) -> Iterator[None]:
    """Say in which file, and at which key, any bad input inside was."""
    try:
        yield
    except InputError as error:
        raise OptionError(f"{source}: {key}: {error}") from None


def _check(table: Mapping[str, Any], schema: Mapping[str, Any], source: str, prefix: str = "") -> None:
    for key, value in table.items():
        with at_key(source, prefix + key):
            if key not in schema:
                raise unknown("key", key, schema)
            rule = schema[key]
            kinds = (dict,) if isinstance(rule, dict) else rule if isinstance(rule, tuple) else (rule,)
            if not isinstance(value, kinds) or (isinstance(value, bool) and bool not in kinds):
                raise OptionError(f"It must be {' or '.join(_KINDS[kind] for kind in kinds)}, not {value!r}.")
        if isinstance(rule, dict):
            _check(value, rule, source, f"{prefix}{key}.")


def _read(given: Any, folder: str, schema: Mapping[str, Any]) -> tuple[dict[str, Any], str, Path]:
    """A checked specification, its name for messages, and its path. A bare name is looked for in ``folder``."""
    if isinstance(given, Mapping):
        table, source, path = dict(given), f"The {folder[:-1]}", Path(folder[:-1])
    elif isinstance(given, str | os.PathLike):
        tried = [Path(given).expanduser(), Path(folder) / f"{given}.toml"]
        path = next((each for each in tried if each.is_file()), tried[0])
        source = str(path)
        try:
            table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError:
            raise OptionError(f"There is no file {tried[0]}, nor {tried[1]}. Give the path of a TOML file.") from None
        except ValueError as error:
            raise OptionError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    else:
        raise OptionError(f"A {folder[:-1]} must be the path of a TOML file, or a mapping like one, not {given!r}.")
    if isinstance(table.get("format"), int) and table["format"] > FORMAT:
        raise OptionError(f"{source}: format: it is {table['format']}, and this release reads up to {FORMAT}. Upgrade.")
    _check(table, schema, source)
    for name, value in table.get("priors", {}).items():
        with at_key(source, f"priors.{name}"):
            for text in value if isinstance(value, list) else [value]:
                priors.parse(str(text))
    return table, source, path


def load_model(given: Any) -> Model:
    """A model from a path, a name in ``models/``, or a mapping. A data file's path is relative to the model's."""
    table, source, path = _read(given, "models", _MODEL)
    if ("data" in table) == ("simulate" in table):
        raise OptionError(f"{source}: it needs either a [data] or a [simulate] table, and not both.")
    data, options = dict(table.get("data", {})), {"family": "auto"} | table.get("model", {})
    for key, value in options.items():
        with at_key(source, f"model.{key}"):
            check_options({key: value})
    if "source" in data:
        sources = [str(each) for each in (data["source"] if isinstance(data["source"], list) else [data["source"]])]
        data["source"] = [
            each if each in datasets.NAMES else str(path.parent / Path(each).expanduser()) for each in sources
        ]
    renamed = {"columns": "columns", "censored": "censored", "read": "read_options"}
    options |= {argument: data.pop(key) for key, argument in renamed.items() if key in data}
    options |= {"priors": table["priors"]} if "priors" in table else {}
    model = Model(table.get("name", path.stem), options, data, table.get("simulate", {}), table.get("published", {}))
    if "simulate" in table:
        with at_key(source, "simulate"):
            designs_of(model)
    return model


def load_profile(given: Any) -> Profile:
    """A sampler profile from a path, a name in ``samplers/``, or a mapping. ``"default"`` needs no file."""
    if given == "default" and not Path("samplers/default.toml").is_file():
        return Profile("default")
    table, source, path = _read(given, "samplers", _PROFILE)
    name = table.get("name", None if isinstance(given, Mapping) else path.stem)
    if "mle" not in table:
        options = table.get("sampler", {})
        for key, value in options.items():
            with at_key(source, f"sampler.{key}"):
                check_options({key: value})
        return Profile(name or options.get("method", "default"), options, table.get("priors", {}))
    if "sampler" in table or "priors" in table:
        raise OptionError(f"{source}: mle: it cannot stand beside [sampler] or [priors].")
    from bvpareto_bayes.models.shocks.estimators.methods import FOR_LOMAX, PUBLISHED

    method = table["mle"].get("method", "auto")
    with at_key(source, "mle.method"):
        if method not in (known := {"auto": None} | FOR_LOMAX | PUBLISHED):
            raise unknown("method", method, known)
    return Profile(
        name or f"mle-{method}".removesuffix("-auto"), {"method": method}, confint=table["mle"].get("confint", "auto")
    )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what is wrong with arguments of `fit` whatever the data are."""
    allowed = [*list(inspect.signature(fit).parameters)[1:], "stop_after"]
    for name, value in options.items():
        if name not in allowed:
            raise unknown("argument", name, allowed)
        if name == "family" and value not in ("auto", *FAMILIES, "lomax"):
            raise unknown("family", value, ("auto", *FAMILIES, "lomax"))
        if name in _WORDS and isinstance(value, str) and value not in _WORDS[name] and _WORDS[name]:
            raise unknown(name, value, _WORDS[name])
        if name in _WORDS and value is not None and not (isinstance(value, str) and _WORDS[name]):
            per_margin(name, value, np.size(value), positive=name == "scale")
    Settings.of(
        options.get("method", "auto"), options.get("draws", 1), options.get("tune"), options.get("chains"), 1, 0, False
    )


def fit_arguments(options: Mapping[str, Any], profile: Profile) -> dict[str, Any]:
    """A model's options under a profile, as keyword arguments of `fit` or of `mle`."""
    merged = {**options, **profile.options, "priors": {**options.get("priors", {}), **profile.priors}}
    if profile.confint or not merged["priors"]:
        del merged["priors"]
    return merged
