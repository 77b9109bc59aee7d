"""The work of one task: a fit by either school, reduced to plain rows."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from bvpareto_bayes.analysis.losses import Loss, with_losses
from bvpareto_bayes.batch.ledger import Outcome
from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.inference import storage
from bvpareto_bayes.inference.fitting import fit_groups
from bvpareto_bayes.inference.maximum_likelihood import mle
from bvpareto_bayes.inference.storage import checked_groups
from bvpareto_bayes.models.estimate import NO_MAXIMUM
from bvpareto_bayes.risk.asking import as_record, ask
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Table

NO_INTERVAL = "none"
ALONE: dict[str, Any] = {"cores": 1, "progressbar": False}


class File(NamedTuple):
    """A data file's name and contents. They travel with the task, so that workers need share no disk."""

    path: str
    contents: bytes


def fail(reason: str) -> Outcome:
    """The task of a data set that could not even be read."""
    raise DataError(reason)


@using(1, False)
def estimate(
    data: "Table | File",
    options: Mapping[str, Any],
    confint: str | None,
    seed: int,
    prob: float,
    keep: bool = False,
    losses: Sequence[Loss] = (),
    fit: Callable[..., Posterior] = fit_groups,
) -> Outcome:
    """Fit by ``fit``, or by `mle` if there is a ``confint`` method. With ``keep``, the saved result comes back too."""
    options = dict(options)
    questions = options.pop("questions", ())
    with tempfile.TemporaryDirectory() as folder:
        source, path = data, Path(folder, "data")
        if isinstance(data, File):
            source = path
            path.write_bytes(data.contents)
        try:
            result = mle(source, **options) if confint else fit(source, **options, random_seed=seed, **ALONE)
        except InputError as error:
            raise type(error)(str(error).replace(str(path), data.path if isinstance(data, File) else "")) from None
        if confint:
            outcome = _of_estimate(result, confint, seed, prob)
        else:
            outcome = _of_posterior(result, prob, losses)
            if keep:
                storage.save(result, path)
                outcome["result"] = path.read_bytes()
    for asked in questions:
        answers = outcome.setdefault("answers", [])
        try:
            answers += [as_record(answer, prob) for answer in ask(result, asked, prob=prob, random_seed=seed)]
        except InputError as error:  # It costs neither the fit nor the other answers.
            answers.append({"question": str(asked.get("name", dict(asked))), "error": str(error)})
    return outcome


def _of_posterior(idata: Posterior, prob: float, losses: Sequence[Loss]) -> Outcome:
    table, groups = with_losses(idata, prob, losses), checked_groups(idata)
    attrs = groups["posterior"].attrs
    table[["estimate", "lower", "upper"]] = table[["mean", "eti_lower", "eti_upper"]]
    return {
        "family": attrs.get("family"),
        "method": attrs.get("method"),
        "rows": groups["observed_data"].sizes.get("row") if "observed_data" in groups else None,
        "status": "ok" if attrs.get("converged", True) else "unconverged",
        "approximate": bool(attrs.get("approximate")),
        "parameters": table.to_dict("index"),
    }


def _of_estimate(found: Any, confint: str, seed: int, prob: float) -> Outcome:
    table = found.estimates() if confint == NO_INTERVAL else found.confint(confint, prob, random_seed=seed)
    return {
        "family": found.family,
        "method": found.method,
        "rows": found.problem.sample.rows,
        "status": "ok" if found.converged else "unconverged",
        "no maximum": found.status == NO_MAXIMUM,
        "iterations": found.n_iter,
        "loglik": found.loglik,
        "parameters": table.astype(float).to_dict("index"),
    }


def concluded(outcome: Outcome) -> Outcome:
    """With its ``status``, which any error makes ``failed``; and its errors and warnings as one ``message``."""
    errors = [each["error"] for each in (outcome, *outcome.get("answers", ())) if "error" in each]
    message = " ".join(dict.fromkeys(errors + outcome["warnings"]))
    return outcome | {"status": "failed" if errors else outcome["status"], "message": message}


def by_parameter(outcome: Outcome) -> list[Outcome]:
    """A row for each parameter; or one alone, if there are none."""
    return [outcome | {"parameter": name} | figures for name, figures in outcome.get("parameters", {None: {}}).items()]
