"""Many fits: a result for each data set, and one tidy table of them all."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis import summaries
from bvpareto_bayes.batch import fits, sources
from bvpareto_bayes.batch.engine import run_tasks
from bvpareto_bayes.batch.ledger import OLD, Ledger, Outcome, Task, file_stem, task_seed
from bvpareto_bayes.batch.sources import DataSet
from bvpareto_bayes.batch.specifications import check_options, fit_arguments, load_model, load_profiles, load_questions
from bvpareto_bayes.errors import DataWarning, InputError, OptionError, warn
from bvpareto_bayes.questions import Asked, checked
from bvpareto_bayes.risk.asking import RECORD
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.types import Column, FilePath, Seed, Table
from bvpareto_bayes.support.writing import check_not_inputs, table_writer

SUMMARY, ANSWERS = "summary.csv", "answers.csv"
_ANSWERS = ["dataset", "status", *RECORD, "message"]
_CLASSICAL = ["estimate", "se", "lower", "upper"]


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
    options["family"] = family
    check_options(options)
    asked = load_questions(questions) if isinstance(questions, str | os.PathLike) else checked(questions)
    items = sources.named(data) if by is None else [("", data)]
    found = [each for name, item in items for each in sources.split(name, item, by, {}, options | {"questions": asked})]
    inputs, ledger = sources.files_among(item for _, item in items), Ledger(out, random_seed)
    where = {"cores": cores, "client": client, "scheduler": scheduler, "progressbar": progressbar}
    outcomes = list(_fit_each(found, inputs, None, ledger, prob, **where))
    statuses = Counter(each["status"] for each in outcomes)
    if statuses["ok"] < len(outcomes):
        counts = f"{statuses['failed']} failed and {statuses['unconverged']} did not converge"
        warn(f"Of {len(outcomes)} fits, {counts}; see the column 'message'.", DataWarning)
    rows = [row for each in outcomes for row in (_by_question if asked else fits.by_parameter)(each)]
    return pd.DataFrame(rows, columns=_ANSWERS if asked else _columns(None))


def run_specifications(
    models: list[str],
    sampler: str,
    out: str,
    data: list[str] | None = None,
    by: str | None = None,
    interval: str | None = None,
    random_seed: Seed = None,
    **running: Any,
) -> Iterator[Outcome]:
    """The outcome of each model's data sets, or of each of its designs. ``data`` and ``by`` replace the models' own."""
    (profile,), loaded = load_profiles([sampler], interval), list(map(load_model, models))
    ledger, found, inputs = Ledger(out, random_seed), [], []
    for model in loaded:
        asked, paths = {"questions": model.questions}, data or model.data.get("source")
        if model.simulate and not data:
            for design in model.designs():
                load = partial(design.simulate, np.random.default_rng(task_seed(ledger.seed, "data", design.case)))
                found.append(DataSet(design.case, load, fit_arguments(design.options, profile) | asked))
            continue
        if paths is None:
            raise OptionError(f"{model.name}: data.source: it is missing. Name the data there, or with --data.")
        options = fit_arguments(model.options, profile) | asked
        inputs += sources.files_among(paths)
        try:
            items = sources.named(paths)
        except InputError as error:
            found.append(DataSet(model.name, partial(fits.fail, str(error)), options))
            continue
        for file, item in items:
            name = model.name if [item] == paths else f"{model.name}-{file}"
            try:
                found += sources.split(name, item, by or model.data.get("by"), model.data.get("where", {}), options)
            except InputError as error:
                found.append(DataSet(name, partial(fits.fail, str(error)), options))
    return _fit_each(found, inputs, profile.confint, ledger, **running)


def _columns(confint: str | None) -> list[str]:
    figures = _CLASSICAL if confint else summaries.COLUMNS
    return ["dataset", "status", "family", "method", "approximate", "rows", "parameter", *figures, "file", "message"]


def _by_question(outcome: Outcome) -> list[Outcome]:
    return [outcome | each | {"notes": " ".join(each.get("notes", ()))} for each in outcome.get("answers", [{}])]


def _fit_each(
    found: list[DataSet], inputs: list[FilePath], confint: str | None, ledger: Ledger, prob: float = 0.95, **where: Any
) -> Iterator[Outcome]:
    """Each data set's outcome, with its ``dataset``, ``status`` and ``message``. The tables are written meanwhile."""
    prob, names, folder = probability("prob", prob), [each.name for each in found], ledger.folder
    sources.check_names(names)
    asking = {name for name, _, options in found if options["questions"]}
    counts = Counter(map(str.lower, names))
    files = [f"{file_stem(name, counts[name.lower()] > 1)}.nc" for name in names]
    if folder:
        check_not_inputs([folder / f"{file}{end}" for file in (SUMMARY, ANSWERS, *files) for end in ("", OLD)], inputs)
    if not asking:
        ledger.retire(ANSWERS)

    def task(each: DataSet, file: str) -> Task:
        name, load, options = each
        try:
            arguments = load(), options, confint, task_seed(ledger.seed, name), prob, bool(folder)
        except (InputError, OSError) as error:
            return Task(name, fits.fail, (str(error),), file)
        return Task(name, fits.estimate, arguments, file)

    with (
        table_writer(folder, SUMMARY, _columns(confint)) as write,
        table_writer(folder if asking else None, ANSWERS, _ANSWERS) as write_answers,
    ):
        for name, outcome in zip(names, run_tasks(map(task, found, files), len(found), ledger, **where), strict=True):
            outcome = fits.concluded(outcome) | {"dataset": name}
            write(fits.by_parameter(outcome))
            if name in asking:
                write_answers(_by_question(outcome))
            yield outcome
