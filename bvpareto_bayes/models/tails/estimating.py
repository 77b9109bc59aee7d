"""One tail family's maximum likelihood, and what must be said of it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding
from bvpareto_bayes.models.mle.smooth import maximise
from bvpareto_bayes.models.parameters import unbounded
from bvpareto_bayes.models.tails.margins import KNOTS

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.base import TailModel


def estimated(model: "TailModel") -> Estimate:
    found, closing, notes = maximise(model), [], []
    with np.errstate(all="ignore"):
        margins = model.margin(np, found.values | {"threshold": model.threshold, KNOTS: model.knots})
        room = margins.scale(model.sample.ends[0].max(axis=0) - model.threshold) / found.values["sigma"]
    for name in (kept := [name for name, each in model.families[0].parameters.items() if each.penalised]):
        x, support = np.ravel(found.values[name]), model.parameters[name].support
        penalty = prior_sets.log_density(model.priors[name], support, x) + unbounded(support, x)[1].sum()
        found = replace(found, loglik=found.loglik - float(penalty))
    if kept:
        notes.append(f"This maximises the likelihood penalised by the prior of {' and '.join(kept)}.")
    for name, xi, left in zip(model.names, found.values["xi"], room, strict=True):
        if (xi < -1 and left < 1e-3) or abs(left) < 1e-12:  # The search may stall at the end on its way there.
            message = f"xi[{name}] falls below -1, where the tail's end closes in on the largest value."
            closing.append(Finding(NO_MAXIMUM, f"The likelihood has no maximum: {message} Use a Bayesian fit."))
        elif xi < -0.5:
            notes.append(f"xi[{name}] is below -1/2, where intervals from the information do not hold (Smith, 1985).")
    independent = ": tau is 0.", ": tau is 0, so the tails show no positive dependence."
    findings = closing or [Finding(status, message.replace(*independent)) for status, message in found.findings]
    if model.sample.selected is not None:  # Every event of one series exceeds the level that selected it.
        findings = [each for each in findings if not each.message.endswith(f": zeta[{model.names[0]}] is 1.")]
    return replace(found, findings=tuple(findings), notes=(*found.notes, *notes))
