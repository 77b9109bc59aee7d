"""One self-contained HTML page about a result."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from importlib.resources import files
from pathlib import Path

import numpy as np

from bvpareto_bayes import __version__
from bvpareto_bayes.analysis.checks import Check, check
from bvpareto_bayes.analysis.description import describe
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.summaries import headline, summary
from bvpareto_bayes.errors import InputError, collected, for_thread
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.law import by_blocks
from bvpareto_bayes.models.model import components
from bvpareto_bayes.plots.style import band
from bvpareto_bayes.priors import REAL
from bvpareto_bayes.questions import Asked
from bvpareto_bayes.questions import checked as listed
from bvpareto_bayes.reports.figures import drawings, drawn_columns, figure, of_curves, of_programmes
from bvpareto_bayes.risk.answer import Answer, condition_of, html_table
from bvpareto_bayes.risk.asking import ask, usual_questions
from bvpareto_bayes.risk.quotes import write_quotes
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability, seed_of
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.markup import MANY, listing, number, tag
from bvpareto_bayes.support.threads import Progress, allowed_cores, using
from bvpareto_bayes.support.types import FilePath, Posterior, Seed
from bvpareto_bayes.support.writing import atomic, check_destination, check_suffix

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_OF_EFFECTS = (
    "Each is the effect of one unit of its term. A percentage is the change in alpha or sigma, or in the odds of zeta "
    "or tau. The parameters themselves are those at the mean of the terms, and a tail index is the lowest of any row."
)
_OF_FAMILIES = (
    "These are the families that the data allow. Each figure is the probability that both columns exceed their levels "
    "of that rarity. Where the families differ, an answer rests on the kind of dependence, and its interval spans them."
)
_PERIODS = np.array([100, 1000, 10_000])


def _percent(draws: np.ndarray) -> str:
    share = draws.mean()
    return "< 0.1%" if share < 0.001 else "> 99.9%" if share > 0.999 else f"{share:.1%}"


def _answers(fitted: Fitted, questions: "Sequence[Asked] | Asked", prob: float, seed: int) -> list[Answer]:
    """To the reader's own questions, and then to the usual ones. Their warnings are among their notes."""
    with collected():
        found = ask(fitted, questions, prob=prob, random_seed=seed)
        for question in (each for each in usual_questions(fitted) if each not in listed(questions)):
            with suppress(InputError):  # Beyond floating point, or too rare to simulate.
                found += [
                    each for each in ask(fitted, question, prob=prob) if all(each.name != other.name for other in found)
                ]
    return found


def _effects(fitted: Fitted, prob: float) -> Iterator[str]:
    model, rows = fitted.model, []
    for name in () if model.terms.is_own else model.terms.parameters:
        moved = model.parameters.get(name.removesuffix("_effect"))
        labels = (label for label, of in components(model).items() if of == name)
        for label, draws in zip(labels, fitted.values[name].reshape(fitted.count, -1).T, strict=True):
            lower, middle, upper = (
                f"{x:+.3g}" if moved and moved.support == REAL else f"{100 * np.expm1(min(x, 99)):+,.3g}%"
                for x in band(draws, prob)
            )
            rows.append([label, middle, f"{lower} to {upper}", f"{np.mean(draws > 0):.2f}"])
    if rows:
        yield tag("h3", "Effects")
        table = markup.table(["Effect", "Median", f"{100 * prob:g}% interval", "P(positive)"], rows)
        yield table if len(model.names) <= MANY else markup.folded(f"All {len(rows):,} effects", table)
        yield tag("p", _OF_EFFECTS, "aside")


@np.errstate(all="ignore")
def _families(fitted: Fitted) -> Iterator[str]:
    if not (shares := fitted.by_family(np.full(fitted.count, 1 / fitted.count))):
        return
    law = fitted.thinned(fitted.law.affordable(2000))
    levels = [np.median(fitted.thinned(100)[:, None].marginal(j).isf(1 / _PERIODS), axis=0) for j in range(2)]
    draws = np.exp(by_blocks(lambda some: some[:, None].logsf(np.transpose(levels)), law, len(_PERIODS) * law.cost))
    rows = [
        [name, f"{shares[name].sum():.0%}", *(number(x, 2) for x in np.median(own, axis=0))]
        for name, own in fitted.by_family(draws).items()
    ]
    yield tag("h3", "Dependence")
    yield markup.table(["Family", "Weight", *(f"1 in {period:,}" for period in _PERIODS)], rows)
    yield tag("p", _OF_FAMILIES, "aside")


def _opening(fitted: Fitted, checked: Check, answers: list[Answer], curves: list[str], prob: float) -> Iterator[str]:
    kind = "poor" if checked.faults or fitted.caveats else "doubtful" if checked.cautions else "sound"
    yield f'<div class="verdict {kind}">{checked.html()[0]}</div>'
    notes, dated = f'<div class="aside">{listing(fitted.model.notes)}</div>', fitted.sample.calendar
    yield "" if dated else notes
    yield tag("h2", "Answers")
    if fitted.refusal:
        yield tag("p", fitted.refusal, "warning")
    elif not checked.passed:
        yield tag("p", "These rest on a model that does not fit, and their intervals do not allow for that.", "warning")
    if quotes := [each for each in answers if each.quote]:
        yield f'<div class="quotes">{html_table(quotes, prob)}</div>'
    if others := [each for each in answers if not each.quote]:
        yield f'<div class="answers">{html_table(others, prob)}</div>'
    if curves:
        yield f'<div class="figures">{"".join(curves)}</div>'
    yield notes if dated else ""
    header, tails = ["Of", "Tail index", f"{100 * prob:g}% interval", "P(infinite mean)", "P(infinite variance)"], []
    floors = fitted.sample.floor if len(fitted.names) > MANY else None
    for j, name in enumerate(fitted.names):
        index = fitted.law.tail_index([j])
        lower, middle, upper = (number(value, 3) for value in band(index, prob))
        tails.append([name, middle, f"{lower} to {upper}", _percent(index <= 1), _percent(index <= 2)])
        if floors is not None:
            tails[j].append(number(floors[j]))
    yield tag("h3", "Tails")
    yield markup.table(header if floors is None else [*header, "Threshold"], tails)
    condition = condition_of(fitted)
    said = "The smaller the index, the heavier the tail; an infinite one is exponential or bounded."
    yield tag("p", said + f" These and the plots are conditional on {condition}." * bool(condition), "aside")
    yield from _families(fitted)
    yield from _effects(fitted, prob)


