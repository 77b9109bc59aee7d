"""An estimate's parameters by name, and the edges of their space."""

from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.estimate import BOUNDARY, Finding
from bvpareto_bayes.models.parameters import Values, labelled_components
from bvpareto_bayes.models.shocks.family import Parameters

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def estimated(problem: "ShockModel", p: Parameters) -> Values:
    """The parameters that the problem leaves open, with any batch axes."""
    return {name: np.array(getattr(p, name), dtype=float) for name in problem.sizes}


def boundaries(problem: "ShockModel", p: Parameters, within: float) -> tuple[Finding, ...]:
    """The edges of the parameter space that ``p`` is ``within`` a relative distance of."""
    labels = list(labelled_components({"alpha": ("shock",)}, problem.coords))
    # An own rate is compared with its margin's whole rate, since margins on different scales differ without limit.
    shares = np.r_[p.alpha[0] / (p.alpha[0] + p.alpha[1:].min()), p.alpha[1:] / (p.alpha[0] + p.alpha[1:])]
    messages = []
    if shares[0] < within:
        messages.append(f"{labels[0]} is 0, so the data show no common shock")
    if vanished := [labels[j] for j in np.flatnonzero(shares[1:] < within) + 1]:
        rest = ", and only their ratios matter" if len(vanished) == problem.sample.margins else ""
        messages.append(f"{' and '.join(vanished)} tend{'s' * (len(vanished) == 1)} to 0{rest}")
    if p.theta is not None and p.theta > 1 - within:
        messages.append("theta is 1, so the data show no compounding")
    return tuple(Finding(BOUNDARY, f"The estimate is on the boundary: {message}.") for message in messages)
