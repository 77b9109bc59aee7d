"""One self-contained HTML page about a result."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from itertools import groupby, repeat
from pathlib import Path

import numpy as np
import pandas as pd

from bvpareto_bayes import __version__
from bvpareto_bayes.analysis.checks import Check, check
from bvpareto_bayes.analysis.description import describe
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.summaries import headline, summary
from bvpareto_bayes.errors import InputError, collected
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.covariates.pool import EFFECT
from bvpareto_bayes.plots.style import band
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.questions import Asked, parsed
from bvpareto_bayes.questions import checked as checked_questions
from bvpareto_bayes.reports.figures import figures, of_answers, of_fit
from bvpareto_bayes.risk.answer import SIMULATED, Answer, condition_of, html_table
from bvpareto_bayes.risk.asking import ask, usual_questions
from bvpareto_bayes.risk.quotes import write_quotes
from bvpareto_bayes.risk.rates import rate_of
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability, seed_of
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.markup import MANY, listing, number, tag
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import FilePath, Posterior, Seed
from bvpareto_bayes.support.writing import atomic, check_destination, check_suffix

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OF_EFFECTS = (
    "Each is the effect of one unit of its term. A percentage is the change in alpha or sigma, or in the odds of zeta "
    "or tau. The parameters themselves are those at the mean of the terms, and a tail index is the lowest of any row."
)


def _percent(draws: np.ndarray) -> str:
    share = draws.mean()
    return "< 0.1%" if share < 0.001 else "> 99.9%" if share > 0.999 else f"{share:.1%}"


def _title(fitted: Fitted) -> str:
    """In the user's own names."""
    sample, pool = fitted.sample, fitted.model.terms.pool
    *rest, last = fitted.names if len(fitted.names) > 1 else sample.columns
    if len(rest) > 5:
        rest, last = rest[:3], f"{len(rest) - 2} more"
    title = f"{'Annual maxima' if fitted.model.is_of_maxima else 'Extremes'} of {', '.join(rest)}"
    title += f" and {last}" if rest else last
    title += f" by {sample.kinds[pool.group].name}" if pool else ""
    return title + (", {} to {}".format(*sample.calendar.span) if sample.times is not None and sample.calendar else "")


def _answers(fitted: Fitted, own: list[Asked], prob: float, seed: int) -> list[Answer]:
    """In order of period. Of the questions that have none, the reader's own come first and the usual ones last."""

    def period(job: tuple[Asked, bool]) -> float:
        arguments = parsed(job[0])[1]
        rate = 1 if fitted.year or arguments.get("rate") is None else rate_of(fitted, arguments["rate"], "").mean
        return np.mean(rate) * arguments.get("period", 0 if job[1] else np.inf)

    found: list[Answer] = []
    for asked, is_own in sorted([*zip(own, repeat(True)), *zip(usual_questions(fitted), repeat(False))], key=period):
        if is_own:
            found += ask(fitted, asked, prob=prob, random_seed=seed)
            continue
        with suppress(InputError):  # Beyond floating point, or too rare to simulate.
            names = {each.name for each in found}
            # The error of a simulation of the default length does not show, so its note is left out.
            found += [
                replace(each, notes=tuple(note for note in each.notes if not note.startswith(SIMULATED)))
                for each in ask(fitted, asked, prob=prob)
                if each.name not in names
            ]
    return found


def _effects(fitted: Fitted, prob: float) -> Iterator[str]:
    model, rows = fitted.model, []
    for name in () if model.terms.is_own else model.terms.parameters:
        moved = model.parameters.get(name.removesuffix("_effect"))
        labels = (label for label, of in model.components().items() if of == name)
        for label, draws in zip(labels, fitted.values[name].reshape(fitted.count, -1).T, strict=True):
            lower, middle, upper = (
                f"{x:+.3g}"
                if moved and moved.support == REAL
                else f"{'+' * int(x > 0)}{number(100 * np.expm1(min(x, 99)), 3)}%"
                for x in band(draws, prob)
            )
            rows.append([label, middle, f"{lower} to {upper}", f"{np.mean(draws > 0):.2f}"])
    if rows:
        yield tag("h3", "Effects")
        table = markup.table(["Effect", "Median", f"{100 * prob:g}% interval", "P(positive)"], rows)
        yield table if len(model.names) <= MANY else markup.folded(f"All {len(rows):,} effects", table)
        yield tag("p", _OF_EFFECTS, "aside")


def _opening(fitted: Fitted, checked: Check, answers: list[Answer], curves: str, prob: float) -> Iterator[str]:
    yield tag("h2", "Answers")
    if fitted.refusal:
        yield tag("p", fitted.refusal, "warning")
    elif not checked.passed:
        yield tag("p", "These rest on a model that does not fit, and their intervals do not allow for that.", "warning")
    for is_quote, run in groupby(answers, lambda each: bool(each.quote)):
        yield f'<div class="answers{" quotes" * is_quote}">{html_table(list(run), prob)}</div>'
    kind = "poor" if checked.faults or fitted.caveats else "doubtful" if checked.cautions else "sound"
    yield f'<div class="aside">{listing(fitted.model.notes)}</div><div class="verdict {kind}">{checked.html()[0]}</div>'
    yield curves


