"""The layout of a result, which holds its draws together with all that is needed to rebuild its model."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from importlib.metadata import version
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes import __version__
from bvpareto_bayes.errors import ConvergenceWarning, DataError, OptionError, warn
from bvpareto_bayes.inference.storage import FORMAT, checked_groups, upgrade
from bvpareto_bayes.models import occurrence, prior_sets, registry
from bvpareto_bayes.models.covariates.evaluated import Evaluated
from bvpareto_bayes.models.covariates.pool import Pool
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.model import ADDED, CHOICE, Model, occasional, threshold_lines
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.labels import places
from bvpareto_bayes.records.sample import BLANKS, Sample
from bvpareto_bayes.records.time.calendar import Calendar
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior

if TYPE_CHECKING:
    import xarray as xr

PRIOR = "prior"
"""The method of a result whose draws are the prior's."""

FAMILY, MODEL = "family_parameters", "pymc_model"
"""Of a user's own model: the group that has its family's parameters; and where the posterior's ``encoding``, which is
never stored, has its `Evaluator`."""

_RECORDING = ("columns", "resolution", "threshold", "floor", "missing", "below")
"""The fields of a `Sample` that the specification holds."""


@cache
def _versions() -> str:
    libraries = ("numpy", "scipy", "numba", "pymc", "pytensor", "arviz", "xarray")
    return json.dumps({"bvpareto_bayes": __version__} | {name: version(name) for name in libraries})


def assemble(model: Model, draws: Draws, settings: Mapping[str, Any]) -> compat.Groups:
    """The groups of a result. Warns if the chains have not mixed."""
    import xarray as xr

    chains, length = next(iter(draws.posterior.values())).shape[:2]
    specification, sample = {"family": model.name} | model.stored(), model.sample
    if sample.selected is not None:
        specification |= {"selected": sample.selected, "series_length": sample.series_length}
    if sample.calendar is not None:
        specification["calendar"] = sample.calendar._asdict()
    specification["families"] = names = [each.name for each in model.alternatives()]
    if model.terms:
        designs = {name: design.stored() for name, design in model.terms.every.items()}
        specification |= {"covariates": sample.kinds, "designs": designs}
    if model.terms.pool:
        specification["pool"] = model.terms.pool.stored()
    specification |= {name: getattr(sample, name) for name in _RECORDING}
    specification |= {"rows": sample.rows, "records": list(sample.marks)}
    specification |= {"priors": prior_sets.describe(model.priors), "notes": model.notes, "sampler": dict(settings)}
    every, labels = model.dims, model.coords
    if sample.calendar is not None:
        every = every | {name: dims for name, dims in occurrence.DIMS.items() if name in draws.posterior}
        labels = labels | {occurrence.TERM: draws.meanings.pop(occurrence.EFFECT, [])}
    variables = {name: (("chain", "draw", *dims), draws.posterior[name]) for name, dims in every.items()}
    coords = {dim: np.array(labels[dim]) for dims in every.values() for dim in dims}
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}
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
        **({"thresholds": "\n".join(lines)} if (lines := threshold_lines(model)) else {}),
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
    attrs |= {"approximation": np.ravel(attrs["approximation"]).tolist()}
    worst = {"approximate": max, "approximation": max, "converged": min}
    listed = {name: list(value) for name, value in attrs.items() if isinstance(value, list | np.ndarray)}
    return attrs | {name: worst.get(name, itemgetter(0))(values) for name, values in listed.items()}


def aligned(group: "xr.Dataset", labels: Mapping[str, Sequence[Hashable]]) -> "xr.Dataset":
    """A group in the order of the labels, whatever has been done to it since the fit."""
    for dim, wanted in labels.items():
        if dim in group.coords and dim not in group.dims:
            group = group.expand_dims(dim)
        if dim in group.dims and list(given := group[dim].values) != list(wanted):
            try:
                group = group.isel({dim: places(f"this result's {dim}", given, wanted)})
            except OptionError as error:
                raise DataError(f"{error} Pass the whole result.") from None
    return group


