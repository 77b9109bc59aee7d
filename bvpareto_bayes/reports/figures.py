"""The report's figures, each an SVG inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from bvpareto_bayes import plots
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.plots.many import height_for
from bvpareto_bayes.plots.years import draw_curves
from bvpareto_bayes.risk import Answer, quantile
from bvpareto_bayes.support.markup import MANY, tag

_FEW = 3
_LEVELS = "The band is for the curve. The few largest values scatter widely, so judge them by the Q-Q plot."
_AS_LAID_OUT: dict[Any, Any] = {"figure.autolayout": False, "figure.constrained_layout.use": False}


class Drawing(NamedTuple):
    """A plot that awaits its axes.

    ``bottom`` is the share of the height below the axes. Without it Matplotlib lays the figure out, which takes as
    long again as drawing it.
    """

    draw: Callable[..., object]
    caption: str
    bottom: float | None = 0.13
    height: float = 3.9


def of_curves(fitted: Fitted, answers: list[Answer], prob: float) -> Iterator[Drawing]:
    """The return curves among the answers, by their kind and setting."""
    alike: dict[tuple, dict[float, pd.DataFrame]] = {}
    for curve in (each.curve for each in answers if each.curve is not None):
        key = *curve.columns[:2], *(curve.attrs[name] for name in ("kind", "unit", "setting"))
        alike.setdefault(key, {})[curve.attrs["period"]] = curve
    for curves in alike.values():
        caption = "Each curve joins the pairs of levels with one return period. A diamond is its design event."
        yield Drawing(partial(draw_curves, fitted, [curves[x] for x in sorted(curves)], prob), caption, 0.3)


def drawn_columns(fitted: Fitted) -> tuple[str, ...]:
    """Those that have plots of their own."""
    return fitted.names[: _FEW if fitted.law.is_simulated and len(fitted.names) > 2 * _FEW else MANY]


def _of_vine(fitted: Fitted, prob: float) -> Iterator[Drawing]:
    height = height_for(len(fitted.names))
    yield Drawing(
        partial(plots.tree, fitted, prob=prob), "Each column hangs from its neighbour in the tree.", None, height
    )
    yield Drawing(partial(plots.given_extreme, fitted), "The dots should spread as the bars do.", None, height)
    caption = "The chance that one of a pair is extreme when the other is. A good fit looks symmetric."
    yield Drawing(partial(plots.chi_matrix, fitted), caption, None, 4.6)


def drawings(fitted: Fitted, prob: float, seed: int) -> Iterator[Drawing]:
    names, power = drawn_columns(fitted), fitted.model.power_tails
    for name in names[:2] if fitted.sample.times is not None else ():
        yield Drawing(partial(plots.events, fitted, name), "Gaps do not count as observed time.", 0.26)
    if fitted.first_tree:
        yield from _of_vine(fitted, prob)
    elif fitted.is_joint:
        yield Drawing(
            partial(plots.data, fitted), "The rows. Each contour is a probability of exceeding both values.", 0.26
        )
        if power:
            yield Drawing(
                partial(plots.density, fitted), "The posterior mean density, over the bulk of the rows.", 0.26
            )
        else:
            yield Drawing(
                partial(plots.chi, fitted, prob=prob),
                "At high quantiles, chi nears the chance that one column is extreme when the other is.",
            )
    for kind, name in product(fitted.sample.kinds[:MANY], names[:2]):
        caption = "The level that one row in a hundred exceeds, with any other covariates at their usual values."
        yield Drawing(partial(plots.effect, fitted, kind.name, quantile, name, 0.99, prob=prob), caption, None)
    for name in names:
        if power:
            yield Drawing(partial(plots.survival, fitted, name, prob=prob), "A power tail ends in a straight line.")
        if not power or fitted.sample.calendar:
            yield Drawing(partial(plots.return_levels, fitted, name, prob=prob), _LEVELS)
        yield Drawing(partial(plots.qq, fitted, name, prob=prob), f"Most values of {name} should lie within the band.")
    caption = "If the model holds, the tail's shape stays level as the threshold rises."
    for columns in [None] if power else names if fitted.sample.floor is not None else ():
        yield Drawing(
            partial(plots.threshold_stability, fitted, columns=columns, prob=prob, random_seed=seed), caption, 0.17
        )
    if names == fitted.names or fitted.is_joint:
        height = height_for(len(fitted.names))
        yield Drawing(partial(plots.intervals, fitted, prob=prob), "The posterior of the shapes.", None, height)


def figure(draw: Callable[..., object], caption: str, bottom: float | None, height: float) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    picture = io.BytesIO()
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
        sheet.savefig(picture, format="svg", dpi=160, metadata={"Date": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<figure><img src="{source}" alt="{escape(caption)}">{tag("figcaption", caption)}</figure>'
