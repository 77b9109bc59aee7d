"""The trace of a user's own PyMC model, as an ordinary result."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from bvpareto_bayes.errors import DataError, OptionError, one_of
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.evaluating import QUICK, Evaluator
from bvpareto_bayes.inference.storage import checked_groups
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.covariates.evaluated import Evaluated
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.covariates.terms import moved
from bvpareto_bayes.models.distributions.rows import RECORDS, FamilyRV
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values, by_chain
from bvpareto_bayes.priors import PyMCPrior
from bvpareto_bayes.reading.tables import default_names
from bvpareto_bayes.records.marks import reconciled
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior


def from_pymc(trace: Posterior, model: pm.Model | None = None, *, var_name: str | None = None) -> Posterior:
    """A result for `risk`, `check`, `plots`, `report` and `save`, from the trace of your own PyMC model.

    The observed variable's parameters are evaluated at each draw, and by row where they vary. The ``at=`` of a question
    sets the model's ``pm.Data``. A result that was saved answers only at its fitted settings, until it is given here
    again with its model.

    Parameters
    ----------
    trace
        From ``pm.sample``; or from ``pm.sample_prior_predictive``, for the prior's answers.
    model
        The model that was sampled; by default that in context. It observes one of this package's distributions.
    var_name
        The observed variable, if several have such a distribution.

    Returns
    -------
    InferenceData or DataTree
        Its ``posterior`` has the model's own variables, but for deterministic ones with a value for each row.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     alpha, months = pm.Gamma("alpha", 2, 0.5), bv.datasets.bladder()["months"]
    ...     rows = bv.Lomax("months", alpha, sigma=100, observed=months)
    ...     trace = pm.sample(step=bv.samplers.StepOutSlice(), cores=1, random_seed=1, progressbar=False)
    >>> round(bv.risk.quantile(bv.from_pymc(trace, model), "months", 0.5).median)
    6
    """
    model, groups = pm.modelcontext(model), compat.groups_of(trace)
    posterior = checked_groups({"posterior": groups["prior"]} | groups if "prior" in groups else trace)["posterior"]
    is_prior = "posterior" not in groups or posterior.attrs.get("method") == results.PRIOR
    evaluator = Evaluator(model, _observed(model, var_name))
    _refuse_other(evaluator, posterior, {} if "specification" in posterior.attrs else groups)
    family, values = _family(evaluator, posterior)
    run = {"method": results.PRIOR if is_prior else "pymc", "random_seed": "unknown"}
    run |= {"chains": posterior.sizes["chain"], "draws": posterior.sizes["draw"]}
    trouble = "" if is_prior else diagnostics.verdict(diagnostics.components(posterior[list(evaluator.shapes)]))
    if divergences := int(np.sum(groups.get("sample_stats", {}).get("diverging", 0))):
        family = family.noted(f"NUTS diverged {divergences:,} time(s), so the draws may be biased.")
    made = results.assemble(family, Draws(values, trouble=trouble), run)
    derived = (x.name for x in model.deterministics if x.name in posterior)
    own = posterior.drop_vars([name for name in derived if posterior[name][0, 0].size >= evaluator.rows])
    own.attrs, own.encoding = posterior.attrs | made["posterior"].attrs, {results.MODEL: evaluator}
    table = made["posterior"].drop_attrs().assign(cast(Evaluated, family.terms).table)
    made |= {"posterior": own, results.FAMILY: table.assign_coords(chain=own["chain"], draw=own["draw"])}
    return compat.container(made | {name: groups[name] for name in ("sample_stats", "prior") if name in groups})


def _family(evaluator: Evaluator, posterior: xr.Dataset) -> tuple[Model, Values]:
    """The observed variable's family, and its variables by chain and draw."""
    op, draws = evaluator.op, evaluator.posterior_in(posterior)
    one, count = [x[:1] for x in draws], len(draws[0])
    first = {name: evaluator.at(name, one, evaluator.columns)[0] for name in evaluator.inputs}
    sample, values, table, notes = _sample(evaluator, first), Values(), xr.Dataset(), []
    if varying := [name for name in op.supports if len(first[name]) > 1]:
        evaluator.find_covariates(varying, one)
        sample = replace(sample, covariates=evaluator.covariates, kinds=evaluator.kinds)
        table["settings"] = ("setting", "covariate"), evaluator.covariates[unique_rows(*evaluator.covariates.T)[0]]
        notes.append(f"The rows differ in {', '.join(varying)}, by {', '.join(kind.name for kind in sample.kinds)}.")
    for name, support in op.supports.items():
        if name not in varying:
            x = evaluator.at(name, draws, evaluator.columns)[:, 0]
            values[name] = np.broadcast_to(x, (count, *x.shape[1:]))
        elif first[name].ndim > 2:
            raise OptionError(f"{name} varies by row, which it may only in a result of bv.fit.")
        else:
            effects, terms = evaluator.factors(posterior, name, table["settings"].values, count)
            middle = np.nan_to_num(sum(support) / 2, posinf=1.0)  # Where the link is zero.
            values |= {name: moved(np, support, middle, effects @ terms.mean(axis=0)), f"{name}_effect": effects}
            table[f"{name}_terms"] = ("setting", f"{name}_term"), terms
    known = {name: first[name] for name in evaluator.known}
    family = registry.model_class(op.words[0]).of_draws(op.words, sample, values, known)
    values = by_chain(values, posterior.sizes["chain"])
    for name in varying:
        dims = "chain", "draw", *family.dims.get(name, ["margin"]), f"{name}_term"
        table[f"{name}_effect"] = dims, values[f"{name}_effect"]
    priors = {x.name: (PyMCPrior(pm.str_for_dist(x).partition("~")[2].strip()),) for x in evaluator.model.free_RVs}
    family = replace(family, terms=Evaluated.of_table(table), priors=priors, notes=tuple(notes))  # type: ignore[type-var]
    return family, family.with_derived(values)