def _tails(fitted: Fitted, prob: float) -> Iterator[str]:
    header, rows = ["Of", "Tail index", f"{100 * prob:g}% interval", "P(infinite mean)", "P(infinite variance)"], []
    floors = fitted.sample.floor
    for j, name in enumerate(fitted.names):
        index = fitted.law.tail_index([j])
        lower, middle, upper = (number(value, 3) for value in band(index, prob))
        rows.append([name, middle, f"{lower} to {upper}", _percent(index <= 1), _percent(index <= 2)])
        if floors is not None:
            rows[j].append(number(floors[j]))
    yield tag("h2", "Tails")
    yield markup.table(header if floors is None else [*header, "Threshold"], rows)
    condition = condition_of(fitted)
    said = "The smaller the index, the heavier the tail; an infinite one is exponential or bounded."
    yield tag("p", said + f" These and the plots are conditional on {condition}." * bool(condition), "aside")


def _checks(checked: Check) -> Iterator[str]:
    _, checks, influence = checked.html()
    said = "Each p-value sets the data against {replicates:,} draws from the posterior. A check fails at {level:g}{}."
    how = "" if checked.table.attrs["adjusted"] else " divided by the number of checks of its kind"
    yield from (tag("h2", "Checks"), checks, tag("p", said.format(how, **checked.table.attrs), "aside"), influence)


def _posterior(idata: Posterior, prob: float) -> Iterator[str]:
    groups = results.checked_groups(idata)  # Pooled groups have their answers, in place of their own effects.
    table = summary({**groups, "posterior": groups["posterior"].drop_vars(EFFECT, errors="ignore")}, prob)
    share = f"{100 * prob:g}%"
    shown, rows = markup.as_text(table), table[list(diagnostics.Mixing._fields)].itertuples()
    for kind in ("eti", "hpd"):
        shown[kind] = shown[f"{kind}_lower"] + " to " + shown[f"{kind}_upper"]
    shown["mixing"] = ["poor" if diagnostics.complaint({of: diagnostics.Mixing(*row)}) else "good" for of, *row in rows]
    header = ["Parameter", "Mean", "SD", "Median", f"{share} equal-tailed", f"{share} highest density"]
    header += ["R-hat", "Bulk ESS", "Tail ESS", "Mixing"]

    def listed(some: pd.DataFrame) -> str:
        cells = some[["mean", "sd", "median", "eti", "hpd", "r_hat", "ess_bulk", "ess_tail", "mixing"]]
        return markup.table(header, cells.itertuples(), list(some["mixing"] == "poor"))

    main, rest = headline(table)
    yield tag("h2", "Summary and diagnostics")
    yield listing(line for line in describe(idata).lines if not line.startswith("note: "))
    yield listed(shown.loc[main.index])
    yield from (markup.folded(sentence, listed(shown)) for sentence in rest)
    limits = f"at most {diagnostics.GOOD_R_HAT}, and each effective sample size (ESS) at least {diagnostics.GOOD_ESS}"
    yield tag("p", f"R-hat should be {limits}.", "aside")
    yield tag("h3", "Priors")
    lines = []
    for name, group in results.specification_of(idata)["priors"].items():
        own = list(dict.fromkeys(group))
        text = f"{name}: {', '.join(own)}" if len(own) <= MANY else f"{name}: {own[0]}, and the like for the rest"
        lines.append(re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.6g}", text))
    yield listing(lines)


@documented()
def report(
    idata: Posterior,
    path: FilePath,
    *,
    questions: "Sequence[Asked] | Asked" = (),
    title: str | None = None,
    quotes: "FilePath | None" = None,
    prob: float = 0.95,
    random_seed: Seed = 0,
    cores: int | None = None,
    progressbar: bool = True,
) -> Path:
    """Write one HTML page: risk answers, the verdict of `check`, and the evidence. It needs no other file or network.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    path
        The file to write. A failure leaves any file already there untouched.
    questions
        As in `risk.ask`. Their answers come first, but those with a period take their place among the usual ones.
    title
        The page's heading, which is the place for your data's source and units. By default it names the columns.
    quotes
        A CSV, TSV, xlsx or Parquet file to write too, with the table of the ``price`` questions.
    prob
        The probability within each interval and band.
    random_seed
        For the checks and the refits. It is fixed by default, so that one result gives one page.

    Returns
    -------
    pathlib.Path
        Where the page is.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.report(idata, "alae.html", questions=[{"layer": [500_000, 1_000_000]}]).name
    'alae.html'
    """
    fitted, prob, seed = Fitted.of_posterior(idata), probability("prob", prob), seed_of(random_seed)
    check_suffix(path, ".html", ".htm")
    path, own, title = check_destination(path), checked_questions(questions), title or _title(fitted)
    with using(cores, progressbar, "Reporting"):
        with collected():  # The answers' warnings are among their notes.
            answers = [] if fitted.refusal else _answers(fitted, own, prob, seed)
            if quotes:
                write_quotes(answers, prob, quotes)
            curves = figures(of_answers(fitted, own if answers else [], answers, prob, seed))
        checked = check(fitted, random_seed=seed)
        body = [
            tag("h1", title),
            tag("p", f"From {fitted.rows:,} rows. {checked.verdict}", "aside"),
            *_opening(fitted, checked, answers, curves, prob),
            *_tails(fitted, prob),
            *_effects(fitted, prob),
            *_checks(checked),
            tag("h2", "Plots"),
            figures(of_fit(fitted, prob, seed)),
            *_posterior(idata, prob),
        ]
    style = (files(__package__) / "page.css").read_text(encoding="utf-8")
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        tag("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
        *body,
        tag("footer", f"Made by bvpareto_bayes {__version__}, with seed {seed}."),
        "</body>\n</html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8", errors="replace")
    return path
