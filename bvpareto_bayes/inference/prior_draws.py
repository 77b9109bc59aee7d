"""Draws from the priors of a model, as a result that answers every question."""

from dataclasses import replace
from math import prod
from typing import Unpack

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.averaging import mixed
from bvpareto_bayes.inference.fitting import finished
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import draw, is_builtin
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.signatures import takes
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior, Table

_NOTE = "These are draws from the prior. Any thresholds, values below them, and yearly rate are still the data's."


@takes(FitOptions)
def sample_prior(data: Table, family: str = "auto", **options: Unpack[FitOptions]) -> Posterior:
    """Draw from the priors that `fit` would use for the same arguments. Every question then gives the prior's answer.

    Parameters
    ----------
    data, family
        The data and the kind of model, as `fit` takes them. The data set the default priors and any thresholds.

    Returns
    -------
    InferenceData or DataTree
        Laid out as a fit's result. The draws are in its ``prior`` group, and stand in its ``posterior`` too.

    Examples
    --------
    >>> prior = bv.sample_prior("loss_alae", "tail", columns="alae", priors={"xi": "Normal(0.5, 0.1)"}, random_seed=1)
    >>> round(bv.risk.tail_index(prior).median, 1)
    2.0
    """
    model, settings = prepare(data, family, options), replace(Settings.of(**options), method=results.PRIOR)
    if model.lacks_density:
        raise MethodError(f"Prior draws are for one or two columns with no pooling, since {model.lacks_density}.")
    if model.views:
        raise MethodError("A view of a return level has no draws. Leave it out; check sets it against the data.")
    rng, alternatives = np.random.default_rng(settings.random_seed), model.alternatives()
    chosen = rng.integers(len(alternatives), size=(settings.chains, settings.draws))
    fits = {
        k: _drawn(each, (len(chosen), np.sum(chosen == k, axis=1).max() + 1), rng)
        for k, each in enumerate(alternatives)
    }
    found = mixed(model, chosen, fits, [1 / len(fits)] * len(fits))
    found.posterior, found.notes = model.with_derived(found.posterior), (_NOTE,)
    groups = finished(model, found, settings, rng)
    return compat.container(groups | {"prior": groups["posterior"]})


def _drawn(model: Model, shape: tuple[int, ...], rng: np.random.Generator) -> Draws:
    """Components that are tied together share their draw."""
    found, count = Values(), prod(shape)
    for name, parameter in model.parameters.items():
        group, sizes = model.priors[name], [len(model.coords[dim]) for dim in parameter.dims]
        if is_builtin({name: group}):
            x = np.hstack([draw(prior, parameter, count, rng) for prior in group])
        else:
            from bvpareto_bayes.models.building import pymc_draws

            x = pymc_draws(name, group, parameter, count, rng)
        found[name] = x[:, np.arange(prod(sizes)) % parameter.size].reshape(*shape, *sizes)
    return Draws(found)
