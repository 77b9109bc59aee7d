"""The fits: from data and options to an ArviZ result."""

from dataclasses import replace
from functools import reduce
from math import hypot
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.advice import advise
from bvpareto_bayes.inference.averaging import averaged
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.model import ADDED, Model
from bvpareto_bayes.models.occurrence import EFFECT, Occurrence
from bvpareto_bayes.models.parameters import by_chain, pooled_chains
from bvpareto_bayes.models.prior_sets import is_builtin, is_proper
from bvpareto_bayes.options import FitOptions, ModelOptions
from bvpareto_bayes.priors import Reference
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.diagnostics import GOOD_ESS
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import importance_draws
from bvpareto_bayes.samplers.settings import MOST_THIN, Settings
from bvpareto_bayes.signatures import takes
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import MAX_DRAWS
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Table

if TYPE_CHECKING:
    import pymc as pm

_SLICED = ("collapsed", "step-out", "discontinuous")


def resolve(model: Model, settings: Settings) -> tuple[Model, Settings]:
    """The model and the settings, with ``auto`` decided. Refuses a method that does not hold for the model."""
    method, builtin = settings.method, is_builtin(model.priors)
    if model.terms and (method == "marginal" or any(isinstance(each[0], Reference) for each in model.priors.values())):
        raise MethodError("Neither method='marginal' nor Reference() takes covariates. Use the defaults.")
    if model.terms.pool:
        if method != "auto" or not builtin:
            raise MethodError("Pooling has a method of its own, and takes priors from bv.priors. Leave method out.")
        return model, replace(settings, method="pooled", runs_on=False)
    model, method = model.for_method(method)
    if method == "auto":
        method = "collapsed" if builtin else "nuts" if model.is_smooth else "step-out"
    if method == "collapsed" and not builtin:
        raise MethodError("method='collapsed' needs priors from bv.priors. Leave method out to use a PyMC prior.")
    return model, replace(settings, method=method)


