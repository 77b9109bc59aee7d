"""The shock families' estimators by name, and the models and data that each holds for."""

from functools import partial

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import DIRECT, Estimate, Stopping
from bvpareto_bayes.models.shocks.estimators import em, margins
from bvpareto_bayes.models.shocks.estimators.direct import maximise
from bvpareto_bayes.models.shocks.estimators.em import Method
from bvpareto_bayes.models.shocks.estimators.information import ShockEstimate
from bvpareto_bayes.models.shocks.family import BLOCK_BASU, BURR3, FAMILIES, MARSHALL_OLKIN
from bvpareto_bayes.models.shocks.geometry import Geometry

_COUNTING = Method(expected_counts=True, uses_ties=False)

PUBLISHED = {
    **{
        f"moments-{matching.__name__}": Method(closed=partial(margins.by_moments, matching), uses_ties=False)
        for matching in (margins.pearson, margins.spearman, margins.kendall)
    },
    "marginal-then-joint": Method(closed=margins.marginal_then_joint),
    "em": Method(tuple(FAMILIES.values())),
    "em-adapted": Method(scales=margins.Margins.solved, latent_times=True),
    "em-expected-counts": _COUNTING,
    "em-gradient": _COUNTING._replace(families=(MARSHALL_OLKIN, BLOCK_BASU), scales=em.gradient_step),
    "em-fixed-point": _COUNTING._replace(scales=em.fixed_point_step),
    "em-two-stage": _COUNTING._replace(scales=em.fixed_point_step, two_stages=True),
    "em-mean-ties": Method((BLOCK_BASU,), mean_ties=True),
    "ecm": Method((BURR3,)),
    "univariate": Method((BURR3,), margins.by_univariate_fits),
}


@np.errstate(all="ignore")
def run(problem: Geometry, name: str, stopping: Stopping) -> Estimate:
    """The estimate by the direct search, or by a published method."""
    if name == DIRECT:
        return maximise(problem)
    _check(problem, name)
    method, columns = PUBLISHED[name], margins.Margins(problem)
    found = method.closed(columns) if method.closed else em.run_em(columns, method, stopping)
    return ShockEstimate(**vars(found), problem=problem) if found.maximises else found


def _check(problem: Geometry, name: str) -> None:
    method, family, sample = PUBLISHED[name], problem.family, problem.sample
    if family not in method.families:
        others = ", ".join(repr(other) for other, each in PUBLISHED.items() if family in each.families)
        reason = f"is for {' and '.join(each.name for each in method.families)}, not {family.name}. Use {others}"
    elif sample.absent.any():
        reason = "cannot use a row that lacks a value. Pass missing='drop'"
    elif sample.marks:
        reason = f"cannot use censored values, intervals or entry points. Leave {' and '.join(sample.marks)} out"
    elif sample.resolution is not None:
        reason = "takes the values as exact, and these are rounded. Pass resolution=0 to ignore that"
    elif sample.margins > 2 and (method.expected_counts or not family.singular):
        reason = f"takes two columns under {family.name}, not {sample.margins}. Fit them in pairs"
    elif (family.extras or method.mean_ties) and (problem.loc is None or problem.scale is None):
        reason = f"needs known margins under {family.name}. Give numbers for loc and scale"
    else:
        return
    raise MethodError(f"method={name!r} {reason}, or use method='auto'.")
