"""Simulation-based calibration (Talts and others, 2018): parameters from the prior, data from them, and a fit.

Under a right sampler, each true value's rank among its posterior draws is uniform. The log likelihood is ranked
too, since a sampler that ignores the data passes on the parameters alone (Modrak and others, 2023).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.batch.designs import Design
from bvpareto_bayes.batch.engine import Outcome
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.prior_sets import PriorSet, is_builtin, is_proper, resolve
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.preparation import with_margins
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers import diagnostics

BINS = 10
RANKED_DRAWS = 99
"""Spread evenly over all the draws, so that they are nearly independent; the ranks are then 0 to 99."""

LOG_LIKELIHOOD = "log likelihood"


def calibration_priors(design: Design, given: Mapping[str, Any] | None) -> PriorSet:
    """The priors to simulate from and to fit with.

    The defaults for scales and locations follow the data, so cannot come before them; they are centred on the
    design's values instead.
    """
    if design.options["family"] != design.family:
        raise OptionError(f"Calibration fits the family that it simulates, so model.family must be {design.family!r}.")
    defaults: dict[str, tuple[priors.Prior, ...]]
    if design.family == "lomax":
        sizes = dict.fromkeys(("alpha", "beta"), len(design.groups))
        defaults = {"alpha": (priors.Gamma(1, 0.05),) * len(design.groups)}
        defaults["beta"] = tuple(priors.LogNormal(np.log(beta), 1) for beta in design.truth["beta"])
    else:
        law = design.law()
        sizes = with_margins(
            Sample(np.empty((0, law.dim)), ()), law.family, *map(design.options.get, ("loc", "scale"))
        ).sizes
        defaults = {"alpha": (priors.GammaDirichlet(),), "theta": (priors.Beta(),), "c": (priors.LogNormal(0, 0.5),)}
        defaults["mu"] = tuple(map(priors.Normal, law.params.mu, law.params.sigma))
        defaults["sigma"] = tuple(priors.LogNormal(np.log(sigma), 1) for sigma in law.params.sigma)[
            : sizes.get("sigma")
        ]
    chosen = resolve(given, sizes, defaults, (*Parameters._fields, "beta"))
    if not (is_builtin(chosen) and is_proper(chosen)):
        raise OptionError("Calibration draws from the priors, so they must be proper ones from bv.priors.")
    return chosen


def _draw(prior: Any, name: str, shocks: int, rng: np.random.Generator) -> Any:
    if isinstance(prior, priors.GammaDirichlet):
        return rng.gamma(prior.shape, 1 / prior.rate) * rng.dirichlet(prior.weights(shocks))
    if isinstance(prior, priors.Gamma):
        return rng.gamma(prior.shape, 1 / prior.rate)
    if isinstance(prior, priors.Beta):
        return rng.beta(prior.a, prior.b)
    if isinstance(prior, priors.LogNormal):
        return rng.lognormal(prior.mu, prior.sigma)
    from scipy.stats import truncnorm

    return truncnorm.rvs(
        -np.inf if name == "mu" else -prior.mu / prior.sigma, np.inf, prior.mu, prior.sigma, random_state=rng
    )


def rank_replication(
    design: Design, chosen: PriorSet, sample: Callable[[Any, dict[str, Any]], Any], rng: np.random.Generator
) -> Outcome:
    """One replication's ranks; ``sample(data, priors)`` gives the posterior."""
    shocks = len(design.truth["alpha"])
    drawn = {name: np.ravel([_draw(prior, name, shocks, rng) for prior in group]) for name, group in chosen.items()}
    drawn = {name: value[0] if name in ("theta", "c") else value for name, value in drawn.items()}
    fixed = {name: design.options.get(option) for name, option in (("mu", "loc"), ("sigma", "scale"))}
    fixed = {name: value for name, value in fixed.items() if not isinstance(value, str | None)}
    design = replace(design, truth=design.truth | fixed | drawn)
    data = design.simulate(rng)
    idata = sample(data, {name: group[0] if len(group) == 1 else list(group) for name, group in chosen.items()})
    posterior, truth = results.checked_groups(idata)["posterior"], design.true_values()
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if count < RANKED_DRAWS:
        raise OptionError(f"Calibration needs at least {RANKED_DRAWS} draws over all the chains.")
    kept = np.linspace(0, count - 1, RANKED_DRAWS).astype(int)
    ranks = {
        label: int(np.sum(x.ravel()[kept] < truth[label]))
        for label, x in diagnostics.components(posterior)
        if label in truth
    }

    if "specification" in posterior.attrs:
        model = results.model_of(idata)
        draws = {name: x.reshape(count, *x.shape[2:])[kept] for name, x in results.posterior_arrays(idata).items()}
        if isinstance(model, LomaxProblem):
            heights, height = (model.pointwise(p["alpha"], p["beta"]).sum(axis=-1) for p in (draws, drawn))
        else:
            heights = model.pointwise(model.parameters(draws)).sum(axis=-1)
            with np.errstate(all="ignore"):
                height = likelihood.logprob(np, model.family, design.law().params, data, model.sample.resolution).sum()
        ranks[LOG_LIKELIHOOD] = int(np.sum(heights < height))
    return {"ranks": ranks, "converged": bool(posterior.attrs.get("converged", True))}


def uniformity(counts: np.ndarray) -> float:
    """The p-value of a chi-squared test that the ranks' histogram is flat."""
    from scipy.stats import chisquare

    return float(chisquare(counts).pvalue)


def plot_ranks(histograms: Mapping[str, np.ndarray]) -> Any:
    """A figure of rank histograms, each with the band that holds 99% of a right sampler's bars."""
    from matplotlib.figure import Figure
    from scipy.stats import binom

    columns = min(len(histograms), 4)
    rows = -(-len(histograms) // columns)
    figure = Figure(figsize=(2.8 * columns, 2.3 * rows), layout="constrained")
    for place, (title, counts) in enumerate(histograms.items(), 1):
        ax, width = figure.add_subplot(rows, columns, place), (RANKED_DRAWS + 1) / BINS
        ax.axhspan(*binom.interval(0.99, counts.sum(), 1 / BINS), color="0.88")
        ax.bar(np.arange(BINS) * width, counts, width, align="edge", color="C0", alpha=0.8, edgecolor="white")
        ax.set_title(f"{title}\np = {uniformity(counts):.2g}", fontsize=9, parse_math=False)
        ax.set(
            xlim=(0, RANKED_DRAWS + 1), xlabel="rank of the true value", ylabel="replications" * (place % columns == 1)
        )
    return figure
