"""The classical estimates: from data and options to a result with confidence intervals."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import pandas as pd

from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, MethodError, OptionError, one_of, warn
from bvpareto_bayes.inference.confidence import Solution, confidence_table
from bvpareto_bayes.inference.preparing import prepare, usual_family
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.estimate import BOUNDARY, CONVERGED, DIRECT, NO_MAXIMUM, NOT_CONVERGED, Stopping
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.parameters import unflatten
from bvpareto_bayes.options import EstimatorOptions, MleOptions, chosen
from bvpareto_bayes.signatures import takes
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import one_number, probability, seed_of, whole_number
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Seed, Table

_MAX_STEPS = 10_000_000
_FIGURE = "{:.6g}".format


class MaximumLikelihood:
    """A classical estimate, made by `mle` or `mle_lomax`.

    Attributes
    ----------
    params
        The estimates, named and shaped as in a posterior; NaN where the likelihood has no maximum.
    family, method, problem
        The family's name; the estimator's, which by default is ``"direct"``; and the validated data and model.
    loglik
        The log likelihood at the estimate or, where there is no maximum, as far as it was followed.
    status, converged
        ``"converged"``, ``"boundary"``, ``"not converged"`` or ``"no maximum"``. The first two count as converged.
    notes
        The reasons for the status, and what was decided on the user's behalf.
    n_iter
        The steps of the iteration; for the default method, those of all its searches together.
    trace
        The log likelihood at the start and after each step of a true EM or of Newton-Raphson; else empty.
    thresholds
        Of a tail family: each threshold, with the rows above it.
    """

    def __init__(self, solution: Solution) -> None:
        model, found = solution.model, solution.estimate
        self.solution, self.problem, self.family, self.method = solution, model, model.name, solution.method
        self.params, self.loglik = unflatten(found.reported, found.values), float(found.loglik)
        self.status, self.converged = found.status, found.status in (CONVERGED, BOUNDARY)
        self.notes = (*(finding.message for finding in found.findings), *found.notes, *model.notes)
        self.n_iter, self.trace, self.thresholds = int(found.n_iter), found.trace, tuple(model.threshold_lines())

    @property
    def heading(self) -> str:
        """The model, the estimator and how it ended, in one line."""
        rows = self.problem.sample.rows
        return f"{self.family}, {rows:,} rows, method {self.method}: {self.status}, log likelihood {self.loglik:.4f}"

    @property
    def facts(self) -> dict[str, Any]:
        """All but the estimates, as plain values."""
        names = "family", "method", "status", "converged", "loglik", "n_iter", "notes", "thresholds"
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        table = self.estimates().to_string(header=False, float_format=_FIGURE)
        return "\n".join([self.heading, table, *self.thresholds, *self.notes])

    def _repr_html_(self) -> str:
        table = self.estimates().to_html(float_format=_FIGURE)
        return markup.for_notebook(markup.tag("p", self.heading), table, markup.listing(self.thresholds + self.notes))

    def estimates(self) -> pd.DataFrame:
        """The estimates alone, indexed as by `summary`."""
        return pd.DataFrame({"estimate": self.solution.estimate.reported}, index=list(self.problem.components()))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimates, with the default intervals where those need no bootstrap; ``attrs`` holds the rest."""
        prob = probability("prob", prob)
        table = self.confint(prob=prob) if self.solution.estimate.maximises else self.estimates()
        table.attrs |= self.facts
        return table

    def confint(
        self,
        method: str = "auto",
        prob: float = 0.95,
        *,
        resample: str = "auto",
        replicates: int = 999,
        random_seed: Seed = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals. A Pareto location always takes the pivot, since the other methods fail at an edge.

        Parameters
        ----------
        method
            ``"profile"`` follows the profile likelihood. ``"wald"`` and ``"log-wald"`` use the observed information,
            on the natural and the log scale. ``"pivot"`` gives the locations alone. ``"percentile"`` and
            ``"studentised"`` are bootstraps. ``"auto"`` is the profile, but takes the information where the relative
            error is below 3% or there is no profile; for an estimator that does not maximise it is ``"percentile"``.
        prob
            The confidence level.
        resample
            ``"parametric"`` draws from the fitted model, and ``"nonparametric"`` from the rows. ``"auto"`` is the
            first, unless the data were censored by an unknown rule.
        replicates, random_seed, cores
            For the bootstrap. One seed gives one result, whatever ``cores`` is.
        progressbar
            Whether a long run shows its progress.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed as by `bvpareto_bayes.summary`. A limit that does
            not exist is NaN, and so is ``se`` for a pivot; for a percentile interval it is the replicates' spread.
        """
        prob = probability("prob", prob)
        with using(cores, progressbar, "Confidence limits"):
            return confidence_table(self.solution, method, prob, resample, replicates, seed_of(random_seed))


@takes(MleOptions)
def mle(data: Table, family: str = "auto", **options: Unpack[MleOptions]) -> MaximumLikelihood:
    """Estimate a model by maximum likelihood, or by one of the published moment and EM estimators.

    Parameters
    ----------
    data, family
        The data and the kind of model, as `fit` takes them. A tail may have one or two columns.

    Returns
    -------
    MaximumLikelihood
        With ``params``, ``loglik``, ``status``, ``notes``, ``summary()`` and ``confint()``. Any status but
        ``"converged"`` also comes as a warning.

    Examples
    --------
    >>> x = bv.distribution("marshall-olkin", alpha=[1, 2, 2]).rvs(20_000, random_state=1)
    >>> bv.mle(x, "marshall-olkin", loc=0, scale=1).params["alpha"].round(1)
    array([1., 2., 2.])
    """
    return solve(partial(prepare, data, family, options), usual_family(family, options), options)


def solve(prepared: Callable[[], Model], family: str, options: Mapping[str, Any]) -> MaximumLikelihood:
    """The estimate of a model, which is ``prepared`` once the options have been checked."""
    given = chosen(EstimatorOptions, options)
    method = DIRECT if given["method"] == "auto" else given["method"]
    if method != DIRECT:
        one_of("method", method, ("auto", *registry.model_class(family).estimators()))
    tolerance = one_number("tol", given["tol"], positive=True)
    if tolerance >= 1:
        raise OptionError(f"tol is a relative error, so it must be below 1 (such as 1e-7), not {given['tol']!r}.")
    stopping = Stopping(tolerance, whole_number("max_iter", given["max_iter"], 1, _MAX_STEPS))
    with using(None, given["progressbar"], "Estimating"):
        return _best(prepared(), method, stopping)


def _best(model: Model, method: str, stopping: Stopping) -> MaximumLikelihood:
    if model.terms.pool:
        raise MethodError("Pooling needs a posterior. Use fit, or make the group a plain term.")
    if model.terms and method != DIRECT:
        raise MethodError(f"method={method!r} takes no covariates. Leave method out.")
    found = {each: each.estimate(method, stopping) for each in model.alternatives()}
    model, estimate = max(
        found.items(), key=lambda pair: (pair[1].status != NO_MAXIMUM, pair[1].loglik - len(pair[0].components()))
    )
    if len(found) > 1:
        heights = ", ".join(f"{each.name} {other.loglik:.2f}" for each, other in found.items())
        model = model.noted(
            f"{model.name} has the highest log likelihood ({heights}), less 1 for each parameter. "
            "The intervals ignore that choice."
        )
    for status, message in estimate.findings:
        warn(message, ConvergenceWarning if status == NOT_CONVERGED else EstimateWarning)
    return MaximumLikelihood(Solution(model, estimate, method, stopping))
