"""Simulation studies: replications of simulate-and-fit."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.losses import Loss
from bvpareto_bayes.batch import calibration, fits, sources
from bvpareto_bayes.batch.designs import Design
from bvpareto_bayes.batch.engine import Outcome, Task, run_tasks
from bvpareto_bayes.batch.ledger import Ledger, file_stem, task_seed
from bvpareto_bayes.batch.many import message_of
from bvpareto_bayes.batch.specifications import (
    Model,
    Profile,
    Specification,
    check_interval,
    check_options,
    fit_arguments,
    load_model,
    load_profile,
)
from bvpareto_bayes.batch.tallies import Tally, ending_of
from bvpareto_bayes.batch.workers import hire
from bvpareto_bayes.errors import ConvergenceWarning, DataWarning, EstimateWarning, MethodError, OptionError, warn
from bvpareto_bayes.inference.fitting import fit_groups
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.options import DataOptions, declared
from bvpareto_bayes.records.labels import in_order
from bvpareto_bayes.support.arguments import probability, whole_number
from bvpareto_bayes.support.progress import Progress
from bvpareto_bayes.support.types import Posterior, PriorChoices, Seed, Table
from bvpareto_bayes.support.writing import atomic, table_writer

Sampler: TypeAlias = "Specification | Callable[..., Posterior]"

_PER_COLUMN = [name for name, option in declared(DataOptions).items() if str(option.form).startswith("numbers")]
MAX_REPLICATIONS = 10_000_000
FALSE_ALARM = 0.01
"""The chance that a right sampler fails a calibration study, over all its tests together."""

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
    costs = list(dict.fromkeys(map(Loss.parse, _listed(losses))))
    models = [_model(each, rows, options) for each in _listed(model)]
    profiles = [_profile(each, interval) for each in _listed(sampler)]
    check_interval(interval, *(profile for profile, _ in profiles))
    cases = [(each, design, *profile) for each in models for design in each.designs() for profile in profiles]
    sources.check_names([f"{design.case}-{profile.name}" for _, design, profile, _ in cases])
    plans = [_plan(design, profile, function, calibrate) for _, design, profile, function in cases]
    ledger = Ledger(out)
    seed, tallies = ledger.seed(random_seed), [Tally(design.true_values(), prob, costs) for _, design, _, _ in cases]
    labels = [
        dict(zip(_CASE, (d.name, d.rows, d.options.get("stop_after"), p.name), strict=True)) for _, d, p, _ in cases
    ]

    def tasks() -> Iterator[Task]:
        for (_, design, profile, _), plan in zip(cases, plans, strict=True):
            for i in range(replications):
                name = f"{design.case}/{profile.name}/{i}/{calibrate}"
                yield Task(name, _replicate, (design, *plan, task_seed(seed, design.case, i), prob, costs))

    columns = [
        *_CASE,
        "replication",
        "status",
        "parameter",
        *(["rank"] if calibrate else ["estimate", "lower", "upper", *map(str, costs), "iterations"]),
        "message",
    ]
    with (
        hire(cores, client, scheduler) as workers,
        Progress("Replications", len(cases) * replications, progressbar) as progress,
        table_writer(ledger.folder, "replications.csv", columns) as write,
    ):
        for index, (_, outcome) in enumerate(run_tasks(tasks(), ledger, workers, progress)):
            case, i = divmod(index, replications)
            tallies[case].add(outcome)
            facts = labels[case] | {"replication": i, "status": ending_of(outcome)}
            facts |= {"message": outcome.get("refused") or message_of(outcome)}
            facts |= {"iterations": outcome.get("iterations")}
            found = outcome.get("parameters") or {
                label: {"rank": rank} for label, rank in outcome.get("ranks", {}).items()
            }
            for parameter, figures in (found or {"": {}}).items():
                write(facts | {"parameter": parameter} | figures)
    return _conclude([case[:3] for case in cases], labels, tallies, ledger, calibrate)


def _listed(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _model(given: "Specification | Frozen", rows: int | Sequence[int] | None, options: Mapping[str, Any]) -> Model:
    if isinstance(given, Frozen):
        simulate = {name: np.asarray(value).tolist() for name, value in given.values.items()} | {"family": given.name}
        simulate |= {key: options[key] for key in options.keys() & {"resolution"}}
        usual = given.fixed_options()
        options = {
            name: in_order(name, value, given.columns) if name in _PER_COLUMN else value
            for name, value in options.items()
        }
        model = Model(given.name, {"family": given.name} | usual, simulate=simulate)
    else:
        model = load_model(given)
    if not model.simulate:
        raise OptionError(f"{model.name} has no [simulate] table, so there is no truth to study. Fit it with `run`.")
    if model.questions:
        warn(
            f"A study is of the parameters, and ignores the questions of {model.name}. `run` answers them.", DataWarning
        )
    return replace(
        model, options=model.options | dict(options), simulate=model.simulate | ({} if rows is None else {"rows": rows})
    )


def _profile(given: Sampler, interval: str | None) -> tuple[Profile, Callable[..., Posterior] | None]:
    if callable(given):
        return Profile(getattr(given, "__name__", "function")), given
    return load_profile(given).with_interval(interval), None


def _plan(
    design: Design, profile: Profile, function: Callable[..., Posterior] | None, calibrate: bool
) -> tuple[object, ...]:
    options = fit_arguments(design.options, profile)
    if calibrate and profile.confint:
        raise OptionError(f"Calibration ranks posterior draws, and the profile {profile.name} gives none.")
    return (
        options,
        profile.confint,
        function,
        calibration.calibration_priors(design, options.get("priors")) if calibrate else None,
    )


def _replicate(
    design: Design,
    options: dict[str, Any],
    confint: str | None,
    function: Callable[..., Posterior] | None,
    priors: PriorSet | None,
    seed: int,
    prob: float,
    losses: list[Loss],
) -> Outcome:
    rng, fit_seed = np.random.default_rng(seed), task_seed(seed, "fit")

    def sample(data: Table, chosen: "PriorChoices | None") -> Posterior:
        arguments: dict[str, Any] = options | {
            "priors": chosen,
            "random_seed": fit_seed,
            "cores": 1,
            "progressbar": False,
        }
        return (function or fit_groups)(data, **arguments)

    if priors is not None:
        return calibration.rank_replication(design, priors, sample, rng)
    try:
        if function is not None:
            return fits.posterior_outcome(sample(design.simulate(rng), options.get("priors")), prob, losses)
        return fits.estimate(design.simulate(rng), options, confint, fit_seed, prob, keep=False, losses=losses)
    except MethodError as refusal:
        return {"refused": str(refusal)}


def _conclude(
    cases: list[tuple[Model, Design, Profile]],
    labels: list[dict[str, Any]],
    tallies: list[Tally],
    ledger: Ledger,
    calibrate: bool,
) -> Study:
    means = [*_MEANS, *(f"{loss}_{name}" for loss in tallies[0].losses for name in ("average", "risk"))]
    figures = ["truth", "undefined", "unbounded", *(f"{name}{suffix}" for name in means for suffix in ("", "_se"))]
    figures = ["p_value"] if calibrate else [*figures, "estimate_lower", "estimate_upper", "published_coverage"]
    columns, rows, ranks = [*_CASE, "parameter", *_COUNTS, *figures], [], {}
    for (model, design, profile), label, tally in zip(cases, labels, tallies, strict=True):
        tally.close()
        published = model.published.get("coverage", {}).get(str(design.rows), {})
        rows += [label | row | {"published_coverage": published.get(row.get("parameter"))} for row in tally.rows()]
        name = f"{design.case}-{profile.name}"
        if tally.histograms:
            ranks[name] = dict(tally.histograms)
        if refused := tally.statuses["refused"]:
            count = f"{refused} of {tally.statuses.total()} samples"
            warn(f"{name}: the figures leave out {count}. The first refusal: {tally.first_refusal}", EstimateWarning)
        if failed := tally.statuses["failed"]:
            warn(
                f"{name}: {failed} of {tally.statuses.total()} replications failed. The first: {tally.first_error}",
                ConvergenceWarning,
            )
    with table_writer(ledger.folder, "study.csv", columns) as write:
        for row in rows:
            write(row)
    found = Study(pd.DataFrame(rows, columns=columns), ranks, sum(tally.statuses["failed"] for tally in tallies))
    for name in ranks if ledger.folder else ():
        with atomic(ledger.folder / f"{file_stem(name)}-ranks.png") as temporary:  # type: ignore[operator]
            found.plot_ranks(name).savefig(temporary, format="png", dpi=110)
    return found
