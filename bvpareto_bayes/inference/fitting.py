"""The fits: from data and options to an ArviZ result."""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bvpareto_bayes.inference import methods, results
from bvpareto_bayes.inference.advice import advise
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.model import Model, law_at, noted, occasional
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.options import FitOptions, ModelOptions, takes
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import MOST_THIN, Settings
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior, Table

if TYPE_CHECKING:
    import pymc as pm

_TUNED = "The priors were tuned to these data by empirical Bayes, so the intervals are somewhat too narrow."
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
    {options}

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
    return as_result(fit_groups(data, family, **options))


def fit_groups(data: Table, family: str = "auto", **options: Unpack[FitOptions]) -> compat.Groups:
    """`fit`, giving plain xarray groups, for callers that have no need to import ArviZ."""
    settings = Settings.of(**options)
    return solve(prepare(data, family, options), settings)


def solve(model: Model, settings: Settings) -> compat.Groups:
    """The groups of a prepared model's result."""
    (model, settings), rng = methods.resolve(model, settings), np.random.default_rng(settings.random_seed)
    if settings.empirical_bayes:
        model = model.tuned(settings.tune, rng)
    model, found = _mixed_draws(model, settings, rng)
    if settings.empirical_bayes:
        found.approximation = f"{found.approximation} {_TUNED}".strip()
    if model.sample.calendar is not None and not model.sample.calendar.regular:
        shape = next(iter(found.posterior.values())).shape[:2]
        values = found.posterior | {name: found.statistics[name] for name in occasional(model)}
        law = law_at(model, {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()})
        yearly = Occurrence(model, law).draws(len(law), rng)
        found.posterior |= {name: x.reshape(*shape, *x.shape[1:]) for name, x in yearly.items()}
    model = reduce(noted, found.notes, model)
    return results.assemble(model, found, settings.stored() | {"thin": found.attrs.setdefault("thin", 1)})


def _mixed_draws(model: Model, settings: Settings, rng: np.random.Generator) -> tuple[Model, Draws]:
    """Unless the user has set their length, chains that have not mixed are run again with their draws further apart."""
    longest = None
    while True:
        fitted, found = model.sampled(settings, rng, methods.run)
        advise(fitted, found, settings.tune)
        if not (found.trouble and settings.runs_on):
            return fitted, found
        thin = _LONGER * found.attrs.get("thin", settings.thin or 1)
        longest = longest or min(_LONGER * thin, MOST_THIN)
        if thin > (longest // _LONGER if "advice" in found.attrs else longest):
            found.attrs["exhausted"] = 1
            return fitted, found
        settings = replace(settings, thin=thin, tune=2 * settings.tune)


def as_result(groups: compat.Groups) -> Posterior:
    """ArviZ's container, with the posterior's attributes on it too."""
    return compat.container(groups, groups["posterior"].attrs)


@takes(ModelOptions)
def build_model(data: Table, family: str = "auto", **options: Unpack[ModelOptions]) -> "pm.Model":
    """The ``pm.Model`` that `fit` samples, for the same arguments.

    Where its likelihood is not smooth, ``pm.sample`` picks a slice sampler of this package in place of NUTS.
    A tail with the parameter ``body`` can take many minutes to compile here; `fit` uses the kernel instead.

    Parameters
    ----------
    data, family
        The data and the kind of model, as `fit` takes them.
    {options}

    Examples
    --------
    >>> model = bv.build_model("loss_alae", "logistic", columns=["loss", "alae"], threshold_quantile=0.8, margins="gpd")
    >>> sorted(variable.name for variable in model.free_RVs)
    ['sigma', 'tau', 'xi', 'zeta']
    """
    model = prepare(data, family, options)
    from bvpareto_bayes.inference.through_pymc import model_of

    return model_of(model)