def run(model: Model, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draws by the resolved method."""
    if model.terms.pool:
        from bvpareto_bayes.models.pooling.propagation import pooled_draws

        return pooled_draws(model, settings, rng)
    if len(model.alternatives()) > 1:
        return averaged(model, settings, rng, run)
    builtin, thin = is_builtin(model.priors), settings.thin or 1
    if thin > 1 and not (builtin and settings.method in _SLICED):
        return _thinned(model, settings, thin, rng)
    if builtin and settings.method in (*_SLICED, "importance"):
        method = slice_draws if settings.method in _SLICED else importance_draws
        targets = model.targets(collapse=settings.method in ("collapsed", "importance"))
        draws = _joined(model, [method(target, settings, rng) for target in targets])
    else:
        from bvpareto_bayes.inference.through_pymc import pymc_draws

        draws = pymc_draws(model, settings, rng)
    if not is_proper(model.priors):  # The evidence then has an arbitrary factor.
        draws.attrs = {name: value for name, value in draws.attrs.items() if not name.startswith("log_evidence")}
    return draws


def _thinned(model: Model, settings: Settings, thin: int, rng: np.random.Generator) -> Draws:
    """By a method that keeps every sweep."""
    total = whole_number("thin times draws times chains", thin * settings.draws * settings.chains, 1, MAX_DRAWS)
    draws = run(model, replace(settings, draws=total // settings.chains, thin=1), rng)
    for arrays in (draws.posterior, draws.statistics):
        arrays |= {name: array[:, thin - 1 :: thin].copy() for name, array in arrays.items()}
    draws.attrs["thin"] = thin
    return draws


def _joined(model: Model, parts: list[Draws]) -> Draws:
    """The draws of independent parts as one posterior's."""
    first = parts[0]
    combine = {"log_evidence": sum, "log_evidence_error": lambda errors: hypot(*errors), "pareto_k": max, "thin": max}
    statistics = {name: sum((part.statistics[name] for part in parts[1:]), x) for name, x in first.statistics.items()}
    attrs = {name: combine.get(name, min)([part.attrs[name] for part in parts]) for name in first.attrs}  # type: ignore[operator]
    return Draws(model.joined([part.posterior for part in parts]), statistics, attrs)


_TUNED = "The priors were tuned to these data by empirical Bayes, so the intervals are somewhat too narrow."
_SPACED = ("step-out", "discontinuous", "marginal")
_LONGER = 4
"""How many times further apart the draws of each run are than the last's. There are at most three runs."""


@takes(FitOptions)
def fit(data: Table, family: str = "auto", **options: Unpack[FitOptions]) -> Posterior:
    """Sample the posterior of a model of the data.

    Parameters
    ----------
    data
        A data frame, an array or a series; the path of a CSV, Excel or Parquet file; or a bundled data set's name.
    family
        ``"tail"`` is for return levels, joint extremes and layers, of 1 to 50 columns. It weighs these kinds of
        dependence, each of which can be named instead: ``"logistic"``, ``"mardia"``, ``"gaussian"``,
        ``"inverted-logistic"``, ``"frank"``, ``"clayton"``, ``"student"``, ``"husler-reiss"``, ``"mixture"``,
        ``"asymmetric-logistic"`` and ``"inverted-asymmetric-logistic"``.

        The shock families are for columns that one event can end together: ``"marshall-olkin"``, ``"block-basu"``,
        ``"geometric-marshall-olkin"``, ``"geometric-block-basu"`` and ``"burr3"``.

        ``"auto"`` is ``"tail"``, unless the rows have a tie line that ``"marshall-olkin"`` fits, or an argument belongs
        to the shock families (``loc``, ``scale``, ``below``, a prior on ``alpha``, a paper's method). It is then
        ``"marshall-olkin"`` if some rows tie, and else ``"block-basu"``.

        ``"lomax"`` is for separate samples of lifetimes, with ``columns=[time, group]``.

    Returns
    -------
    InferenceData or DataTree
        ArviZ's container. It holds the data and the specification too, so that it can be analysed after `load`.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> round(bv.risk.return_level(idata, "loss", 100).median, -5)
    600000.0
    """
    return compat.container(fit_groups(data, family, **options))


def fit_groups(data: Table, family: str = "auto", **options: Unpack[FitOptions]) -> compat.Groups:
    """`fit`, giving plain xarray groups, for callers that have no need to import ArviZ."""
    settings = Settings.of(**options)
    with using(None, settings.progressbar, "Fitting"):
        return solve(prepare(data, family, options), settings)


def solve(model: Model, settings: Settings) -> compat.Groups:
    """The groups of a prepared model's result."""
    (model, settings), rng = resolve(model, settings), np.random.default_rng(settings.random_seed)
    with using(settings.cores, settings.progressbar, "Fitting"):
        if settings.empirical_bayes:
            model = model.tuned(settings.tune, rng)
        model, found = _mixed_draws(model, settings, rng)
    if settings.empirical_bayes:
        found.approximation = f"{found.approximation} {_TUNED}".strip()
    return finished(model, found, settings, rng)


def finished(model: Model, found: Draws, settings: Settings, rng: np.random.Generator) -> compat.Groups:
    """The groups of a result, from the draws of its model's parameters."""
    if model.sample.calendar is not None and not model.sample.calendar.regular:
        values = found.posterior | {name: found.statistics[name] for name in model.occasional()}
        law = model.law_at(pooled_chains(values))
        occurrence = Occurrence(model.sample, model.terms, law)
        found.posterior |= by_chain(occurrence.draws(len(law), rng), settings.chains)
        found.meanings[EFFECT] = occurrence.names
    for name, errors in model.added_errors.items():
        found.statistics[ADDED] = rng.standard_normal(found.posterior[name].shape[:2])
        found.posterior[name] = found.posterior[name] + np.multiply.outer(found.statistics[ADDED], errors)
    model = reduce(Model.noted, found.notes, model)
    return results.assemble(model, found, settings.stored() | {"thin": found.attrs.setdefault("thin", 1)})


def _mixed_draws(model: Model, settings: Settings, rng: np.random.Generator) -> tuple[Model, Draws]:
    """Chains that have not mixed are run again with their draws further apart.

    Setting their length stops that; but the published methods choose their spacing again at any length that could pass.
    """
    respaces = settings.method in _SPACED and not settings.thin and settings.chains * settings.draws >= 5 * GOOD_ESS
    longest = None
    while True:
        fitted, found = model.sampled(settings, rng, run)
        advise(fitted, found, settings.tune)
        if not (found.trouble and (settings.runs_on or (respaces and "thin" in found.attrs))):
            return fitted, found
        thin = _LONGER * found.attrs.get("thin", settings.thin or 1)
        longest = longest or min(_LONGER * thin, MOST_THIN)
        if thin > (longest // _LONGER if "advice" in found.attrs else longest):
            found.attrs |= {"exhausted": 1} if settings.runs_on else {}
            return fitted, found
        settings = replace(settings, thin=thin, tune=2 * settings.tune)


@takes(ModelOptions)
def build_model(data: Table, family: str = "auto", **options: Unpack[ModelOptions]) -> "pm.Model":
    """The ``pm.Model`` that `fit` samples, for the same arguments.

    Where its likelihood is not smooth, ``pm.sample`` picks a slice sampler of this package in place of NUTS.
    A tail with the parameter ``body`` can take many minutes to compile here; `fit` uses the kernel instead.

    Parameters
    ----------
    data, family
        The data and the kind of model, as `fit` takes them.

    Examples
    --------
    >>> model = bv.build_model("loss_alae", "logistic", columns=["loss", "alae"], threshold_quantile=0.8, margins="gpd")
    >>> sorted(variable.name for variable in model.free_RVs)
    ['sigma', 'tau', 'xi', 'zeta']
    """
    model = prepare(data, family, options)
    if model.terms.pool:
        raise MethodError("build_model takes no pooled terms. Write the hierarchy in PyMC, and use from_pymc.")
    from bvpareto_bayes.inference.through_pymc import model_of

    return model_of(model)
