"""The classical estimates: from data and options to a result with confidence intervals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EstimateWarning,
    OptionError,
    unknown,
    warn,
)
from bvpareto_bayes.inference.confidence import Resampling, Solution, confidence_table
from bvpareto_bayes.models.estimate import BOUNDARY, CONVERGED, NOT_CONVERGED, Stopping, components
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.estimators import methods
from bvpareto_bayes.models.shocks.family import FAMILIES, MARSHALL_OLKIN
from bvpareto_bayes.models.shocks.preparation import prepare, prepare_lomax
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.records import lifetimes
from bvpareto_bayes.support.arguments import per_margin, probability, seed_of, whole_number
from bvpareto_bayes.support.parallel import core_count

_USUAL = Stopping()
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
        self._solution, self._estimate = solution, solution.estimate
        self.problem, self.method = solution.model, solution.method

    @property
    def params(self) -> dict[str, np.ndarray]:
        """The estimates, named and shaped as in a posterior; NaN where the likelihood has no maximum."""
        values, flat = self._estimate.values, self._estimate.reported
        parts = np.split(flat, np.cumsum([value.size for value in values.values()])[:-1])
        return {name: part.reshape(values[name].shape) for name, part in zip(values, parts, strict=True)}

    @property
    def family(self) -> str:
        """The family's name."""
        return self.problem.family.name if isinstance(self.problem, ShockProblem) else "lomax"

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
    def heading(self) -> str:
        """The model, the estimator and how it ended, in one line."""
        problem = self.problem
        size = f"{problem.sample.rows:,} rows" if isinstance(problem, ShockProblem) else f"{len(problem.time):,} units"
        return f"{self.family}, {size}, method {self.method}: {self.status}, log likelihood {self.loglik:.4f}"

    @property
    def facts(self) -> dict[str, Any]:
        """All but the estimates, as plain values."""
        names = ("family", "method", "status", "converged", "loglik", "n_iter", "notes")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        labels = components(self.problem)[1]
        width = max(map(len, labels))
        rows = (
            f"  {label:<{width}}  {value:.6g}" for label, value in zip(labels, self._estimate.reported, strict=True)
        )
        return "\n".join([self.heading, *rows, *self.notes])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimates, with the default intervals where those need no bootstrap; ``attrs`` holds the rest."""
        prob = probability("prob", prob)
        table = pd.DataFrame({"estimate": self._estimate.reported}, index=components(self.problem)[1])
        if self._estimate.maximises:
            table = self.confint(prob=prob)
        table.attrs |= self.facts
        return table

    def confint(
        self,
        method: str = "auto",
        prob: float = 0.95,
        *,
        resample: str = "auto",
        replicates: int = 999,
        random_seed: Any = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals. A Pareto location always takes the pivot, since the other methods fail at an edge.

        Parameters
        ----------
        method
            ``"wald"`` and ``"log-wald"`` use the observed information, on the natural and the log scale. ``"pivot"``
            gives the locations alone. ``"percentile"`` and ``"studentised"`` are bootstraps. ``"auto"`` is
            ``"log-wald"``, but on the natural scale for a rate that may be 0; for an estimator that does not
            maximise the likelihood it is ``"percentile"``.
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
        resampling = Resampling(resample, replicates, seed_of(random_seed), core_count(cores), bool(progressbar))
        return confidence_table(self._solution, method, probability("prob", prob), resampling)


def mle(
    data: Any,
    family: str = "auto",
    *,
    method: str = "auto",
    columns: Any = None,
    threshold: Any = None,
    threshold_quantile: Any = None,
    loc: Any = None,
    scale: Any = None,
    resolution: Any = None,
    censored: Any = None,
    stop_after: int | None = None,
    tol: float = _USUAL.tol,
    max_iter: int = _USUAL.max_iter,
    read_options: Mapping[str, Any] | None = None,
) -> MaximumLikelihood:
    """Estimate a shock model by maximum likelihood, or by one of the published moment and EM estimators.

    Parameters
    ----------
    data, columns, threshold, threshold_quantile, loc, scale, resolution, censored, read_options
        As in `fit`.
    family
        As in `fit`; or ``"lomax"``, which is `mle_lomax` on a table whose ``columns`` are the time and the group.
    method
        ``"auto"`` finds the maximum. The others take exact, uncensored rows: ``"em"`` for every family; ``"ecm"``
        for Burr III; ``"em-gradient"`` and ``"em-mean-ties"`` for Block-Basu; and for Marshall-Olkin
        ``"moments-pearson"``, ``"moments-spearman"``, ``"moments-kendall"``, ``"marginal-then-joint"``,
        ``"em-adapted"``, ``"em-expected-counts"``, ``"em-gradient"``, ``"em-fixed-point"`` and ``"em-two-stage"``.
    stop_after
        For ``"lomax"``, as in `mle_lomax`.
    tol, max_iter
        An EM algorithm stops within a relative distance ``tol`` of its limit, or after ``max_iter`` steps.

    Returns
    -------
    MaximumLikelihood
        With ``params``, ``loglik``, ``status``, ``notes``, ``summary()`` and ``confint()``. Any status but
        ``"converged"`` also comes as a warning.
    """
    model = {"threshold": threshold, "threshold_quantile": threshold_quantile, "loc": loc, "scale": scale}
    model |= {"columns": columns, "resolution": resolution, "censored": censored, "read_options": read_options}
    if not isinstance(family, str) or family not in ("auto", *FAMILIES, "lomax"):
        raise unknown("family", family, ("auto", *FAMILIES, "lomax"))
    if family == "lomax":
        vectors = lifetimes.from_table(data, stop_after=stop_after, **model)
        return mle_lomax(**vectors, method=method, tol=tol, max_iter=max_iter)
    if stop_after is not None:
        raise OptionError("stop_after applies to Lomax samples only. Use the family 'lomax', or leave it out.")
    method, stopping = methods.resolve(method, for_lomax=False), _stopping(tol, max_iter)
    try:
        problem = prepare(data, family, **model)
    except DataError:
        if family != MARSHALL_OLKIN.name or method == methods.DIRECT or methods.PUBLISHED[method].uses_ties:
            raise
        # This raises again unless the fault was a missing tie line, which these methods do without.
        problem = prepare(data, family, use_ties=False, **model)
        note = "The data have no tie line, which marshall-olkin requires and this method ignores."
        warn(note, DataWarning)
        problem = replace(problem, notes=(*problem.notes, note))
    return _solve(problem, method, stopping)


def mle_lomax(
    time: Any,
    group: Any = None,
    *,
    censored: Any = None,
    stop_after: int | None = None,
    method: str = "auto",
    tol: float = _USUAL.tol,
    max_iter: int = _USUAL.max_iter,
) -> MaximumLikelihood:
    """Estimate right-censored Lomax samples, with survival function ``(1 + beta t) ** -alpha``.

    Parameters
    ----------
    time, group, censored, stop_after
        As in `fit_lomax`.
    method
        ``"auto"`` scans the profile likelihood for its highest maximum; ``"em"`` and ``"newton"`` iterate to one.
    tol, max_iter
        An iteration stops within a relative distance ``tol`` of its limit, or after ``max_iter`` steps.

    Returns
    -------
    MaximumLikelihood
        With ``alpha``, ``beta`` and ``sigma = 1 / beta`` for each group; NaN for a group that has no maximum.
    """
    method, stopping = methods.resolve(method, for_lomax=True), _stopping(tol, max_iter)
    return _solve(prepare_lomax(time, group, censored=censored, stop_after=stop_after), method, stopping)


def _stopping(tol: Any, max_iter: Any) -> Stopping:
    tolerance = float(per_margin("tol", tol, 1, positive=True)[0])
    if tolerance >= 1:
        raise OptionError(f"tol is a relative error, so it must be below 1 (such as 1e-7), not {tol!r}.")
    return Stopping(tolerance, whole_number("max_iter", max_iter, 1, _MAX_STEPS))


def _solve(problem: ShockProblem | LomaxProblem, method: str, stopping: Stopping) -> MaximumLikelihood:
    estimate = methods.run(problem, method, stopping)
    for status, message in estimate.findings:
        warn(message, ConvergenceWarning if status == NOT_CONVERGED else EstimateWarning)
    return MaximumLikelihood(Solution(problem, estimate, method, stopping))
