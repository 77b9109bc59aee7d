"""Simulation studies: replications of simulate-and-fit."""

import os
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.losses import Loss
from bvpareto_bayes.batch import calibration, fits
from bvpareto_bayes.batch.engine import run_tasks
from bvpareto_bayes.batch.ledger import Ledger, Outcome, Task, file_stem, task_seed
from bvpareto_bayes.batch.many import check_names
from bvpareto_bayes.batch.specifications import (
    ModelFile,
    SamplerProfile,
    Scenario,
    Specification,
    check_options,
    fit_arguments,
    load_model,
    load_profiles,
)
from bvpareto_bayes.errors import ConvergenceWarning, DataWarning, EstimateWarning, MethodError, OptionError, warn
from bvpareto_bayes.inference.fitting import fit_groups
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.options import DataOptions, declared
from bvpareto_bayes.records.labels import in_order
from bvpareto_bayes.support.arguments import listed, probability, whole_number
from bvpareto_bayes.support.types import Posterior, Seed
from bvpareto_bayes.support.writing import atomic, table_writer

Sampler: TypeAlias = "Specification | Callable[..., Posterior]"

_PER_COLUMN = [name for name, option in declared(DataOptions).items() if str(option.form).startswith("numbers")]
MAX_REPLICATIONS = 10_000_000
FALSE_ALARM = 0.01
"""The probability that a right sampler fails a calibration study, over all its tests together."""

_CASE = ["model", "rows", "stop_after", "sampler"]
_COUNTS = ["replications", "failed", "refused", "unconverged"]
_MEANS = ["average", "mse", "length", "coverage", "hpd_length", "hpd_coverage", "iterations", "loglik"]


@dataclass(frozen=True, repr=False)
class Study:
    """The outcome of `study`.

    Attributes
    ----------
    table
        A row for each design, sampler and parameter. Each figure has its Monte Carlo error in a column ending ``_se``.
    ranks
        For a calibration study, the histogram of each quantity's ranks, by design and sampler.
    failed
        How many replications failed, over all designs and samplers.
    """

    table: pd.DataFrame
    ranks: dict[str, dict[str, np.ndarray]]
    failed: int

    def __repr__(self) -> str:
        return self.table.dropna(axis=1, how="all").to_string(index=False)

    def _repr_html_(self) -> str:
        return self.table.dropna(axis=1, how="all").to_html(index=False)

    @property
    def calibrated(self) -> bool:
        """Whether every rank histogram is flat, at a level of 1% for all of them together."""
        if "p_value" not in self.table:
            raise OptionError("This study has no ranks. Run it with calibrate=True.")
        return bool((self.table["p_value"] > FALSE_ALARM / len(self.table)).all())

    def plot_ranks(self, case: str | None = None) -> Any:
        """A Matplotlib figure of the rank histograms of one of the keys of `ranks`; by default, the first."""
        if not self.ranks or (case is not None and case not in self.ranks):
            raise OptionError(f"There are ranks for {list(self.ranks)} only; a study gives them with calibrate=True.")
        return calibration.plot_ranks(self.ranks[case or next(iter(self.ranks))])


