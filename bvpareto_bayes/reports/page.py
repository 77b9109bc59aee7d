"""One self-contained HTML page about a result."""

import base64
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from bvpareto_bayes import __version__, plots
from bvpareto_bayes.analysis.checks import Check, check
from bvpareto_bayes.analysis.description import describe
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.summaries import summary
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.inference import results
from bvpareto_bayes.plots.style import band
from bvpareto_bayes.risk.answer import condition_of, number
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support.arguments import probability, seed_of
from bvpareto_bayes.support.types import Posterior, Seed
from bvpareto_bayes.support.writing import atomic, check_destination

_MOST_COLUMNS = 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds ``text`` as text. Everything that comes from a result goes through here."""
    return f'<{name} class="{kind}">{escape(text)}</{name}>' if kind else f"<{name}>{escape(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(header: Sequence[str], rows: Iterable[tuple[Sequence[str], bool]], labels: int = 1) -> str:
    """A table of rows, each with whether to mark it as poor. The first ``labels`` cells are words."""

    def line(cells: Sequence[str], tag: str, poor: bool = False) -> str:
        inner = "".join(_tag("th", cell, "label") if i < labels else _tag(tag, cell) for i, cell in enumerate(cells))
        return f'<tr class="poor">{inner}</tr>' if poor else f"<tr>{inner}</tr>"

    body = "".join(line(cells, "td", poor) for cells, poor in rows)
    return f'<div class="scroll"><table><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table></div>'


def _to_spread(value: float, sd: float) -> str:
    """A number to the digits that its posterior spread makes meaningful."""
    decimals = 2 - int(np.floor(np.log10(sd))) if 0 < sd < np.inf else 4
    return f"{round(value, decimals):,.{max(decimals, 0)}f}" if abs(decimals) < 9 else f"{value:.8g}"


def _percent(share: float) -> str:
    return "< 0.1%" if share < 0.001 else "> 99.9%" if share > 0.999 else f"{share:.1%}"


def _verdict(fitted: Fitted, checked: Check) -> str:
    kind = "verdict" if checked.passed and not fitted.caveats else "verdict poor"
    return f'<div class="{kind}">{_tag("strong", checked.verdict)}{_list(checked.faults + checked.cautions)}</div>'


def _posterior(idata: Posterior, fitted: Fitted, prob: float) -> Iterator[str]:
    table, share = summary(idata, prob), f"{100 * prob:g}%"
    estimates, mixing = [], []
    for label, row in table.iterrows():
        shown = {name: _to_spread(value, row["sd"]) for name, value in row.items()}
        ranges = (f"{shown[f'{kind}_lower']} to {shown[f'{kind}_upper']}" for kind in ("eti", "hpd"))
        estimates.append(([label, shown["mean"], shown["sd"], shown["median"], *ranges], False))
        poor = diagnostics.complaint({label: diagnostics.Mixing(*row[list(diagnostics.Mixing._fields)])}) is not None
        sizes = (f"{row[name]:,.0f}" for name in ("ess_bulk", "ess_tail"))
        mixing.append(
            ([label, f"{row['r_hat']:.3f}", *sizes, number(row["mcse"], 2), "poor" if poor else "good"], poor)
        )
    yield _tag("h2", "Summary")
    yield _table(["Parameter", "Mean", "SD", "Median", f"{share} equal-tailed", f"{share} highest density"], estimates)

    tails = []
    for j, name in enumerate(fitted.names):
        index = fitted.law.tail_index([j])
        lower, middle, upper = (number(value, 3) for value in band(index, prob))
        chances = (_percent(float(np.mean(index <= order))) for order in (1, 2))
        tails.append(([name, middle, f"{lower} to {upper}", *chances], False))
    yield _tag("h3", "Tails")
    yield _table(["Of", "Tail index", f"{share} interval", "P(infinite mean)", "P(infinite variance)"], tails)
    if condition := condition_of(fitted):
        yield _tag("p", f"Everything on this page is conditional on {condition}.", "aside")

    yield _tag("h2", "Diagnostics")
    yield _table(["Parameter", "R-hat", "Bulk ESS", "Tail ESS", "Error of the mean", "Mixing"], mixing)
    limits = f"at most {diagnostics.GOOD_R_HAT}, and each effective sample size (ESS) at least {diagnostics.GOOD_ESS}"
    yield _tag("p", f"R-hat should be {limits}.", "aside")


def _checks(idata: Posterior, checked: Check) -> Iterator[str]:
    rows = []
    for key, row in checked.table.iterrows():
        numbers = (f"{row[name]:.3f}" for name in ("observed", "expected", "p_value"))
        rows.append(([*key, *numbers, "passed" if row["passed"] else "failed"], not row["passed"]))
    yield _tag("h2", "Checks")
    yield _table(["Check", "Of", "Observed", "Expected", "p-value", "Result"], rows, labels=2)
    yield _tag(
        "p",
        "Each p-value sets the data against {replicates:,} data sets drawn from the posterior. A check fails at "
        "{level:g} divided by the number of checks of its kind.".format(**checked.table.attrs),
        "aside",
    )
    yield _tag("h3", "Priors")
    priors = results.specification_of(idata)["priors"]
    yield _list(f"{name}: {', '.join(map(_brief, dict.fromkeys(group)))}" for name, group in priors.items())
    if len(checked.sensitivity):
        rows = [
            ([label, f"{shift:+.2f}", f"{ratio:.2f}"], False)
            for label, shift, ratio in checked.sensitivity.itertuples()
        ]
        yield _table(["If the prior counted twice", "Shift of the mean, in SDs", "Ratio of SDs"], rows)


def _brief(prior: str) -> str:
    return re.sub(r"\d+\.\d+(e[-+]\d+)?", lambda found: f"{float(found[0]):.6g}", prior)


def _figure(draw: Callable[..., Any], caption: str, projection: str | None = None) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture = io.BytesIO()
    # The text stays text, so the browser draws it, with fonts that have glyphs which Matplotlib's lack.
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "report", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(5.2, 3.9), layout="constrained")
        try:
            draw(ax=figure.add_subplot(projection=projection))
        except DataError as error:
            return _tag("p", f"A plot is left out. {error}", "aside")
        figure.savefig(picture, format="svg", dpi=160, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}">{_tag("figcaption", caption)}</figure>'


def _figures(idata: Posterior, fitted: Fitted, prob: float, seed: int) -> Iterator[str]:
    if fitted.is_joint:
        yield _figure(partial(plots.data, idata), "The rows. Each contour is a probability of exceeding both values.")
        yield _figure(partial(plots.density, idata), "The posterior mean density, over the bulk of the rows.")
    for name in fitted.names[:_MOST_COLUMNS]:
        yield _figure(
            partial(plots.survival, idata, name, prob=prob), "A power tail ends in a straight line on these axes."
        )
        yield _figure(partial(plots.qq, idata, name, prob=prob), f"Most values of {name} should lie within the band.")
    caption = "If the model holds, the tail's shape stays level as the threshold rises."
    for columns in [None] if fitted.model.power_tails else fitted.names:
        yield _figure(partial(plots.threshold_stability, idata, columns=columns, prob=prob, random_seed=seed), caption)
    if len(fitted.names) <= _MOST_COLUMNS:
        yield _figure(partial(plots.intervals, idata, prob=prob), "The posterior of the shapes.")
    else:
        yield _tag("p", f"Only the first {_MOST_COLUMNS} of the {len(fitted.names)} groups are drawn.", "aside")


def report(idata: Posterior, path: str | os.PathLike, *, prob: float = 0.95, random_seed: Seed = 0) -> Path:
    """Write one HTML page with a result's summary, diagnostics, checks and plots. It needs no other file or network.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    path
        The file to write. A failure leaves any file already there untouched.
    prob
        The probability within each interval and band.
    random_seed
        For the checks and the refits. It is fixed by default, so that one result gives one page.

    Returns
    -------
    pathlib.Path
        Where the page is.
    """
    fitted, prob, seed = Fitted.of_posterior(idata), probability("prob", prob), seed_of(random_seed)
    path, (title, *facts) = check_destination(path), describe(idata).lines
    checked = check(idata, random_seed=seed)
    style = (files(__package__) / "page.css").read_text(encoding="utf-8")
    page = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        _tag("title", title),
        f"<style>\n{style}</style>\n</head>\n<body>",
        _tag("h1", title),
        _list(facts),
        _verdict(fitted, checked),
        *_posterior(idata, fitted, prob),
        *_checks(idata, checked),
        _tag("h2", "Plots"),
        '<div class="figures">',
        *_figures(idata, fitted, prob, seed),
        "</div>",
        _tag("footer", f"Made by bvpareto_bayes {__version__}, with seed {seed}."),
        "</body>\n</html>\n",
    ]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(page), encoding="utf-8", errors="replace")
    return path
