"""The posterior of the parameters."""

from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.inference import results
from bvpareto_bayes.plots import style
from bvpareto_bayes.risk.answer import number
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support.arguments import probability


def intervals(idata: Any, parameters: Any = "alpha", *, prob: float = 0.95, ax: Any = None) -> Any:
    """Posterior medians, with equal-tailed intervals: a thick one of 50%, and a thin one of ``prob``.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    parameters
        A name, or a list of names. They share one axis, which is logarithmic if their sizes are far apart.
    prob
        The probability within the thin interval.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted, prob = Fitted.of(idata), probability("prob", prob)
    posterior, names = results.checked_groups(idata)["posterior"], np.atleast_1d(parameters).tolist()
    if not names:
        raise OptionError("Name at least one parameter, such as 'alpha'.")
    for name in names:
        if name not in posterior.data_vars:
            raise unknown("estimated parameter", name, posterior.data_vars)
    labels, draws = zip(*diagnostics.components(posterior[names]), strict=True)
    flat, places, ax = np.array([each.ravel() for each in draws]).T, np.arange(len(labels)), style.axes(ax)
    (lower, middle, upper), inner = style.band(flat, prob), style.band(flat, 0.5)
    ax.hlines(places, lower, upper, color=style.MODEL, lw=1.2)
    ax.hlines(places, inner[0], inner[2], color=style.MODEL, lw=4)
    ax.scatter(middle, places, 28, "white", edgecolors=style.MODEL, zorder=3)
    if lower.min() > 0 and middle.max() > 20 * middle.min():
        ax.set_xscale("log")
    for place, low, value, high in zip(places, lower, middle, upper, strict=True):
        digits = int(np.clip(2 + np.log10(abs(value) / (high - low) + 1), 3, 10)) if high > low else 3
        text = number(value, digits)
        ax.annotate(text, (value, place), (0, 6), textcoords="offset points", ha="center", fontsize="small")
    ax.set_yticks(places, [style.literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.7)
    ax.locator_params(axis="x", **({"nbins": 5} if ax.get_xscale() == "linear" else {}))
    style.plain_ticks(ax.xaxis)
    return style.finish(ax, fitted, f"Median, 50% and {100 * prob:g}% intervals", "", "", legend=None)
