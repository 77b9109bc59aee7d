"""Many fits: a result for each data set, and one tidy table of them all."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis import summaries
from bvpareto_bayes.batch import fits, sources
from bvpareto_bayes.batch.engine import Outcome, Task, run_tasks
from bvpareto_bayes.batch.ledger import OLD, Ledger, file_stem, task_seed
from bvpareto_bayes.batch.specifications import Model, Profile, check_options, fit_arguments, load_questions
from bvpareto_bayes.batch.workers import Workers, hire
from bvpareto_bayes.errors import DataWarning, InputError, OptionError, warn
from bvpareto_bayes.questions import Asked, checked
from bvpareto_bayes.risk.asking import RECORD
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.progress import Progress
from bvpareto_bayes.support.types import Column, FilePath, Seed, Table
from bvpareto_bayes.support.writing import check_not_inputs, table_writer

SUMMARY, ANSWERS = "summary.csv", "answers.csv"
_ANSWERS = ["dataset", "status", *RECORD, "message"]
_CLASSICAL = ["estimate", "se", "lower", "upper"]


class Job(NamedTuple):
    """Data sets, the arguments to fit each with, what to ask of the fits, and the files that are read."""

    sources: sources.Sources
    options: Mapping[str, Any]
    questions: Sequence[Asked] = ()
    inputs: Sequence[FilePath] = ()


@documented()
def fit_many(
    data: "Table | Sequence[Table] | Mapping[Any, Table]",
    family: str = "auto",
    *,
    by: "Column | None" = None,
    questions: "Sequence[Asked] | Asked | FilePath" = (),
    out: str | os.PathLike | None = None,
    prob: float = 0.95,
    cores: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit one model to many data sets. One that fails is recorded with its reason, and stops nothing else.

    Parameters
    ----------
    data
        A list of paths or tables, a pattern such as ``"sites/*.csv"``, or a mapping from names to either. With
        ``by``, one path or table.
    by
        The column whose values split that table into data sets.
    questions
        What to ask of each fit: as in `risk.ask`, or a TOML file that lists them.
    out
        A folder for ``summary.csv``, ``answers.csv`` and each data set's ``NAME.nc``. Running again resumes there,
        and repeats only the fits whose data, options or questions changed.
    prob
        The probability within the table's intervals.
    cores, client, scheduler
        Where to run: on so many local cores (by default, all), on a Dask client, or at a Dask scheduler's address.
    random_seed
        Each data set's seed comes from this and its name, so the results are the same on any workers.
    family
        The kind of model, such as ``"tail"``.
    **options
        Any other arguments of `fit`, such as ``columns``.

    Returns
    -------
    pandas.DataFrame
        A row for each data set and parameter: ``dataset``, ``status`` (``ok``, ``unconverged`` or ``failed``), the
        columns of `summary`, the result's ``file``, and in ``message`` any warnings or the reason for a failure.
        With ``questions``, a row for each data set and question instead, with its ``median``, ``lower``, ``upper``,
        ``conditional`` and ``notes``.

    Examples
    --------
    >>> questions = [{"return_level": ["shell_weight", 1000]}]
    >>> table = bv.fit_many("abalone", "tail", by="sex", columns="shell_weight", questions=questions, cores=1)
    >>> sorted(table["dataset"])
    ['F', 'I', 'M']
    """
    check_options({"family": family, **options})
    asked = load_questions(questions) if isinstance(questions, str | os.PathLike) else checked(questions)
    items = sources.named(data) if by is None else [("", data)]
    found = [(name + group, load) for name, item in items for group, load in sources.split(item, by, None, options)]
    options = options if by is None else _read(options, by)
    inputs = sources.files_among(item for _, item in items)
    ledger, job = Ledger(out), Job(found, {"family": family, **options}, asked, inputs)
    with hire(cores, client, scheduler) as workers:
        outcomes = list(run_jobs([job], None, ledger, workers, ledger.seed(random_seed), prob, progressbar))
    rows = [row for each in outcomes for row in (_answer_rows if asked else _summary_rows)(each)]
    statuses = Counter(each["status"] for each in outcomes)
    if statuses["ok"] < len(outcomes):
        counts = f"{statuses['failed']} failed and {statuses['unconverged']} did not converge"
        warn(f"Of {len(outcomes)} fits, {counts}; see the column 'message'.", DataWarning)
    return pd.DataFrame(rows, columns=_ANSWERS if asked else _columns(None))


