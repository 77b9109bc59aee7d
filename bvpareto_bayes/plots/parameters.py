"""The posterior of the parameters."""

from collections.abc import Sequence

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.models.parameters import flatten, labelled_components
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.many import height_for
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.markup import MANY, number


@style.plot
def intervals(
    idata: Source, parameters: str | Sequence[str] = "alpha", *, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """Posterior medians, with equal-tailed intervals: a thick one of 50%, and a thin one of ``prob``.

    Parameters
    ----------
    parameters
        A name, or a list of names; for a tail family, the default stands for its shape ``xi``.
        They share one axis, which is logarithmic if their sizes are far apart.
    prob
        The probability within the thin interval.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> ax = bv.plots.intervals(idata, ["xi", "tau"])
    """
    fitted, prob = Fitted.of(idata), probability("prob", prob)
    values = fitted.values
    names = np.atleast_1d("xi" if "xi" in values and np.array_equal(parameters, "alpha") else parameters).tolist()
    if not names:
        raise OptionError("Name at least one parameter, such as 'alpha'.")
    for name in names:
        if name not in values:
            raise unknown("estimated parameter", name, values)
    labels = list(labelled_components({name: fitted.subject.dims[name] for name in names}, fitted.subject.coords))
    flat, places, ax = (
        flatten({name: values[name] for name in names}, (fitted.count,)),
        np.arange(len(labels)),
        style.axes(ax, height=max(4.2, height_for(len(labels)))),
    )
    (lower, middle, upper), inner = style.band(flat, prob, fitted.basis), style.band(flat, 0.5)
    ax.hlines(places, lower, upper, color=style.MODEL, lw=1.2)
    ax.hlines(places, inner[0], inner[2], color=style.MODEL, lw=4)
    ax.scatter(middle, places, 28, "white", edgecolors=style.MODEL, zorder=3)
    if lower.min() > 0 and middle.max() > 20 * middle.min():
        ax.set_xscale("log")
    for place, low, value, high in zip(places, lower, middle, upper, strict=True) if len(labels) <= MANY else ():
        digits = int(np.clip(2 + np.log10(abs(value) / (high - low) + 1), 3, 10)) if high > low else 3
        text = number(value, digits)
        ax.annotate(text, (value, place), (0, 6), textcoords="offset points", ha="center", fontsize="small")
    ax.set_yticks(places, [style.literal(label) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.7)
    ax.locator_params(axis="x", **({"nbins": 5} if ax.get_xscale() == "linear" else {}))
    style.plain_ticks(ax.xaxis)
    title = f"{'Median' if fitted.basis == 'posterior' else 'Estimate'}, 50% and {100 * prob:g}% intervals"
    return style.finish(ax, fitted, "Parameters" if fitted.basis == "fixed" else title, "", "", legend=None)