def model_of(idata: Posterior) -> Model:
    """The model that a result is of."""
    groups, stored = checked_groups(idata), specification_of(idata)
    kind = registry.model_class(stored["family"])
    if kind.observed not in groups.get("observed_data", ()):
        raise DataError("This result has lost its observed_data group. Pass the whole result.")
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
        raise DataError("This result has lost its constant_data group. Pass the whole result.")
    steps, threshold, floor, selected = (
        stored.get(name) and np.array(stored[name], dtype=float)
        for name in ("resolution", "threshold", "floor", "selected")
    )
    sample = Sample(
        arrays[kind.observed],
        columns,
        resolution=steps,
        threshold=threshold,
        missing=stored["missing"],
        below=stored["below"],
        group=arrays["group_index"][:, 0] if "group_index" in arrays else None,
        floor=floor,
        covariates=arrays.get("covariates") if kinds else None,
        kinds=kinds,
        selected=selected,
        series_length=stored.get("series_length", 0),
        floor_by_row=arrays.get("threshold"),
        times=arrays.get("year"),
        calendar=Calendar.restore(stored.get("calendar")),
        **{name: arrays[name].astype(type(blank)) for name, blank in BLANKS.items() if name in arrays},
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


def _by_draw(group: Any, dims: Mapping[str, tuple[str, ...]], labels: Mapping[str, Any]) -> Values:
    """Some variables of a group, with their draws on one axis and their other labels in order."""
    if lost := [name for name in dims if name not in group]:
        raise DataError(f"This result has lost {', '.join(lost)}. Pass the whole result.")
    group, found = aligned(group[list(dims)], labels), Values()
    for name, own in dims.items():
        if set(group[name].dims) != {"chain", "draw", *own}:
            raise DataError(f"This result's {name} has other dimensions than a fit's. Pass the whole result.")
        x = group[name].transpose("chain", "draw", *own).values
        found[name] = np.ascontiguousarray(x.reshape(-1, *x.shape[2:]))
    return found


def draws_of(idata: Posterior, model: Model) -> tuple[Values, Values]:
    """A result's values of the model's variables, and of its `occasional` ones."""
    groups = checked_groups(idata)
    posterior = groups["posterior"]
    for dim in ("chain", "draw"):
        if not posterior.sizes.get(dim, dim in posterior.coords and not posterior[dim].ndim):
            raise DataError(f"This result has lost its {dim} dimension. Pass the whole result.")
    steps = {dim: np.atleast_1d(posterior[dim]) for dim in ("chain", "draw")}
    labels = {name: x for name, x in groups.get("sample_stats", {}).items() if name in model.dims}
    values = _by_draw(groups.get(FAMILY, posterior.assign(labels)), model.dims, steps | model.coords)
    for name in (name for name, x in values.items() if not np.isfinite(x).all()):
        raise DataError(f"This result's {name} has gaps. Pass the whole result.")
    statistics = {}
    if names := [*occasional(model), *[ADDED] * bool(model.added_errors)]:
        try:
            group = groups["sample_stats"]
            same = all(np.array_equal(np.atleast_1d(group[dim]), labels) for dim, labels in steps.items())
            statistics = _by_draw(group if same else group.sel(steps), dict.fromkeys(names, ()), steps)
        except (KeyError, ValueError):
            raise DataError("This result has lost draws of its sample_stats. Pass the whole result.") from None
    for name, errors in model.added_errors.items():
        values[name] = values[name] - np.multiply.outer(statistics.pop(ADDED), errors)
    return values, statistics


def rates_of(idata: Posterior) -> tuple[Values, list[str]]:
    """A result's variables of the yearly rate, and the names of that rate's terms."""
    posterior = checked_groups(idata)["posterior"]
    names = np.atleast_1d(posterior.coords.get(occurrence.TERM, [])).tolist()
    dims = {name: each for name, each in occurrence.DIMS.items() if name in posterior or name == occurrence.RATE}
    dims |= {occurrence.EFFECT: (occurrence.TERM,)} if names else {}
    labels = {dim: np.atleast_1d(posterior[dim]) for dim in ("chain", "draw")}
    return _by_draw(posterior, dims, labels | {occurrence.TERM: names}), names