def jobs_of(model: Model, profile: Profile, seed: int) -> list[Job]:
    """A specification's data sets. A simulated model gives one for each of its designs."""
    if model.simulate:
        return [
            Job(
                [(each.case, partial(each.simulate, np.random.default_rng(task_seed(seed, "data", each.case))))],
                fit_arguments(each.options, profile),
                model.questions,
            )
            for each in model.designs()
        ]
    if "source" not in model.data:
        raise OptionError(f"{model.name}: data.source: it is missing. Name the data there, or with --data.")
    options, by, where = fit_arguments(model.options, profile), model.data.get("by"), model.data.get("where")
    found: sources.Sources = []
    inputs = sources.files_among(model.data["source"])
    try:
        items = sources.named(model.data["source"])
    except InputError as error:
        return [Job([(model.name, partial(fits.fail, str(error)))], options, model.questions, inputs)]
    for file, item in items:
        name = model.name if [item] == model.data["source"] else f"{model.name}-{file}"
        try:
            groups = sources.split(item, by, where, options)
        except InputError as error:
            groups = [("", partial(fits.fail, str(error)))]
        found += [(f"{name}-{group}" if group else name, load) for group, load in groups]
    return [Job(found, _read(options, by) if by or where else options, model.questions, inputs)]


def _read(options: Mapping[str, Any], by: object) -> dict[str, Any]:
    """The options for tables that have been read already, and split by a column."""
    if isinstance(codes := options.get("na_values"), Mapping):
        options = {**options, "na_values": {name: each for name, each in codes.items() if name != by}}
    return {name: value for name, value in options.items() if name != "read_options"}


def _columns(confint: str | None) -> list[str]:
    figures = _CLASSICAL if confint else summaries.COLUMNS
    return ["dataset", "status", "family", "method", "approximate", "rows", "parameter", *figures, "file", "message"]


def status_of(outcome: Outcome) -> str:
    return "failed" if _errors(outcome) else "ok" if outcome["converged"] else "unconverged"


def message_of(outcome: Outcome) -> str:
    return " ".join(dict.fromkeys(_errors(outcome) + outcome["warnings"]))


def _errors(outcome: Outcome) -> list[str]:
    return [each["error"] for each in (outcome, *outcome.get("answers", ())) if "error" in each]


def _summary_rows(outcome: Outcome) -> list[dict[str, Any]]:
    return [outcome | {"parameter": name} | figures for name, figures in outcome.get("parameters", {None: {}}).items()]


def _answer_rows(outcome: Outcome) -> list[dict[str, Any]]:
    return [outcome | each | {"notes": " ".join(each.get("notes", ()))} for each in outcome.get("answers", [{}])]


def run_jobs(
    jobs: Sequence[Job],
    confint: str | None,
    ledger: Ledger,
    workers: Workers,
    seed: int,
    prob: float,
    progressbar: bool,
) -> Iterator[Outcome]:
    """Each data set's outcome, with its ``dataset``, ``status`` and ``message``. The tables are written meanwhile."""
    prob, names = probability("prob", prob), [name for job in jobs for name, _ in job.sources]
    sources.check_names(names)
    asking = {name for job in jobs if job.questions for name, _ in job.sources}
    counts = Counter(map(str.lower, names))
    files = {name: f"{file_stem(name, counts[name.lower()] > 1)}.nc" for name in names}
    if ledger.folder:
        written = [ledger.folder / f"{file}{end}" for file in (SUMMARY, ANSWERS, *files.values()) for end in ("", OLD)]
        check_not_inputs(written, [path for job in jobs for path in job.inputs])
    if not asking:
        ledger.retire(ANSWERS)

    def tasks() -> Iterator[Task]:
        for job in jobs:
            options = {**job.options, "questions": job.questions} if job.questions else job.options
            for name, load in job.sources:
                try:
                    arguments = load(), options, confint, task_seed(seed, name), prob, ledger.folder is not None
                except (InputError, OSError) as error:
                    yield Task(name, fits.fail, (str(error),), files[name])
                else:
                    yield Task(name, fits.estimate, arguments, files[name])

    with (
        Progress("Fitting", len(names), progressbar) as progress,
        table_writer(ledger.folder, SUMMARY, _columns(confint)) as write,
        table_writer(ledger.folder if asking else None, ANSWERS, _ANSWERS) as write_answer,
    ):
        for task, outcome in run_tasks(tasks(), ledger, workers, progress):
            facts = outcome | {"dataset": task.name, "status": status_of(outcome), "message": message_of(outcome)}
            for row in _summary_rows(facts):
                write(row)
            for row in _answer_rows(facts) if task.name in asking else ():
                write_answer(row)
            yield facts
