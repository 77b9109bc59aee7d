"""The layout of a result, which holds its draws together with all that is needed to rebuild its model."""

import json
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes import __version__
from bvpareto_bayes.errors import ConvergenceWarning, DataError, warn
from bvpareto_bayes.inference.storage import FORMAT, checked_groups, upgrade
from bvpareto_bayes.models import occurrence, prior_sets, registry
from bvpareto_bayes.models.covariates.evaluated import Evaluated
from bvpareto_bayes.models.covariates.pool import Pool
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.model import ADDED, CHOICE, Model
from bvpareto_bayes.models.parameters import Values, pooled_chains
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.sample import BLANKS, Sample
from bvpareto_bayes.records.time.calendar import Calendar
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior

if TYPE_CHECKING:
    pass

PRIOR = "prior"
"""The method of a result whose draws are the prior's."""

FAMILY, MODEL = "family_parameters", "pymc_model"
"""Of a user's own model: the group that has its family's parameters; and where the posterior's ``encoding``, which is
never stored, has its `Evaluator`."""

_RECORDING = ("columns", "resolution", "threshold", "floor", "missing", "below", "rows")
"""The fields of a `Sample` that the specification holds."""


@cache
def _versions() -> str:
    libraries = ("numpy", "scipy", "numba", "pymc", "pytensor", "arviz", "xarray")
    return json.dumps({"bvpareto_bayes": __version__} | {name: version(name) for name in libraries})


def assemble(model: Model, draws: Draws, settings: Mapping[str, Any]) -> compat.Groups:
    """The groups of a result. Warns if the chains have not mixed."""
    import xarray as xr

    specification, sample = {"family": model.name} | model.stored(), model.sample
    if sample.selected is not None:
        specification |= {"selected": sample.selected, "series_length": sample.series_length}
    every, labels = model.dims, model.coords
    if sample.calendar is not None:
        specification["calendar"] = sample.calendar._asdict()
        every = every | {name: dims for name, dims in occurrence.DIMS.items() if name in draws.posterior}
        labels = labels | {occurrence.TERM: draws.meanings.pop(occurrence.EFFECT, [])}
    specification["families"] = names = [each.name for each in model.alternatives()]
    if model.terms:
        designs = {name: design.stored() for name, design in model.terms.every.items()}
        specification |= {"covariates": sample.kinds, "designs": designs}
    if model.terms.pool:
        specification["pool"] = model.terms.pool.stored()
    specification |= {name: getattr(sample, name) for name in _RECORDING}
    specification |= {"records": list(sample.marks), "priors": prior_sets.describe(model.priors)}
    specification |= {"notes": model.notes, "sampler": settings}
    variables = {name: (("chain", "draw", *dims), draws.posterior[name]) for name, dims in every.items()}
    coords = {dim: np.array(labels[dim]) for dims in every.values() for dim in dims}
    steps = {"chain": np.arange(settings["chains"]), "draw": np.arange(settings["draws"])}
    posterior = xr.Dataset(variables, steps | coords)
    statistics = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.statistics.items()}, steps)
    for name, meanings in (draws.meanings | ({CHOICE: names} if CHOICE in posterior else {})).items():
        statistics[name] = posterior[name].assign_attrs(flag_meanings=" ".join(meanings))  # A label is no parameter.
        del posterior[name]
    if draws.trouble:
        warn(draws.trouble, ConvergenceWarning)
    posterior.attrs = {
        "inference_library": "bvpareto_bayes",
        "inference_library_version": __version__,
        "format_version": FORMAT,
        "family": specification["family"],
        "method": settings["method"],
        "random_seed": str(settings["random_seed"]),
        "approximate": int(bool(draws.approximation)),
        "approximation": draws.approximation,
        "converged": int(not draws.trouble),
        "notes": "\n".join(model.notes),
        "specification": json.dumps(specification, default=lambda array: array.tolist()),
        "versions": _versions(),
        **({"thresholds": "\n".join(lines)} if (lines := model.threshold_lines()) else {}),
        **draws.attrs,
    }
    groups = {"posterior": posterior, "sample_stats": statistics} | _data_groups(model)
    return {name: group for name, group in groups.items() if group.data_vars}


