"""The report's figures, each an SVG inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from itertools import product
from typing import Any

import pandas as pd

from bvpareto_bayes import plots
from bvpareto_bayes.analysis.checks.counts import has_counts
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.plots.curves import draw_curves
from bvpareto_bayes.plots.style import height_for
from bvpareto_bayes.questions import Asked
from bvpareto_bayes.risk import Answer
from bvpareto_bayes.support.markup import MANY, tag
from bvpareto_bayes.support.threads import threaded, using

_FEW = 3
_LOOKS: dict[Callable, tuple[str, float | None]] = {
    draw_curves: ("Each curve joins the pairs of levels with one return period. A diamond is its design event.", 0.3),
    plots.annual_loss: ("The gap between the curves is what the layers take off a year so rare.", 0.13),
    plots.events: ("Gaps do not count as observed time.", 0.26),
    plots.counts: ("Most years' counts should lie within their bars.", 0.26),
    plots.pooling: ("Pooling draws each group's own estimate toward those of the groups that are like it.", None),
    plots.site_map: ("The level that 1 row in 100 exceeds at each site.", None),
    plots.tree: ("Each column hangs from its neighbour in the tree.", None),
    plots.given_extreme: ("The dots should spread as the bars do.", None),
    plots.chi_matrix: (
        "The probability that one of a pair is extreme when the other is. A good fit looks symmetric.",
        None,
    ),
    plots.data: ("The rows. Each contour is a probability of exceeding both values.", 0.26),
    plots.density: ("The posterior mean density, over the bulk of the rows.", 0.26),
    plots.chi: ("At high quantiles, chi nears the probability that one column is extreme when the other is.", 0.33),
    plots.effect: ("The level that 1 row in 100 exceeds, with any other covariates at their usual values.", None),
    plots.survival: ("A power tail ends in a straight line.", 0.13),
    plots.return_levels: ("The band is for the curve. Judge the few largest values by the Q-Q plot.", 0.13),
    plots.qq: ("Most values should lie within the band.", 0.13),
    plots.threshold_stability: ("If the model holds, the tail's shape stays level as the threshold rises.", 0.17),
}
"""Each plot's caption, and the share of its height that is below the axes.

Without that, Matplotlib lays the figure out, which takes as long again as drawing it.
"""
_AS_LAID_OUT: dict[Any, Any] = {"figure.autolayout": False, "figure.constrained_layout.use": False, "axes.titley": 1}


def _level(fitted: Fitted, column: str) -> Answer:
    """The draws of `risk.quantile` alone, which are all that a plot of many settings needs."""
    return Answer(f"The 0.99 quantile of {column}", fitted.law.marginal(fitted.index(column)).isf(0.01))


def of_answers(fitted: Fitted, asked: list[Asked], answers: list[Answer], prob: float, seed: int) -> Iterator[partial]:
    """The gross and the net loss of each programme that is priced; and the return curves, by kind and setting."""
    for each in asked:
        if "price" in each:
            terms = {key: x for key, x in each.items() if key not in ("price", "loading", "by", "name")}
            yield partial(plots.annual_loss, fitted, each["price"], prob=prob, random_seed=seed, **terms)
    alike: dict[tuple, dict[float, pd.DataFrame]] = {}
    for curve in (each.curve for each in answers if each.curve is not None):
        key = *curve.columns[:2], *map(curve.attrs.get, ("kind", "unit", "setting"))
        alike.setdefault(key, {})[curve.attrs["period"]] = curve
    for curves in alike.values():
        yield partial(draw_curves, fitted, list(curves.values()), prob)


def of_fit(fitted: Fitted, prob: float, seed: int) -> Iterator[partial]:
    """Of many columns, only the first have plots of their own."""
    names = fitted.names[: _FEW if fitted.law.is_simulated and len(fitted.names) > 2 * _FEW else MANY]
    power, sample = fitted.model.power_tails, fitted.sample
    if sample.times is not None and not fitted.model.terms.pool:
        for name in names[:2]:
            yield partial(plots.events, fitted, name)
    if has_counts(fitted):
        yield partial(plots.counts, fitted, prob=prob)
    if fitted.first_tree:
        yield partial(plots.tree, fitted, prob=prob)
        yield partial(plots.given_extreme, fitted)
        yield partial(plots.chi_matrix, fitted)
    elif fitted.is_joint:
        yield partial(plots.data, fitted)
        yield partial(plots.density, fitted) if power else partial(plots.chi, fitted, prob=prob)
    kinds = sample.kinds
    if pool := fitted.model.terms.pool:
        kinds = tuple(kind for j, kind in enumerate(kinds) if j not in (pool.group, *pool.place))
        yield partial(plots.pooling, fitted, _level, names[0], prob=prob)
        for show in ("median", "uncertainty") if len(pool.place) == 2 else ():
            yield partial(plots.site_map, fitted, _level, names[0], show=show, prob=prob)
    for kind, name in product(kinds[:MANY], names[:2]):
        yield partial(plots.effect, fitted, kind.name, _level, name, prob=prob)
    for name in names:
        if power:
            yield partial(plots.survival, fitted, name, prob=prob)
        if not power or sample.calendar:
            yield partial(plots.return_levels, fitted, name, prob=prob)
        yield partial(plots.qq, fitted, name, prob=prob)
    if power or sample.floor is not None:
        for columns in [None] if power else names:
            yield partial(plots.threshold_stability, fitted, columns=columns, prob=prob, random_seed=seed)


def figures(drawings: Iterable[partial]) -> str:
    """Matplotlib's settings are shared by all threads, so they are drawn in turn."""
    with using(1):
        return f'<div class="figures">{"".join(threaded(_figure, drawings, "Drawing"))}</div>'


def _figure(draw: partial) -> str:
    """The HTML of a plot that awaits its axes."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture, (caption, bottom) = io.BytesIO(), _LOOKS[draw.func]
    height = height_for(0 if bottom else len(draw.args[0].names))
    # The text stays text, so the browser draws it, with fonts that have glyphs which Matplotlib's lack.
    with (
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "report", "text.usetex": False, **_AS_LAID_OUT}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        sheet = Figure(figsize=(5.2, height), layout=None if bottom else "constrained")
        ax = sheet.add_axes((0.16, bottom, 0.81, 0.92 - bottom)) if bottom else sheet.add_subplot()
        try:
            draw(ax=ax)
        except DataError as error:
            return tag("p", f"A plot is left out. {error}", "aside")
        ax.minorticks_off()
        sheet.savefig(picture, format="svg", dpi=130, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}">{tag("figcaption", caption)}</figure>'
