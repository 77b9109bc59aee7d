"""Run specifications in TOML: a model says what to fit or to simulate, and a sampler profile says how to fit it."""

import os
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bvpareto_bayes import datasets, priors
from bvpareto_bayes.batch.fits import NO_INTERVAL
from bvpareto_bayes.errors import DataWarning, InputError, OptionError, one_of, warn
from bvpareto_bayes.inference.confidence import interval_named
from bvpareto_bayes.inference.distribution import frozen
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.estimate import DIRECT
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.parameters import flatten, labelled_components
from bvpareto_bayes.options import FitOptions, MleOptions, ReadOptions, declared
from bvpareto_bayes.questions import TABLES, Asked, parsed
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.arguments import listed, per_margin, whole_number
from bvpareto_bayes.support.limits import MAX_ROWS
from bvpareto_bayes.support.types import FilePath, Posterior, Table

FORMAT = 1

BY_YEAR = ("exposure", "inflation")
"""The options that may name a file."""

Specification: TypeAlias = "FilePath | Mapping[str, Any]"
"""A TOML file, its name in the usual folder, or a mapping like one."""

_NUMBERS = (int, float, list)
_FORMS: dict[str, object] = {
    "names": (list, str),
    "numbers": _NUMBERS,
    "numbers or word": (*_NUMBERS, str),
    "pairs": (dict, str, *_NUMBERS),
    "integer": int,
    "number": (int, float),
    "text": str,
    "span": (int, str),
    "switch": bool,
    "table": (str, dict, int, float),
}


@dataclass(frozen=True)
class Scenario:
    """One case of a study. Where the samples are separate, ``rows`` is the size of each.

    Attributes
    ----------
    options
        The model that is fitted, as keyword arguments of `fit`.
    """

    name: str
    family: str
    truth: dict[str, Any]
    rows: int
    resolution: list[float] | None
    options: dict[str, Any]

    @property
    def case(self) -> str:
        """Names the design among its model's others."""
        return f"{self.name}-{self.rows}-{self.options.get('stop_after')}".removesuffix("-None")

    @property
    def law(self) -> Frozen:
        return frozen(self.family, self.truth)

    def simulate(self, rng: np.random.Generator) -> Table:
        """One data set."""
        data = self.law.data_set(self.rows, rng)
        return data if self.resolution is None else round_to(np.asarray(data), np.array(self.resolution))

    def true_values(self) -> dict[str, float]:
        """Every parameter, labelled as in `summary`."""
        law, truth = self.law, self.law.truth(self.options)
        labels = labelled_components({name: law.dims[name] for name in truth}, law.coords)
        return dict(zip(labels, flatten(truth).tolist(), strict=True))


def _keys(record: type, table: str) -> dict[str, object]:
    """The options that a table holds, with the types of their values."""
    return {name: _FORMS[str(option.form)] for name, option in declared(record).items() if option.table == table}


_COMMON = {"format": int, "name": str, "description": str}
_EFFECTS = [f"{name}_effect" for name in (*registry.PARAMETERS, "body_level", "body_spread")]
_PRIORS = dict.fromkeys(
    (*registry.PARAMETERS, *_EFFECTS, "body", "quiet", "xi_step", "return_level", "tail_index"), (str, list, dict)
)
_READ = dict.fromkeys(declared(ReadOptions), (str, int, bool))
_MODEL = _COMMON | {
    "data": {"source": (str, list), "where": dict, "by": str, "read": _READ} | _keys(FitOptions, "data"),
    "simulate": dict.fromkeys((*registry.PARAMETERS, "resolution"), _NUMBERS)
    | {"family": str, "rows": (int, list), "stop_after": (int, list)},
    "model": {"family": str} | _keys(FitOptions, "model"),
    "priors": _PRIORS,
    "questions": list,
    "published": {"source": str, "coverage": dict},
}
_PROFILE = _COMMON | {
    "exact": bool,
    "sampler": _keys(FitOptions, "sampler"),
    "mle": _keys(MleOptions, "mle") | {"confint": str},
    "priors": _PRIORS,
}
_KINDS = {int: "a whole number", float: "a number", str: "text", list: "a list", dict: "a table", bool: "true or false"}