def _data_groups(model: Model) -> compat.Groups:
    """The observed and the constant data. Separate samples have one column, and so no dimension for it."""
    import xarray as xr
    from pandas import RangeIndex

    sample, rows = model.sample, {"row": RangeIndex(model.sample.rows)}
    values = sample.values if sample.is_plain else np.where(sample.absent, np.nan, sample.values)
    always = {} if sample.group is None else {"censored": sample.flags}
    arrays = {model.observed: values} | always | sample.marks | {"threshold": sample.floor_by_row}
    variables = {name: (("row", "margin"), x) for name, x in arrays.items() if x is not None}
    data = xr.Dataset(variables, rows | {"margin": list(sample.columns)})
    if sample.group is not None:
        data = data.isel(margin=0, drop=True).assign(group_index=("row", sample.group))
    if sample.covariates is not None:
        data["covariates"] = xr.DataArray(sample.covariates, rows | {"covariate": [x.name for x in sample.kinds]})
    if sample.times is not None:
        data["year"] = "row", sample.times[:, 0]
    return {"observed_data": data[[model.observed]], "constant_data": data[list(data)[1:]]}


def specification_of(idata: Posterior) -> dict[str, Any]:
    """What was fitted, and how."""
    attrs = attributes_of(idata)
    if "specification" not in attrs:
        raise DataError("This result does not say which model it is of. Pass one from bv.fit, bv.fit_lomax or bv.load.")
    return upgrade(attrs, checked_groups(idata))


def attributes_of(idata: Posterior) -> dict[str, Any]:
    """The posterior's attributes. ``az.concat`` lists those of each result, which must then be of one model."""
    attrs = {name.removeprefix("combined_"): value for name, value in checked_groups(idata)["posterior"].attrs.items()}
    if isinstance(attrs.get("specification", ""), str):
        return attrs
    models = [json.loads(text) | {"sampler": None} for text in attrs["specification"]]
    if any(model != models[0] for model in models):
        raise DataError("This result was concatenated from fits of different models or data. Analyse each on its own.")
    worst = {"approximate": max, "approximation": max, "converged": min}
    return {name: worst.get(name, itemgetter(0))(x) if np.ndim(x) else x for name, x in attrs.items()}


def aligned(data: Any, labels: Mapping[str, Any]) -> Any:
    """A group or a variable in the order of the labels, whatever has been done to it since the fit."""
    for dim, wanted in labels.items():
        if dim in data.coords and not data[dim].ndim:
            data = data.expand_dims(dim)
        if dim in data.dims and not np.array_equal(data.get_index(dim), wanted):
            order = data.get_index(dim).get_indexer_for(wanted)
            if len(order) > len(wanted) or np.any(order < 0):
                raise _lost(f"draws or labels along {dim}: it needs each of {listing(wanted)} once")
            data = data.isel({dim: order})
    return data


def _lost(what: str) -> DataError:
    return DataError(f"This result has lost {what}. Pass the whole result.")