def _observed(model: pm.Model, name: str | None) -> TensorVariable:
    ours = {x.name: x for x in model.observed_RVs if isinstance(x.owner.op, FamilyRV)}
    if not ours:
        raise OptionError(
            "The model observes no distribution of this package, such as bv.GeneralisedExtremeValue. In place of "
            "pm.Censored or pm.Truncated, give it censored= or truncated=."
        )
    if name is None and len(ours) > 1:
        raise OptionError(
            f"The model observes several distributions of this package. Choose one by var_name=: {', '.join(ours)}."
        )
    return ours[one_of("var_name", name or next(iter(ours)), ours)]


def _refuse_other(evaluator: Evaluator, posterior: xr.Dataset, groups: compat.Groups) -> None:
    """A trace whose variables, or the data among its ``groups``, are not the model's."""
    model = evaluator.model
    faults = [f"it has {name}, which the model lacks" for name in posterior if name not in model.named_vars]
    for name, shape in evaluator.shapes.items():
        if name not in posterior or posterior[name].shape[2:] != shape:
            faults.append(f"it lacks the model's {name}, or has it in another shape")
    data: dict[str, Any] = {**groups.get("observed_data", {}), **groups.get("constant_data", {})}
    for x in (*model.observed_RVs, *model.data_vars):
        now = model.rvs_to_values.get(x, x).eval(mode=QUICK).ravel()
        if x.name in data and not np.array_equal(data[x.name].values.ravel(), now, equal_nan=True):
            faults.append(f"its {x.name} has other values; undo any pm.set_data")
    if faults:
        raise DataError(f"This trace is of another model: {faults[0]}.")


def _sample(evaluator: Evaluator, first: Values) -> Sample:
    """The observed rows and their records, given the ``first`` draw of each input."""
    x = evaluator.observed.reshape(evaluator.rows, -1)
    names = [evaluator.name] if x.shape[1] == 1 else default_names(x.shape[1])
    if evaluator.op.ndim_supp:
        names = list(evaluator.labels(evaluator.name) or names)
    marks = {name: np.broadcast_to(first[name], x.shape) for name in RECORDS if name in first}
    if marks.keys() - evaluator.known or len(first.get("resolution", ())) > 1:
        raise OptionError(f"{', '.join(RECORDS)} must be known numbers, and the resolution one for all the rows.")
    steps = marks.pop("resolution", [None])[0]
    flags = {name: marks[name] > 0 for name in ("censored", "left_censored") if name in marks}
    gaps = flags.get("censored", False) & flags.get("left_censored", False)
    x, marks = reconciled(np.where(gaps, np.nan, x), marks | flags, lambda i, j: f"{names[j]!r} in row {i}")
    marks |= {name: marks[name] | np.isnan(x) for name in ("censored", "left_censored")}
    return Sample(x, tuple(map(str, names)), resolution=steps, **marks)  # type: ignore[arg-type]