class ModelFile(NamedTuple):
    """What to fit. ``options`` are keyword arguments of `fit`; there is either ``data`` or ``simulate``."""

    name: str
    options: dict[str, Any]
    simulate: Mapping[str, Any] = {}
    data: Mapping[str, Any] = {}
    published: Mapping[str, Any] = {}
    questions: Sequence[Asked] = ()

    def designs(self) -> list[Scenario]:
        """One for each of its numbers of rows."""
        truth, options = dict(self.simulate), dict(self.options)
        family, resolution = truth.pop("family", options["family"]), truth.pop("resolution", None)
        if "rows" not in truth:
            raise OptionError("The key rows is missing.")
        sizes = [whole_number("rows", rows, 2, MAX_ROWS) for rows in np.ravel(truth.pop("rows"))]
        stops = np.ravel(truth.pop("stop_after", options.pop("stop_after", None))).tolist()
        if not sizes or len(stops) not in (1, len(sizes)):
            raise OptionError("rows must hold at least one number, and stop_after one for all or one for each.")
        law = frozen(family, truth)
        options = law.study_options(options)
        if resolution is not None:
            resolution = per_column("resolution", resolution, law.columns, least=0).tolist()
            options.setdefault("resolution", resolution)
        return [
            Scenario(self.name, family, truth, rows, resolution, options | ({"stop_after": stop} if stop else {}))
            for rows, stop in zip(sizes, cycle(stops))
        ]


class SamplerProfile(NamedTuple):
    """How to fit: by `fit` or a ``function`` like it, or by `mle` where ``confint`` is set.

    Its priors take the place of a model's. An ``exact`` method knows no rounding, so sets ``resolution`` aside.
    """

    name: str
    options: Mapping[str, Any] = {}
    priors: Mapping[str, Any] = {}
    exact: bool = False
    confint: str | None = None
    function: Callable[..., Posterior] | None = None


@contextmanager
def _at(place: object) -> Iterator[None]:
    """Say in which file, or at which key, any bad input inside was."""
    try:
        yield
    except InputError as error:
        raise OptionError(f"{place}: {error}") from None


def _check(table: Mapping[str, Any], schema: Mapping[str, Any], prefix: str = "") -> None:
    for key, value in table.items():
        with _at(prefix + key):
            rule = schema[one_of("key", key, schema)]
            kinds = [dict] if isinstance(rule, dict) else listed(rule)
            if not isinstance(value, tuple(kinds)) or (isinstance(value, bool) and bool not in kinds):
                raise OptionError(f"It must be {' or '.join(map(_KINDS.__getitem__, kinds))}, not {value!r}.")
            if prefix + key == "format" and table[key] > FORMAT:
                raise OptionError(f"it is {value}, and this release reads up to {FORMAT}. Upgrade.")
            if prefix == "priors.":
                _parse_all(value)
            elif prefix in ("model.", "sampler."):
                check_options({key: value})
        if isinstance(rule, dict):
            _check(table[key], rule, f"{prefix}{key}.")


@contextmanager
def _opened(given: Specification, folder: str, schema: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Path]]:
    """A checked specification and its path, which any error inside names. A bare name is looked for in ``folder``."""
    if isinstance(given, Mapping):
        table, path = dict(given), Path(folder[:-1])
    else:
        tried = [Path(str(given)).expanduser(), Path(folder, f"{given}.toml")]
        path = next(filter(os.path.isfile, tried), tried[0])
        try:
            table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError:
            raise OptionError(f"There is no file {tried[0]}, nor {tried[1]}. Give the path of a TOML file.") from None
        except ValueError as error:
            raise OptionError(f"{path} is not valid TOML in UTF-8: {error}.") from None
    with _at(path):
        _check({"format": FORMAT} | table, schema)  # A later format may have other keys, so its number comes first.
        questions = []
        for i, asked in enumerate(table.get("questions", ()), 1):
            with _at(f"question {i}"):
                parsed(asked)
                questions.append(with_tables(asked, path.parent))
        yield table | {"questions": questions}, path


def with_tables(asked: Asked, folder: Path = Path()) -> Asked:
    """With the contents of any files that it names, so that a batch knows when they change."""
    files = {key: asked[key] for key in TABLES if isinstance(asked.get(key), str | os.PathLike)}
    return {**asked, **{key: as_table(folder / Path(x).expanduser()).to_dict("list") for key, x in files.items()}}


def _parse_all(given: Any) -> None:
    for each in given.values() if isinstance(given, dict) else listed(given):
        _parse_all(each) if isinstance(each, dict | list) else priors.parse(str(each))


def load_questions(given: Specification) -> list[Asked]:
    """Those of a model, or of a file that holds nothing else."""
    with _opened(given, "models", _MODEL) as (table, _):
        if not table["questions"]:
            raise OptionError("it lists no questions. Add a [[questions]] table for each.")
        return table["questions"]


