"""The classical estimates: from data and options to a result with confidence intervals."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, MethodError, OptionError, unknown, warn
from bvpareto_bayes.inference.confidence import Solution, confidence_table
from bvpareto_bayes.inference.preparing import prepare, usual_family
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.estimate import BOUNDARY, CONVERGED, DIRECT, NO_MAXIMUM, NOT_CONVERGED, Stopping
from bvpareto_bayes.models.model import Model, components, noted, threshold_lines
from bvpareto_bayes.models.parameters import unflatten
from bvpareto_bayes.options import EstimatorOptions, MleOptions, chosen, takes
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import per_margin, probability, seed_of, whole_number
from bvpareto_bayes.support.parallel import core_count
from bvpareto_bayes.support.types import Seed, Table

_MAX_STEPS = 10_000_000


class MaximumLikelihood:
    """A classical estimate, made by `mle` or `mle_lomax`.

    Attributes
    ----------
    method
        The estimator's name; that of the default is ``"direct"``.
    problem
        The validated data and model.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self._estimate = solution, solution.estimate
        self.problem, self.method = solution.model, solution.method

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, named and shaped as in a posterior; NaN where the likelihood has no maximum."""
        return unflatten(self._estimate.reported, self._estimate.values)

    @property
    def family(self) -> str:
        """The family's name."""
        return self.problem.name

    @property
    def loglik(self) -> float:
        """The log likelihood at the estimate or, where there is no maximum, as far as it was followed."""
        return float(self._estimate.loglik)

    @property
    def status(self) -> str:
        """``"converged"``, ``"boundary"``, ``"not converged"`` or ``"no maximum"``; `notes` says why."""
        return self._estimate.status

    @property
    def converged(self) -> bool:
        """Whether the estimator reached its estimate, on the boundary or inside it."""
        return self.status in (CONVERGED, BOUNDARY)

    @property
    def n_iter(self) -> int:
        """The steps of the iteration; for the default method, those of all its searches together."""
        return int(self._estimate.n_iter)

    @property
    def trace(self) -> np.ndarray:
        """The log likelihood at the start and after each step of a true EM or of Newton-Raphson; else empty."""
        return self._estimate.trace

    @property
    def notes(self) -> tuple[str, ...]:
        """The reasons for the status, and what was decided on the user's behalf."""
        return (*(finding.message for finding in self._estimate.findings), *self._estimate.notes, *self.problem.notes)

    @property
    def thresholds(self) -> tuple[str, ...]:
        """Of a tail family: each threshold, with the rows above it."""
        return tuple(threshold_lines(self.problem))

    @property
    def heading(self) -> str:
        """The model, the estimator and how it ended, in one line."""
        size = f"{self.problem.sample.rows:,} {'rows' if self.problem.sample.group is None else 'units'}"
        return f"{self.family}, {size}, method {self.method}: {self.status}, log likelihood {self.loglik:.4f}"

    @property
    def facts(self) -> dict[str, Any]:
        """All but the estimates, as plain values."""
        names = (
            "family",
            "method",
            "status",
            "converged",
            "loglik",
            "n_iter",
            "notes",
            *["thresholds"] * bool(self.thresholds),
        )
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        labels = list(components(self.problem))
        width = max(map(len, labels))
        rows = (
            f"  {label:<{width}}  {value:.6g}" for label, value in zip(labels, self._estimate.reported, strict=True)
        )
        return "\n".join([self.heading, *rows, *self.thresholds, *self.notes])

    def _repr_html_(self) -> str:
        rows = ([label, f"{x:.6g}"] for label, x in zip(components(self.problem), self._estimate.reported, strict=True))
        table = markup.table(["Parameter", "Estimate"], rows)
        return markup.for_notebook(
            markup.tag("p", self.heading), table, markup.listing((*self.thresholds, *self.notes))
        )

    def estimates(self) -> pd.DataFrame:
        """The estimates alone, indexed as by `summary`."""
        return pd.DataFrame({"estimate": self._estimate.reported}, index=list(components(self.problem)))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimates, with the default intervals where those need no bootstrap; ``attrs`` holds the rest."""
        prob = probability("prob", prob)
        table = self.confint(prob=prob) if self._estimate.maximises else self.estimates()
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
        replicates, random_seed, cores, progressbar
            For the bootstrap. One seed gives one result, whatever ``cores`` is.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``, indexed as by `bvpareto_bayes.summary`. A limit that does
            not exist is NaN, and so is ``se`` for a pivot; for a percentile interval it is the replicates' spread.
        """
        resampling = resample, replicates, seed_of(random_seed), core_count(cores), bool(progressbar)
        return confidence_table(self.solution, method, probability("prob", prob), *resampling)


@takes(MleOptions)
def mle(data: Table, family: str = "auto", **options: Unpack[MleOptions]) -> MaximumLikelihood:
    """Estimate a model by maximum likelihood, or by one of the published moment and EM estimators.

    Parameters
    ----------
    data, family
        The data and the kind of model, as `fit` takes them. A tail may have one or two columns.
    {options}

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
    method, stopping = plan(registry.model_class(usual_family(family, options)), options)
    return solve(prepare(data, family, options), method, stopping)


def plan(kind: type[Model], options: Mapping[str, Any]) -> tuple[str, Stopping]:
    """The checked estimator that the options ask for, and when it is to stop."""
    given = chosen(EstimatorOptions, options)
    method = DIRECT if given["method"] == "auto" else given["method"]
    if method != DIRECT and (not isinstance(method, str) or method not in kind.estimators()):
        raise unknown("method", method, ("auto", *kind.estimators()))
    tolerance = float(per_margin("tol", given["tol"], 1, positive=True)[0])
    if tolerance >= 1:
        raise OptionError(f"tol is a relative error, so it must be below 1 (such as 1e-7), not {given['tol']!r}.")
    return method, Stopping(tolerance, whole_number("max_iter", given["max_iter"], 1, _MAX_STEPS))


def solve(model: Model, method: str, stopping: Stopping) -> MaximumLikelihood:
    """The estimate of a prepared model."""
    if model.terms.pool:
        raise MethodError("Pooling needs a posterior. Use fit, or make the group a plain term.")
    if model.terms and method != DIRECT:
        raise MethodError(f"method={method!r} takes no covariates. Leave method out.")
    found = {each: each.estimate(method, stopping) for each in model.alternatives()}
    model, estimate = max(
        found.items(), key=lambda pair: (pair[1].status != NO_MAXIMUM, pair[1].loglik - len(components(pair[0])))
    )
    if len(found) > 1:
        heights = ", ".join(f"{each.name} {other.loglik:.2f}" for each, other in found.items())
        model = noted(
            model,
            f"{model.name} has the highest log likelihood ({heights}), less 1 for each parameter. "
            "The intervals ignore that choice.",
        )
    for status, message in estimate.findings:
        warn(message, ConvergenceWarning if status == NOT_CONVERGED else EstimateWarning)
    return MaximumLikelihood(Solution(model, estimate, method, stopping))
