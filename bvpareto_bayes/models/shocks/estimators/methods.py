"""The estimators by name, and the models and data that each holds for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.estimate import DIRECT, Estimate, Stopping
from bvpareto_bayes.models.shocks.estimators import em, moments, univariate
from bvpareto_bayes.models.shocks.estimators.direct import maximise
from bvpareto_bayes.models.shocks.estimators.information import ShockEstimate
from bvpareto_bayes.models.shocks.estimators.margins import Margins
from bvpareto_bayes.models.shocks.family import BLOCK_BASU, BURR3, FAMILIES, MARSHALL_OLKIN, Family

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


@dataclass(frozen=True)
class Method:
    """A published estimator for exact rows.

    Attributes
    ----------
    pairs_only
        It takes two columns even where the family takes more.
    uses_ties
        It needs to know which rows are tied.
    known_margins
        It estimates no location or scale, in any family.
    """

    run: Callable[["ShockModel", Stopping], Estimate]
    families: tuple[Family, ...] = (MARSHALL_OLKIN,)
    pairs_only: bool = False
    uses_ties: bool = True
    known_margins: bool = False


def _matching(coefficient: moments.Matching) -> Method:
    return Method(lambda problem, _: moments.by_moments(problem, coefficient), uses_ties=False)


def _counting(**choices: Any) -> Method:
    return Method(
        partial(em.run_em, scheme=em.Scheme(expected_counts=True, **choices)), pairs_only=True, uses_ties=False
    )


def _plain_em(problem: "ShockModel", stopping: Stopping) -> Estimate:
    """Block-Basu columns are not Lomax, so their scales have no estimate of their own to stay at."""
    return em.run_em(problem, stopping, em.Scheme(None if problem.family.singular else em.gradient_step))


def _gradient_em(problem: "ShockModel", stopping: Stopping) -> Estimate:
    return em.run_em(problem, stopping, em.Scheme(em.gradient_step, expected_counts=problem.family.singular))


PUBLISHED = {
    "moments-pearson": _matching(moments.pearson),
    "moments-spearman": _matching(moments.spearman),
    "moments-kendall": _matching(moments.kendall),
    "marginal-then-joint": Method(lambda problem, _: moments.marginal_then_joint(problem)),
    "em": Method(_plain_em, tuple(FAMILIES.values())),
    "em-adapted": Method(partial(em.run_em, scheme=em.Scheme(Margins.solved, latent_times=True))),
    "em-expected-counts": _counting(),
    "em-gradient": replace(_counting(), run=_gradient_em, families=(MARSHALL_OLKIN, BLOCK_BASU)),
    "em-fixed-point": _counting(scales=em.fixed_point_step),
    "em-two-stage": _counting(scales=em.fixed_point_step, two_stages=True),
    "em-mean-ties": Method(partial(em.run_em, scheme=em.Scheme(mean_ties=True)), (BLOCK_BASU,), known_margins=True),
    "ecm": Method(_plain_em, (BURR3,)),
    "univariate": Method(lambda problem, _: univariate.by_univariate_fits(problem), (BURR3,)),
}


def run(problem: "ShockModel", method: str, stopping: Stopping) -> Estimate:
    """The estimate by the direct search, or by a published method."""
    if method != DIRECT:
        _check(problem, method)
    found = maximise(problem) if method == DIRECT else PUBLISHED[method].run(problem, stopping)
    return ShockEstimate(**vars(found), problem=problem)


def _check(problem: "ShockModel", name: str) -> None:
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
    elif sample.margins > 2 and (method.pairs_only or not family.singular):
        reason = f"takes two columns under {family.name}, not {sample.margins}. Fit them in pairs"
    elif (family.extras or method.known_margins) and (problem.loc is None or problem.scale is None):
        reason = f"needs known margins under {family.name}. Give numbers for loc and scale"
    else:
        return
    raise MethodError(f"method={name!r} {reason}, or use method='auto'.")