def load_model(given: Specification) -> ModelFile:
    """A model from a path, a name in ``models/``, or a mapping. A data file's path is relative to the model's."""

    def beside(name: str) -> str:
        return name if name in datasets.NAMES else str(path.parent / Path(name).expanduser())

    with _opened(given, "models", _MODEL) as (table, path):
        if ("data" in table) == ("simulate" in table):
            raise OptionError("it needs either a [data] or a [simulate] table, and not both.")
        data, options = dict(table.get("data", {})), {"family": "auto"} | table.get("model", {})
        options |= {key: data.pop(key) for key in _keys(FitOptions, "data") if key in data}
        if "source" in data:
            data["source"] = [beside(str(each)) for each in listed(data["source"])]
        for key in BY_YEAR:
            if isinstance(options.get(key), str) and Path(options[key]).suffix[1:2].isalpha():
                options[key] = beside(options[key])
        if "read" in data:
            options["read_options"] = data.pop("read")
        if "priors" in table:
            options["priors"] = table["priors"]
        extras = {key: table[key] for key in ("simulate", "published", "questions") if key in table}
        model = ModelFile(table.get("name", path.stem), options, data=data, **extras)
        if "simulate" in table:
            with _at("simulate"):
                model.designs()
        return model


def load_profile(given: Specification) -> SamplerProfile:
    """A sampler profile from a path, a name in ``samplers/``, or a mapping. ``"default"`` needs no file."""
    if given == "default" and not Path("samplers/default.toml").is_file():
        return SamplerProfile("default")
    with _opened(given, "samplers", _PROFILE) as (table, path):
        options, confint = table.get("sampler", {}), None
        name = options.get("method", "default")
        if "mle" in table:
            if "sampler" in table or "priors" in table:
                raise OptionError("mle: it cannot stand beside [sampler] or [priors].")
            options = {"method": "auto"} | table["mle"]
            known = {"auto", DIRECT}.union(*(registry.model_class(each).estimators() for each in registry.FAMILIES))
            with _at("mle.method"):
                name = f"mle-{one_of('method', options['method'], sorted(known))}".removesuffix("-auto")
            with _at("mle.confint"):
                confint = _interval(options.pop("confint", "auto"))
        name = table.get("name", name if isinstance(given, Mapping) else path.stem)
        return SamplerProfile(name, options, table.get("priors", {}), table.get("exact", False), confint)


def _interval(name: str) -> str:
    return name if name == NO_INTERVAL else interval_named(name)


def load_profiles(given: Iterable[Any], interval: str | None) -> list[SamplerProfile]:
    """Of specifications and functions. The classical ones take ``interval``, if it is given, as their ``confint``."""
    found = [
        SamplerProfile(getattr(each, "__name__", "function"), function=each) if callable(each) else load_profile(each)
        for each in given
    ]
    if interval is None:
        return found
    if not any(each.confint for each in found):
        warn("interval (--interval) is ignored: it applies to classical profiles, not to Bayesian ones.", DataWarning)
    return [each._replace(confint=each.confint and _interval(interval)) for each in found]


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse what is wrong with arguments of `fit` whatever the data are."""
    allowed = declared(FitOptions)
    for name, value in options.items():
        if name == "family":
            registry.model_class(value)
        elif one_of("argument", name, allowed) == "covariates":
            formulas_in(value)
        elif isinstance(value, str) and allowed[name].words:
            one_of(name, value, allowed[name].words)
        elif value is not None and str(allowed[name].form).startswith("numbers"):
            numbers = value if (series := labelled(value)) is None else list(series)
            per_margin(name, numbers, np.size(numbers), positive=name == "scale")
    Settings.of(**{**options, "cores": 1, "random_seed": 0})


def fit_arguments(options: Mapping[str, Any], profile: SamplerProfile) -> dict[str, Any]:
    """A model's options under a profile, as keyword arguments of `fit` or of `mle`."""
    merged = {**options, **profile.options, "priors": {**options.get("priors", {}), **profile.priors}}
    if profile.confint or not merged["priors"]:
        del merged["priors"]
    if profile.exact and merged.get("resolution"):
        warn(
            f"{profile.name} knows no rounding, so it takes the values as exact, not as rounded to "
            f"{merged['resolution']}. A coarse step biases it; the default sampler allows for it.",
            DataWarning,
        )
        merged["resolution"] = 0
    return merged
