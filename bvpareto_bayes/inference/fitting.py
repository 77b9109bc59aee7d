"""The fits: from data and options to an ArviZ result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, OptionError, warn
from bvpareto_bayes.inference import methods, results
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks import empirical_bayes as tuned
from bvpareto_bayes.models.shocks.preparation import prepare, prepare_lomax
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.records import lifetimes
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support import compat


def fit(
    data: Any,
    family: str = "auto",
    *,
    columns: Any = None,
    threshold: Any = None,
    threshold_quantile: Any = None,
    loc: Any = None,
    scale: Any = None,
    resolution: Any = None,
    censored: Any = None,
    priors: Mapping[str, Any] | None = None,
    empirical_bayes: bool = False,
    method: str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    read_options: Mapping[str, Any] | None = None,
) -> Any:
    """Sample the posterior of a shock model.

    Parameters
    ----------
    data
        An array, a data frame, the path of a table, or the name of a bundled data set.
    family
        ``"marshall-olkin"``, ``"block-basu"``, ``"geometric-marshall-olkin"``, ``"geometric-block-basu"`` or
        ``"burr3"``. ``"auto"`` takes the first where the data have a tie line, else the second, and says which.
    columns
        Two or more columns, by name or position.
    threshold, threshold_quantile
        Keeps the rows strictly above it in every column; by value, or by each column's quantile.
    loc, scale
        Numbers fix them and ``"estimate"`` estimates them; ``scale="shared"`` estimates one for all columns. Left
        out, they are estimated, except that ``loc`` is the threshold if there is one, and ``burr3`` takes 0 and 1.
    resolution
        The rounding step, one number or one a column. Left out, a grid that matters is detected, used and reported;
        0 declares the values exact.
    censored
        Right-censoring: booleans shaped like the data, or ``{column: flag column}``.
    priors
        For any of ``"alpha"``, ``"sigma"``, ``"mu"``, ``"theta"`` and ``"c"``: one prior for all its components, or
        a list. Each comes from `bvpareto_bayes.priors`, or is any ``pm.X.dist(...)``.
    empirical_bayes
        Tune the priors' hyperparameters to the data first. The result is marked approximate.
    method
        ``"auto"``, ``"collapsed"``, ``"step-out"``, ``"discontinuous"``, ``"importance"`` and ``"nuts"`` are exact;
        ``"marginal"`` and ``"lindley"`` are approximate.
    draws, tune, chains, cores, random_seed, progressbar
        As in ``pm.sample``. One seed gives one result, whatever ``cores`` is.
    read_options
        For a path: the keyword arguments of `read_table`.

    Returns
    -------
    InferenceData or DataTree
        ArviZ's container. It holds the data and the specification too, so that it can be analysed after `load`.
    """
    return as_result(fit_groups(**locals()))


def fit_groups(
    data: Any,
    family: str = "auto",
    *,
    empirical_bayes: bool = False,
    method: str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    **model: Any,
) -> compat.Groups:
    """`fit`, giving plain xarray groups, for callers that have no need to import ArviZ.

    The family ``"lomax"`` is `fit_lomax` on a table's time and group columns.
    """
    settings = Settings.of(method, draws, tune, chains, cores, random_seed, progressbar)
    if family == "lomax":
        if empirical_bayes:
            raise OptionError("empirical_bayes does not apply to Lomax samples. Leave it out.")
        return _solve_lomax(prepare_lomax(**lifetimes.from_table(data, **model)), settings)
    if model.pop("stop_after", None) is not None:
        raise OptionError("stop_after applies to Lomax samples only. Use the family 'lomax', or leave it out.")
    problem = prepare(data, family, use_ties=method != "marginal", **model)
    if method == "marginal":
        problem = replace(problem, line=None)
    return solve(problem, settings, empirical_bayes)


def solve(problem: ShockProblem | LomaxProblem, settings: Settings, empirical_bayes: bool = False) -> compat.Groups:
    """The groups of a prepared problem's result."""
    settings, rng = methods.resolve(problem, settings), np.random.default_rng(settings.random_seed)
    if empirical_bayes and isinstance(problem, ShockProblem):
        problem = tuned.tune_priors(problem, settings.tune, rng)
    found = methods.run(problem, settings, rng)
    if empirical_bayes:
        found.approximation = f"{found.approximation} {tuned.APPROXIMATION}".strip()
    return results.assemble(problem, found, settings.stored() | {"empirical_bayes": bool(empirical_bayes)})


def as_result(groups: compat.Groups) -> Any:
    """ArviZ's container, with the posterior's attributes on it too."""
    return compat.container(groups, groups["posterior"].attrs)


def fit_lomax(
    time: Any,
    group: Any = None,
    *,
    censored: Any = None,
    stop_after: int | None = None,
    priors: Mapping[str, Any] | None = None,
    method: str = "auto",
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Any:
    """Sample the posterior of right-censored Lomax samples, with survival function ``(1 + beta t) ** -alpha``.

    Parameters
    ----------
    time, group
        Each unit's time, and the label of its sample. Without ``group`` there is one sample.
    censored
        True where the unit was still alive at its time.
    stop_after
        Joint type-II censoring: the test ends at this many failures over all groups, and censors the other units.
    priors
        For ``"alpha"`` and ``"beta"``: one prior, or one for each group in sorted order.
    method, draws, tune, chains, cores, random_seed, progressbar
        As in `fit`.

    Returns
    -------
    InferenceData or DataTree
        With ``alpha``, ``beta`` and ``sigma = 1 / beta`` over the dimension ``group``.
    """
    settings = Settings.of(method, draws, tune, chains, cores, random_seed, progressbar)
    problem = prepare_lomax(time, group, censored=censored, stop_after=stop_after, priors=priors)
    return as_result(_solve_lomax(problem, settings))


def _solve_lomax(problem: LomaxProblem, settings: Settings) -> compat.Groups:
    if zeros := int(np.sum((problem.time == 0) & ~problem.censored)):
        note = (
            f"{zeros} failure(s) are at time 0, where the density grows without bound with beta. If the times were "
            "rounded, give these a quarter of the step."
        )
        # A few such factors outweigh any log-normal prior, and move the posterior to an absurd beta.
        if zeros > 2:
            raise DataError(note)
        warn(note, DataWarning)
        problem = replace(problem, notes=(*problem.notes, note))
    for index in np.flatnonzero(problem.failures == 0).tolist():
        label = problem.labels[index]
        if not problem.priors["alpha"][min(index, len(problem.priors["alpha"]) - 1)].proper:
            raise OptionError(f"Group {label!r} has no failures, so it needs a proper prior on alpha. Use Gamma.")
        note = f"Group {label!r} has no failures, so its posterior rests on the prior."
        warn(note, EstimateWarning)
        problem = replace(problem, notes=(*problem.notes, note))
    return solve(problem, settings)


def build_model(
    data: Any,
    family: str = "auto",
    *,
    columns: Any = None,
    threshold: Any = None,
    threshold_quantile: Any = None,
    loc: Any = None,
    scale: Any = None,
    resolution: Any = None,
    censored: Any = None,
    priors: Mapping[str, Any] | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> Any:
    """The ``pm.Model`` that `fit` samples, for the same arguments.

    Where its likelihood is not smooth, ``pm.sample`` picks a slice sampler of this package in place of NUTS.
    """
    problem = prepare(**locals())
    from bvpareto_bayes.inference.through_pymc import model_of

    return model_of(problem)