def study(
    model: "Specification | Frozen | Sequence[Specification | Frozen]",
    sampler: "Sampler | Sequence[Sampler]" = "default",
    *,
    replications: int = 400,
    calibrate: bool = False,
    out: str | os.PathLike | None = None,
    prob: float = 0.95,
    cores: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    rows: int | Sequence[int] | None = None,
    interval: str | None = None,
    losses: str | Sequence[str] = (),
    **options: Any,
) -> Study:
    """Simulate and fit, many times: the average estimate, MSE, interval length and coverage.

    Parameters
    ----------
    model
        A specification with a ``[simulate]`` table (a path or a mapping), or a frozen `distribution`; or a list.
    sampler
        A sampler profile (a path or a mapping; ``{"mle": {}}`` is maximum likelihood), or a function like `fit`; or
        a list. All of them see the same data sets.
    replications
        The number of data sets for each model.
    calibrate
        Run simulation-based calibration instead: each replication draws its parameters from the prior.
    out
        A folder for ``study.csv``, ``replications.csv`` and any rank plots. Running again resumes there.
    rows
        The rows in each data set, or a list of such numbers, in place of the specification's.
    interval
        A method of ``confint`` for the classical estimators, in place of their profiles'; ``"none"`` spares the time.
    losses
        Such as ``["linex=0.5", "general-entropy=-0.5"]``. Each adds the average and the risk of the Bayes estimate
        under it, or of the classical estimate.
    prob, cores, client, scheduler, random_seed, progressbar
        As in `fit_many`.
    **options
        Arguments of `fit`, such as ``loc=0, scale=1``, in place of the specification's.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> found = bv.study(law, rows=200, replications=10, loc=0, scale=1, cores=1, random_seed=1)
    >>> "coverage" in found.table
    True
    """
    replications, prob = whole_number("replications", replications, 1, MAX_REPLICATIONS), probability("prob", prob)
    check_options(options)
    costs = list(dict.fromkeys(map(Loss.parse, listed(losses))))
    profiles = load_profiles(listed(sampler), interval)
    cases = [case for each in listed(model) for case in _cases(_model(each, rows, options), profiles, calibrate)]
    check_names([case.name for case in cases])
    ledger = Ledger(out, random_seed)
    tasks = (
        Task(
            f"{case.name}/{i}/{calibrate}", _replicate, (case, task_seed(ledger.seed, case.design.case, i), prob, costs)
        )
        for case in cases
        for i in range(replications)
    )
    means = [*_MEANS, *(f"{loss}_{name}" for loss in costs for name in ("average", "risk"))]
    of_study = ["truth", "undefined", "unbounded", *(name + suffix for name in means for suffix in ("", "_se"))]
    of_study += ["estimate_lower", "estimate_upper", "published_coverage"]
    of_each = ["estimate", "lower", "upper", *map(str, costs), "iterations"]
    if calibrate:
        of_study, of_each = ["p_value"], ["rank"]
    of_study = [*_CASE, "parameter", *_COUNTS, *of_study]
    of_each = [*_CASE, "replication", "status", "parameter", *of_each, "message"]
    table, ranks, failed = [], {}, 0
    with (
        closing(
            run_tasks(
                tasks, len(cases) * replications, ledger, progressbar, cores=cores, client=client, scheduler=scheduler
            )
        ) as outcomes,
        table_writer(ledger.folder, "replications.csv", of_each) as write,
    ):
        for case in cases:
            found = _tally(case, islice(outcomes, replications), write, prob, costs)
            table += found
            failed += found[0]["failed"]
            if "histogram" in found[0]:
                ranks[case.name] = {row["parameter"]: row["histogram"] for row in found}
    with table_writer(ledger.folder, "study.csv", of_study) as write:
        write(table)
    if ledger.folder:
        for name, histograms in ranks.items():
            with atomic(ledger.folder / f"{file_stem(name)}-ranks.png") as temporary:
                calibration.plot_ranks(histograms).savefig(temporary, format="png", dpi=110)
    return Study(pd.DataFrame(table, columns=of_study), ranks, failed)


def _model(given: "Specification | Frozen", rows: int | Sequence[int] | None, options: Mapping[str, Any]) -> ModelFile:
    if isinstance(given, Frozen):
        simulate = {name: np.asarray(value).tolist() for name, value in given.values.items()} | {"family": given.name}
        if "resolution" in options:
            simulate["resolution"] = options["resolution"]
        options = {
            name: in_order(name, value, given.columns) if name in _PER_COLUMN else value
            for name, value in options.items()
        }
        model = ModelFile(given.name, {"family": given.name} | given.fixed_options(), simulate)
    else:
        model = load_model(given)
    if not model.simulate:
        raise OptionError(f"{model.name} has no [simulate] table, so there is no truth to study. Fit it with `run`.")
    if model.questions:
        warn(
            f"A study is of the parameters, and ignores the questions of {model.name}. `run` answers them.", DataWarning
        )
    if rows is not None:
        model = model._replace(simulate={**model.simulate, "rows": rows})
    return model._replace(options={**model.options, **options})


class _Case(NamedTuple):
    """One design under one sampler. It has ``priors`` to draw the parameters from if it is a calibration."""

    design: Scenario
    profile: SamplerProfile
    options: dict[str, Any]
    priors: PriorSet | None
    published: Mapping[str, float]

    @property
    def name(self) -> str:
        return f"{self.design.case}-{self.profile.name}"


def _cases(model: ModelFile, profiles: list[SamplerProfile], calibrate: bool) -> Iterator[_Case]:
    for design, profile in product(model.designs(), profiles):
        options = fit_arguments(design.options, profile)
        if calibrate and profile.confint:
            raise OptionError(f"Calibration ranks posterior draws, and the profile {profile.name} gives none.")
        priors = calibration.calibration_priors(design, options.get("priors")) if calibrate else None
        yield _Case(design, profile, options, priors, model.published.get("coverage", {}).get(str(design.rows), {}))


