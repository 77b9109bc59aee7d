"""The average of several models by their evidence, as one ordinary posterior."""

import json
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.model import CHOICE, Model, scalars
from bvpareto_bayes.models.parameters import Values, flatten, unflatten
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.importance import FREEDOM, Weights, fit_proposal, weigh
from bvpareto_bayes.samplers.mixture import StudentMixture
from bvpareto_bayes.samplers.settings import Settings

_PROPOSED, _FITTED = 4000, 1000


def averaged(
    model: Model,
    settings: Settings,
    rng: np.random.Generator,
    run: Callable[[Model, Settings, np.random.Generator], Draws],
) -> Draws:
    """Fits each alternative by ``run``. Each draw then takes its alternative at random, by their evidence."""
    alternatives = model.alternatives()
    fits = [run(each, settings, rng) for each in alternatives]
    evidence = [_evidence(each, fit.posterior, settings, rng) for each, fit in zip(alternatives, fits, strict=True)]
    logs = np.array([each.log_evidence for each in evidence])
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    # Mixing the draws would hide an alternative that has not converged.
    troubles = []
    for each, fit, found, weight in zip(alternatives, fits, evidence, weights, strict=True):
        trouble = diagnostics.verdict(scalars(each, fit.posterior))
        if trouble or (trouble := found.complaint() if weight > 1e-3 else None):
            troubles.append(f"Under {each.name}: {trouble}")
    chosen = rng.choice(len(fits), (settings.chains, settings.draws), p=weights / weights.sum())

    def mixed(parts: list[Values]) -> Values:
        return {
            name: np.stack([part[name] for part in parts])[(chosen, *np.indices(chosen.shape))] for name in parts[0]
        }

    attrs = {
        "model_probabilities": json.dumps(
            {each.name: w for each, w in zip(alternatives, weights.tolist(), strict=True)}
        )
    }
    posterior = mixed([fit.posterior for fit in fits]) | {CHOICE: chosen}
    return replace(
        fits[0],
        posterior=posterior,
        statistics=mixed([fit.statistics for fit in fits]),
        attrs=attrs,
        trouble=" ".join(troubles),
    )


@np.errstate(all="ignore")
def _evidence(model: Model, posterior: Values, settings: Settings, rng: np.random.Generator) -> Weights:
    """By importance sampling about the draws. An improper prior's factor is the same in every alternative.

    The kernel has no density for a PyMC prior, so it takes the default there, and the weights make up for it.
    """
    foreign = {name: group for name, group in model.priors.items() if not prior_sets.is_builtin({name: group})}
    usual = model.with_priors().priors
    (target,) = replace(model, priors={**model.priors, **{name: usual[name] for name in foreign}}).targets()  # type: ignore[type-var]
    rows = subsample(flatten(posterior, (settings.chains * settings.draws,)), _FITTED)
    if len(rows) < _FITTED:
        proposal = fit_proposal(target, settings, rng)
    else:
        one = {name: values[0, 0] for name, values in posterior.items()}
        values = unflatten(rows, one)
        points = [target.encode({name: x[i] for name, x in values.items()}) for i in range(len(rows))]
        proposal = StudentMixture.fit(np.array(points), 2, FREEDOM, rng)
    log_weights, outputs = weigh(target, proposal, _PROPOSED, rng)
    drawn = target.parameters(outputs, rng)
    for name, group in foreign.items():
        from bvpareto_bayes.models.building import log_density

        x, support = drawn[name].reshape(_PROPOSED, -1), model.parameters[name].support
        change = log_density(name, group, support, x if drawn[name].ndim > 1 else drawn[name]) - prior_sets.log_density(
            usual[name], support, x
        )
        log_weights = np.where(log_weights > -np.inf, log_weights + change, -np.inf)
    return Weights.of(log_weights)
