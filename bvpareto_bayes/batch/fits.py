"""The work of one task: a fit by either school, reduced to plain rows."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bvpareto_bayes.analysis.fitted import Result
from bvpareto_bayes.analysis.losses import Loss, bayes_estimate
from bvpareto_bayes.analysis.summaries import summary
from bvpareto_bayes.batch.engine import Outcome
from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.inference import storage
from bvpareto_bayes.inference.fitting import fit_groups
from bvpareto_bayes.inference.storage import checked_groups
from bvpareto_bayes.models.estimate import NO_MAXIMUM
from bvpareto_bayes.questions import Asked
from bvpareto_bayes.risk.asking import as_record, ask
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Table

NO_INTERVAL = "none"
_ALONE: dict[str, Any] = {"cores": 1, "progressbar": False}


class File(NamedTuple):
    """A data file's name and contents. They travel with the task, so that workers need share no disk."""

    path: str
    contents: bytes


def fail(reason: str) -> Outcome:
    """The task of a data set that could not even be read."""
    raise DataError(reason)


def estimate(
    data: "Table | File",
    options: Mapping[str, Any],
    confint: str | None,
    seed: int,
    prob: float,
    keep: bool,
    losses: Sequence[Loss] = (),
) -> Outcome:
    """Fit by `fit`, or by `mle` if there is a ``confint`` method. With ``keep``, the saved result comes back too."""
    options = dict(options)
    questions = options.pop("questions", ())
    with tempfile.TemporaryDirectory() as folder:
        source = data
        if isinstance(data, File):
            source = Path(folder) / f"data{Path(data.path).suffix}"
            source.write_bytes(data.contents)
        try:
            if confint:
                return _classical(source, options, confint, seed, prob, questions)
            groups = fit_groups(source, **options, random_seed=seed, **_ALONE)
        except InputError as error:
            raise type(error)(
                str(error).replace(str(source), data.path) if isinstance(data, File) else str(error)
            ) from None
        outcome = posterior_outcome(groups, prob, losses)
        outcome |= _answers(groups, questions, seed, prob)
        if keep:
            storage.save(groups, path := Path(folder) / "result.nc")
            outcome["result"] = path.read_bytes()
        return outcome


def posterior_outcome(idata: Posterior, prob: float, losses: Sequence[Loss] = ()) -> Outcome:
    """Any posterior's summary, by parameter, with what it is of."""
    table, groups = summary(idata, prob), checked_groups(idata)
    attrs = groups["posterior"].attrs
    rows = groups["observed_data"].sizes.get("row") if "observed_data" in groups else None
    facts = {"family": attrs.get("family"), "method": attrs.get("method"), "rows": rows}
    facts |= {"converged": bool(attrs.get("converged", True)), "approximate": bool(attrs.get("approximate"))}
    table = table.assign(estimate=table["mean"], lower=table["eti_lower"], upper=table["eti_upper"])
    table = table.assign(**{str(loss): bayes_estimate(idata, loss.name, shape=loss.shape) for loss in losses})
    return facts | {"parameters": table.to_dict("index")}


def _answers(result: Result, questions: Sequence[Asked], seed: int, prob: float) -> Outcome:
    """A question that cannot be answered costs neither the fit nor the other answers."""
    found = []
    for asked in questions:
        try:
            with using(1, False):
                found += [as_record(answer, prob) for answer in ask(result, asked, prob=prob, random_seed=seed)]
        except InputError as error:
            found.append({"question": str(asked.get("name", dict(asked))), "error": str(error)})
    return {"answers": found} if found else {}


def _classical(
    data: Table, options: Mapping[str, Any], confint: str, seed: int, prob: float, questions: Sequence[Asked]
) -> Outcome:
    from bvpareto_bayes.inference.maximum_likelihood import mle

    found = mle(data, **options)
    table = found.estimates() if confint == NO_INTERVAL else found.confint(confint, prob, random_seed=seed, **_ALONE)
    facts = {
        "family": found.family,
        "method": found.method,
        "rows": found.problem.sample.rows,
        "converged": found.converged,
        "no maximum": found.status == NO_MAXIMUM,
        "iterations": found.n_iter,
        "loglik": found.loglik,
    }
    return facts | {"parameters": table.astype(float).to_dict("index")} | _answers(found, questions, seed, prob)
