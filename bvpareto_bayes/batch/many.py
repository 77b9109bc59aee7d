"""Many fits: of many files or tables, or of one that a column splits; with one tidy table of them all."""

import glob
import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis import summaries
from bvpareto_bayes.batch import fits
from bvpareto_bayes.batch.engine import run_tasks
from bvpareto_bayes.batch.ledger import OLD, Ledger, Outcome, Task, file_stem, task_seed
from bvpareto_bayes.batch.specifications import (
    BY_YEAR,
    check_options,
    fit_arguments,
    load_model,
    load_profiles,
    load_questions,
    with_tables,
)
from bvpareto_bayes.errors import DataError, DataWarning, InputError, OptionError, warn
from bvpareto_bayes.questions import Asked, checked
from bvpareto_bayes.reading.cells import find_column, without_codes
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.formulas.covariates import label_of
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.risk.asking import RECORD
from bvpareto_bayes.support.arguments import listed, probability
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.limits import check_bytes
from bvpareto_bayes.support.types import Column, FilePath, Seed, Table
from bvpareto_bayes.support.writing import check_not_inputs, table_writer

SUMMARY, ANSWERS = "summary.csv", "answers.csv"
_ANSWERS = ["dataset", "status", *RECORD, "message"]
_CLASSICAL = ["estimate", "se", "lower", "upper"]
MISSING_GROUP = "(missing)"


class DataSet(NamedTuple):
    """A name, a function that loads the data when their turn comes, and the fit's arguments and ``questions``."""

    name: str
    load: Callable[[], object]
    options: dict[str, Any]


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
    check_options(options := options | {"family": family})
    asked = load_questions(questions) if _is_path(questions) else list(map(with_tables, checked(questions)))  # type: ignore[arg-type]
    items = _named(data) if by is None else [("", data)]
    found = [each for name, item in items for each in _split(name, item, by, {}, options | {"questions": asked})]
    inputs, ledger = [item for _, item in items if _is_path(item)], Ledger(out, random_seed)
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
        for name, item in _named(paths, strict=False):
            inputs.append(item)
            name = model.name if [item] == paths else f"{model.name}-{name}"
            try:
                found += _split(name, item, by or model.data.get("by"), model.data.get("where", {}), options)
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
    check_names(names)
    asking = any(each.options["questions"] for each in found)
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
        for each, outcome in zip(found, run_tasks(map(task, found, files), len(found), ledger, **where), strict=True):
            outcome = fits.concluded(outcome) | {"dataset": each.name}
            write(fits.by_parameter(outcome))
            if each.options["questions"]:
                write_answers(_by_question(outcome))
            yield outcome


def _is_path(item: object) -> TypeGuard[FilePath]:
    return isinstance(item, str | os.PathLike)


def _is_file(item: object) -> TypeGuard[FilePath]:
    return _is_path(item) and os.path.isfile(os.path.expanduser(item))


def _load(item: Table) -> pd.DataFrame | fits.File:
    if not _is_file(item):
        return as_table(item)  # It is bundled, or the reader says what is wrong.
    path = Path(item).expanduser()
    check_bytes(path.stat().st_size)
    return fits.File(str(item), path.read_bytes())


def _named(data: Any, strict: bool = True) -> list[tuple[str, Any]]:
    """Files or tables, named by a mapping's keys, by their file names, or by their positions.

    Unless it is ``strict``, a pattern that matches nothing stays, and fails as a missing file does.
    """
    if isinstance(data, Mapping):
        return [(str(name), item) for name, item in data.items()]
    if hasattr(data, "shape"):
        raise OptionError("fit_many takes a list of files or tables; to split one table into groups, pass by=.")
    items = []
    for given in [data] if _is_path(data) else data:
        matches: list = [given]
        if _is_path(given) and glob.has_magic(str(given)) and not _is_file(given):
            matches = sorted(glob.glob(os.path.expanduser(given), recursive=True))
        if strict and not matches:
            raise DataError(f"No file matches {given}.")
        items += matches or [given]
    found = [(Path(item).stem if _is_path(item) else str(i), item) for i, item in enumerate(items, 1)]
    counts = Counter(name for name, _ in found)
    return [(str(item) if counts[name] > 1 and _is_path(item) else name, item) for name, item in found]


def _split(name: str, data: Table, by: Column, where: Mapping[str, Any], options: dict[str, Any]) -> list[DataSet]:
    """The groups of one table's rows, after keeping those that match ``where``. Without ``by`` there is one.

    The fit's ``read_options`` are used up here, as are the ``na_values`` of ``by``.
    """
    # The contents travel with each task, and a change to them repeats it.
    options = options | {key: as_table(options[key]) for key in BY_YEAR if _is_file(options.get(key))}
    if by is None and not where:
        return [DataSet(name, partial(_load, data), options)]
    read_options = options.pop("read_options", None)
    for mark in MARKS:
        flags = options.get(mark)
        given: list[Any] = list(flags.values()) if isinstance(flags, Mapping) else [flags]
        if any(map(np.ndim, given)) and not (mark == "truncated" and np.shape(given) == (1, 2)):
            raise OptionError(f"To split a table, {mark} must name its flag columns, as {{column: flag column}}.")
    from_file = _is_file(data) and isinstance(by, str)
    table = as_table(data, {**(read_options or {}), "text": by} if from_file else read_options)
    for label, wanted in where.items():
        table = table[table[find_column(table, label)].isin(listed(wanted))]
        options = _of_group(options, label, listed(wanted))
    if by is None:
        return [DataSet(name, lambda: table, options)]
    column = find_column(table, by)
    if isinstance(codes := options.get("na_values"), Mapping) and by in codes:
        options["na_values"] = dict(codes)
        table = without_codes(table, {column: options["na_values"].pop(by)})
    try:
        codes, labels = pd.factorize(table[column], sort=True)
    except TypeError as error:
        raise DataError(f"The column {column!r} cannot name groups ({error}). Use one of text or numbers.") from None
    # Chosen columns may be positions, which dropping one would shift.
    rest = table.drop(columns=column) if options.get("columns") is None else table
    names = [*(label if isinstance(label, str) else label_of(label) for label in labels), MISSING_GROUP]  # That is -1.
    return [
        DataSet(f"{name}-{names[k]}" if name else names[k], partial(rest.take, x), _of_group(options, by, [names[k]]))
        for k, x in sorted(rest.groupby(codes).indices.items())
    ]


def _of_group(options: dict[str, Any], column: Column, labels: list) -> dict[str, Any]:
    """With only those rows of the exposure, and of any index, that have one of these labels in any such column."""
    found = dict(options)
    for key in BY_YEAR:
        with suppress(OptionError):
            if isinstance(table := options.get(key), pd.DataFrame):
                found[key] = table[table[find_column(table, column)].map(label_of).isin(map(label_of, labels))]
    return found


def check_names(names: Sequence[str]) -> None:
    """Refuse an empty batch, and two of its parts under one name."""
    if not names:
        raise DataError("There is no data set to fit.")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise OptionError(
            f"The name {name!r} occurs {count} times. Give each model or data set once, under its own name."
        )