def _replicate(case: _Case, seed: int, prob: float, losses: list[Loss]) -> Outcome:
    design, profile, options, priors, _ = case
    rng, seed, fit = np.random.default_rng(seed), task_seed(seed, "fit"), profile.function or fit_groups
    if priors is not None:
        return calibration.rank_replication(
            design, priors, partial(fit, **options, random_seed=seed, **fits.ALONE), rng
        )
    try:
        outcome = fits.estimate(design.simulate(rng), options, profile.confint, seed, prob, False, losses, fit)
    except MethodError as refusal:  # That a method refuses a sample, or that it has no maximum, is a finding.
        warn(str(refusal), EstimateWarning)
        return {"status": "refused"}
    return outcome | {"status": "no maximum"} if outcome.get("no maximum") else outcome


def _measures(row: Outcome, truth: float, losses: list[Loss]) -> Outcome:
    """What one replication adds to the figures of one parameter."""
    found: Outcome = {name: row[name] for name in ("rank", "iterations", "loglik") if name in row}
    if "rank" in row:
        return found
    estimate: float = row["estimate"]
    found["average"] = estimate
    found["mse"] = (estimate - truth) * (estimate - truth)
    for loss in losses:
        best = found[f"{loss}_average"] = row.get(str(loss), estimate)
        found[f"{loss}_risk"] = loss.incurred(best, truth)
    for kind in ("", "hpd_"):
        if f"{kind}lower" in row:
            lower, upper = row[f"{kind}lower"], row[f"{kind}upper"]
            found[f"{kind}length"] = upper - lower
            # An interval that could not be formed covers nothing.
            found[f"{kind}coverage"] = np.nan if np.isnan(truth) else float(lower <= truth <= upper)
    return found


def _figures(measures: pd.DataFrame, fitted: int, prob: float) -> Outcome:
    """Those of one parameter, from its measures in the replications. Values that are not finite are left out."""
    if "rank" in measures:
        histogram = np.histogram(measures["rank"], calibration.BINS, (0, calibration.RANKED_DRAWS + 1))[0]
        return {"histogram": histogram, "p_value": calibration.uniformity(histogram)}
    finite = measures[np.isfinite(measures)]
    found, defined = {**finite.mean(), **finite.sem().add_suffix("_se")}, finite["average"]
    found["estimate_lower"], found["estimate_upper"] = defined.quantile([(1 - prob) / 2, (1 + prob) / 2])
    if "length" in measures:
        defined = measures["average"] + measures["length"]
        found["unbounded"] = np.isinf(defined).sum()
    return found | {"undefined": fitted - defined.count()}


def _tally(case: _Case, outcomes: Iterable[Outcome], write: Callable, prob: float, losses: list[Loss]) -> list[Outcome]:
    """Writes a case's replications, and gives a row for each parameter; or one alone, if every replication failed.

    Unconverged replications count in the figures, as they would for a user.
    """
    design, truth = case.design, defaultdict(lambda: np.nan, case.design.true_values())
    labels = dict(
        zip(_CASE, (design.name, design.rows, design.options.get("stop_after"), case.profile.name), strict=True)
    )
    statuses, first = Counter[str](), dict[str, str]()
    seen: dict[str, dict] = defaultdict(lambda: defaultdict(lambda: array("d")))
    for i, outcome in enumerate(map(fits.concluded, outcomes)):
        statuses[outcome["status"]] += 1
        first.setdefault(outcome["status"], outcome["message"])
        write(rows := fits.by_parameter(outcome | labels | {"replication": i}))
        for row in rows:
            if label := row["parameter"]:
                for name, value in _measures(row, truth[label], losses).items():
                    seen[label][name].append(value)
    total, refused, failed = statuses.total(), statuses["refused"], statuses["failed"]
    if not seen:  # A method that refuses every sample has failed.
        refused, failed = 0, total
    if refused:
        said = f"the figures leave out {refused} of {total} samples. The first refusal: {first['refused']}"
        warn(f"{case.name}: {said}", EstimateWarning)
    if failed:
        reason = first.get("failed") or first["refused"]
        warn(f"{case.name}: {failed} of {total} replications failed. The first: {reason}", ConvergenceWarning)
    labels |= {"replications": total, "failed": failed, "refused": refused, "unconverged": statuses["unconverged"]}
    return [
        labels
        | {"parameter": label, "truth": truth[label], "published_coverage": case.published.get(label)}
        | _figures(pd.DataFrame({name: pd.Series(x) for name, x in measures.items()}), total - failed - refused, prob)
        for label, measures in seen.items()
    ] or [labels]
