"""Simulation-based calibration (Talts and others, 2018): parameters from the prior, data from them, and a fit.

Under a right sampler, each true value's rank among its posterior draws is uniform. The log likelihood is ranked
too, since a sampler that ignores the data passes on the parameters alone (Modrak and others, 2023).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, evenly
from bvpareto_bayes.batch.ledger import Outcome
from bvpareto_bayes.batch.specifications import Scenario
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.prior_sets import PriorSet, draw, is_builtin, is_proper, resolve
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support.types import Posterior, PriorChoices

BINS = 10
RANKED_DRAWS = 99
"""Spread evenly over all the draws, so that they are nearly independent; the ranks are then 0 to 99."""


LOG_LIKELIHOOD = "log likelihood"


def calibration_priors(design: Scenario, given: "PriorChoices | None") -> PriorSet:
    """The priors to simulate from and to fit with."""
    if design.options["family"] != design.family:
        raise OptionError(f"Calibration fits the family that it simulates, so model.family must be {design.family!r}.")
    parameters, defaults = design.law.calibration(design.options)
    chosen = resolve(given, parameters, design.law.coords, defaults, design.law.takes)
    if not (is_builtin(chosen) and is_proper(chosen)):
        raise OptionError("Calibration draws from the priors, so they must be proper ones from bv.priors.")
    return chosen


def rank_replication(
    design: Scenario, chosen: PriorSet, sample: Callable[..., Posterior], rng: np.random.Generator
) -> Outcome:
    """One replication's ranks; ``sample(data, priors=)`` gives the posterior."""
    drawn = {}
    for name, parameter in design.law.calibration(design.options)[0].items():
        values = np.ravel([draw(prior, parameter, 1, rng) for prior in chosen[name]])
        drawn[name] = values if parameter.dims else values[0]
    design = replace(design, truth=design.law.at_draw(drawn, design.options))
    data = design.simulate(rng)
    idata = sample(data, priors={name: group[0] if len(group) == 1 else list(group) for name, group in chosen.items()})
    posterior, truth = results.checked_groups(idata)["posterior"], design.true_values()
    draws = {label: x.ravel() for label, x in diagnostics.components(posterior) if label in truth}
    if (count := posterior.sizes["chain"] * posterior.sizes["draw"]) < RANKED_DRAWS:
        raise OptionError(f"Calibration needs at least {RANKED_DRAWS} draws over all the chains.")
    if "specification" in posterior.attrs:
        fitted = Fitted.of_posterior(idata)
        draws[LOG_LIKELIHOOD] = fitted.pointwise(None, evenly(count, RANKED_DRAWS)).sum(axis=1)
        # The rows as they were drawn: a fit puts tied ones on the line that it finds, a rounding error off the true.
        rows = replace(fitted.sample, values=data) if isinstance(data, np.ndarray) else fitted.sample
        truth[LOG_LIKELIHOOD] = fitted.model.with_sample(rows).pointwise(design.law.law[None]).sum()
    ranks = {label: {"rank": int(np.sum(x[evenly(len(x), RANKED_DRAWS)] < truth[label]))} for label, x in draws.items()}
    return {"parameters": ranks, "status": "ok" if posterior.attrs.get("converged", True) else "unconverged"}


def uniformity(counts: np.ndarray) -> float:
    """The p-value of a chi-squared test that the ranks' histogram is flat."""
    from scipy.stats import chisquare

    return float(chisquare(counts).pvalue)


def plot_ranks(histograms: Mapping[str, np.ndarray]) -> Any:
    """A figure of rank histograms, each with the band that holds 99% of a right sampler's bars."""
    from matplotlib.figure import Figure
    from scipy.stats import binom

    columns, width = min(len(histograms), 4), (RANKED_DRAWS + 1) / BINS
    rows = -(-len(histograms) // columns)
    figure = Figure(figsize=(2.8 * columns, 2.3 * rows), layout="constrained")
    figure.supylabel("replications", fontsize="medium")
    for place, (title, counts) in enumerate(histograms.items(), 1):
        ax = figure.add_subplot(rows, columns, place, xmargin=0, xlabel="rank of the true value")
        ax.axhspan(*binom.interval(0.99, counts.sum(), 1 / BINS), color="0.88")
        ax.bar(np.arange(BINS) * width, counts, width, align="edge", alpha=0.8, edgecolor="white")
        ax.set_title(f"{title}\np = {uniformity(counts):.2g}", fontsize=9, parse_math=False)
    return figure