def model_of(idata: Posterior) -> Model:
    """The model that a result is of."""
    groups, stored = checked_groups(idata), specification_of(idata)
    kind = registry.model_class(stored["family"])
    if kind.observed not in groups.get("observed_data", ()):
        raise _lost("its observed_data group")
    columns = tuple(stored["columns"])
    data = groups["observed_data"][[kind.observed]].merge(
        groups.get("constant_data", {}), join="inner", compat="override"
    )
    rows = data.get_index("row") if "row" in data.dims else ()
    if not np.array_equal(np.sort(rows), np.arange(stored["rows"])):
        raise DataError(
            "This result's rows are not those that were fitted: row was sliced or extended. Fit those rows."
        )
    kinds = tuple(Covariate(name, kind, tuple(levels)) for name, kind, levels in stored.get("covariates", ()))
    data = aligned(data, {"margin": columns, "covariate": [kind.name for kind in kinds]}).transpose("row", ...)
    arrays = {name: variable.values.reshape(len(rows), -1) for name, variable in data.data_vars.items()}
    needed = [
        *stored["records"],
        *["group_index"] * ("groups" in stored),
        *["covariates"] * bool(kinds),
        *["threshold"] * ("trend" in stored),
        *["year"] * bool(stored.get("calendar", {}).get("months")),
    ]
    if not set(needed) <= arrays.keys():
        raise _lost("its constant_data group")
    levels = ("resolution", "threshold", "floor", "selected")
    fields: dict[str, Any] = {name: np.array(stored[name], dtype=float) for name in levels if stored.get(name)}
    fields |= {name: stored.get(name, 0) for name in ("missing", "below", "series_length")}
    fields |= {name: arrays[name].astype(type(blank)) for name, blank in BLANKS.items() if name in arrays}
    sample = Sample(
        arrays[kind.observed],
        columns,
        group=arrays["group_index"][:, 0] if "group_index" in arrays else None,
        covariates=arrays.get("covariates") if kinds else None,
        kinds=kinds,
        floor_by_row=arrays.get("threshold"),
        times=arrays.get("year"),
        calendar=Calendar.restore(stored.get("calendar")),
        **fields,
    )
    model = kind.restore(sample, prior_sets.restore(stored["priors"]), stored)
    restored = cache(lambda text: Design.restore(json.loads(text), kinds))  # Most parameters share theirs.
    designs = {name: restored(json.dumps(each)) for name, each in stored.get("designs", {}).items()}
    terms = Terms.of(designs, model.links, model.coords) if designs else model.terms
    if "pool" in stored:
        terms = replace(terms, pool=Pool.of(sample, model.links, **stored["pool"]))
    if FAMILY in groups:
        live = groups["posterior"].encoding.get(MODEL)
        terms = Evaluated.of_table(groups[FAMILY], live and partial(live.factors, groups["posterior"]))
    return replace(model, terms=terms, notes=tuple(stored["notes"]))  # type: ignore[type-var]


def _by_draw(idata: Posterior, dims: Mapping[str, tuple[str, ...]], labels: Mapping[str, Any]) -> Values:
    """Some variables of a result, with the posterior's draws on one axis and their other labels in order."""
    groups, found = checked_groups(idata), Values()
    steps = {dim: np.atleast_1d(groups["posterior"].get(dim)) for dim in ("chain", "draw")}
    variables = ChainMap(*(groups.get(name, {}) for name in (FAMILY, "posterior", "sample_stats")))
    for name, own in dims.items():
        x = aligned(variables[name], {**steps, **labels}) if name in variables else None
        if x is None or set(x.dims) != {*steps, *own} or not x.sizes["chain"] * x.sizes["draw"]:
            raise _lost(f"draws of {name}, or one of its dimensions ({', '.join([*steps, *own])})")
        found[name] = np.ascontiguousarray(x.transpose(*steps, *own))
    return pooled_chains(found)


def draws_of(idata: Posterior, model: Model) -> tuple[Values, Values]:
    """A result's values of the model's variables, and of its `occasional` ones."""
    values = _by_draw(idata, model.dims, model.coords)
    for name, x in values.items():
        if not np.isfinite(x).all():
            raise _lost(f"draws of {name}, which has gaps")
    for name, errors in model.added_errors.items():
        values[name] = values[name] - np.multiply.outer(_by_draw(idata, {ADDED: ()}, {})[ADDED], errors)
    return values, _by_draw(idata, dict.fromkeys(model.occasional(), ()), {})


def rates_of(idata: Posterior) -> tuple[Values, list[str]]:
    """A result's variables of the yearly rate, and the names of that rate's terms."""
    posterior = checked_groups(idata)["posterior"]
    names = np.atleast_1d(posterior.coords.get(occurrence.TERM, [])).tolist()
    needed = [*posterior, occurrence.RATE, *[occurrence.EFFECT] * bool(names)]
    dims = {name: each for name, each in occurrence.DIMS.items() if name in needed}
    return _by_draw(idata, dims, {occurrence.TERM: names}), names