def _posterior(idata: Posterior, prob: float) -> Iterator[str]:
    table, share = summary(idata, prob), f"{100 * prob:g}%"
    shown = markup.as_text(table)
    for kind in ("eti", "hpd"):
        shown[kind] = shown[f"{kind}_lower"] + " to " + shown[f"{kind}_upper"]
    estimates = shown[["mean", "sd", "median", "eti", "hpd"]]
    yield tag("h2", "Summary")
    yield listing(line for line in describe(idata).lines[1:] if not line.startswith("note: "))
    header = ["Parameter", "Mean", "SD", "Median", f"{share} equal-tailed", f"{share} highest density"]
    main, rest = headline(table)
    yield markup.table(header, estimates.loc[main.index].itertuples())
    yield from (markup.folded(sentence, markup.table(header, estimates.itertuples())) for sentence in rest)
    yield tag("h2", "Diagnostics")
    rows = table[list(diagnostics.Mixing._fields)].itertuples()
    poor = [bool(diagnostics.complaint({label: diagnostics.Mixing(*row)})) for label, *row in rows]
    mixing = shown[["r_hat", "ess_bulk", "ess_tail"]].assign(
        mcse=table["mcse"].map("{:.2g}".format), mixing=np.where(poor, "poor", "good")
    )
    header = ["Parameter", "R-hat", "Bulk ESS", "Tail ESS", "Error of the mean", "Mixing"]
    whole = markup.table(header, mixing.itertuples(), poor)
    yield markup.folded(f"{sum(poor)} of the {len(poor):,} parameters mix poorly.", whole) if rest else whole
    limits = f"at most {diagnostics.GOOD_R_HAT}, and each effective sample size (ESS) at least {diagnostics.GOOD_ESS}"
    yield tag("p", f"R-hat should be {limits}.", "aside")


def _checks(idata: Posterior, checked: Check) -> Iterator[str]:
    _, checks, influence = checked.html()
    yield tag("h2", "Checks")
    yield checks
    said = "Each p-value sets the data against {replicates:,} draws from the posterior. A check fails at {level:g}{}."
    how = "" if checked.table.attrs["adjusted"] else " divided by the number of checks of its kind"
    yield tag("p", said.format(how, **checked.table.attrs), "aside")
    yield tag("h3", "Priors")
    lines = []
    for name, group in results.specification_of(idata)["priors"].items():
        own = list(dict.fromkeys(group))
        text = f"{name}: {', '.join(own)}" if len(own) <= MANY else f"{name}: {own[0]}, and the like for the rest"
        lines.append(re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.6g}", text))
    yield listing(lines)
    yield influence


def _plots(fitted: Fitted, prob: float, seed: int) -> Iterator[str]:
    planned = list(drawings(fitted, prob, seed))
    yield tag("h2", "Plots")
    yield '<div class="figures">'
    with Progress("Drawing", len(planned)) as progress:
        for drawing in planned:
            yield figure(drawing)
            progress.advance()
    yield "</div>"
    if (drawn := len(drawn_columns(fitted))) < len(fitted.names):
        what = "columns have plots of their own" if fitted.is_joint else "groups are drawn"
        yield tag("p", f"Only the first {drawn} of the {len(fitted.names)} {what}.", "aside")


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
    """Write one HTML page: the verdict of `check`, risk answers, and the evidence. It needs no other file or network.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    path
        The file to write. A failure leaves any file already there untouched.
    questions
        As in `risk.ask`. Their answers come first, before some return levels and joint exceedances.
    title
        The page's heading, which is the place for your data's source and units. By default it names the model.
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
    path, model = check_destination(path), describe(idata).lines[0]
    with using(cores, progressbar), ThreadPoolExecutor(1) as pool:
        answers = [] if fitted.refusal else _answers(fitted, questions, prob, seed)
        if quotes:
            write_quotes(answers, prob, quotes)
        with collected():
            nets = of_programmes(fitted, listed(questions) if answers else [], prob, seed)
            curves = list(map(figure, [*nets, *of_curves(fitted, answers, prob)]))
        # Drawing holds the interpreter's lock, and checking hardly does.
        checking = pool.submit(for_thread().run, partial(check, fitted, random_seed=seed, progressbar=False))
        if allowed_cores() == 1:
            checking.result()
        drawn, checked = list(_plots(fitted, prob, seed)), checking.result()
    body = [
        *_opening(fitted, checked, answers, curves, prob),
        *_checks(idata, checked),
        *drawn,
        *_posterior(idata, prob),
    ]
    style = (files(__package__) / "page.css").read_text(encoding="utf-8")
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        tag("title", title or model),
        f"<style>\n{style}</style>\n</head>\n<body>",
        tag("h1", title or model) + tag("p", model, "aside") * bool(title),
        *body,
        tag("footer", f"Made by bvpareto_bayes {__version__}, with seed {seed}."),
        "</body>\n</html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8", errors="replace")
    return path
