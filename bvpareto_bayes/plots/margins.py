"""One column, or one Lomax group, against its fitted distribution."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source, scattered
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.models.law import Law, blocks, by_blocks
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.empirical import kaplan_meier
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.types import Column


def _origin(fitted: Fitted, margin: int) -> float:
    """What to subtract, so that a power tail is straight on log-log axes and every value is positive."""
    mu, values = fitted.law.origin[:, margin], fitted.column(margin)[0]
    return float(min(np.median(mu), values.min()) if np.ptp(mu) else mu[0])


def _excess_label(fitted: Fitted, name: str, origin: float) -> str:
    if np.ptp(fitted.law.origin, axis=0).any():
        return f"excess of {name} over its location"
    return name if origin == 0 else f"excess of {name} over {origin:,.10g}"


def _points(fitted: Fitted, margin: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct uncensored values, with the estimated survival just before and just after each."""
    curve = kaplan_meier(*fitted.column(margin))
    values, before, after = (array[~curve.censored] for array in (curve.values, curve.before, curve.after))
    if not len(values):
        raise DataError(f"Every value of {fitted.names[margin]} is censored, so it has no points to plot.")
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    kept = style.toward_the_tail(len(distinct))
    return distinct[kept], before[first[kept]], after[(first + counts - 1)[kept]]


def _data_label(fitted: Fitted, margin: int) -> str:
    return "data (Kaplan-Meier)" if fitted.column(margin)[1].any() else "data"


def survival(idata: Source, column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """One column's survival function on log-log axes, where a power tail is a straight line.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    column
        A column or group, by name or position; by default the first.
    prob
        The posterior probability within the band at each level. The band is for the curve, not for the points.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted, prob = Fitted.of(idata), probability("prob", prob)
    margin = 0 if column is None else fitted.index(column)
    (values, before, after), origin, ax = _points(fitted, margin), _origin(fitted, margin), style.axes(ax)
    excess, shown = fitted.column(margin)[0] - origin, values > origin
    grid = np.geomspace(np.quantile(excess[excess > 0], 0.02), 1.5 * excess.max(), 120)

    def curves(law: Law) -> np.ndarray:
        return law[:, None].marginal(margin).sf(origin + grid)

    lower, middle, upper = style.band(
        by_blocks(curves, fitted.thinned(1000), len(grid) * fitted.law.cost), prob, fitted.basis
    )
    heights = (before + after)[shown] / 2
    ax.scatter(values[shown] - origin, heights, 10, style.DATA, lw=0, label=_data_label(fitted, margin), zorder=3)
    ax.plot(grid, middle, color=style.MODEL, label=style.centre_label(fitted))
    if fitted.basis != "fixed":
        ax.fill_between(grid, lower, upper, color=style.MODEL, alpha=0.2, lw=0, label=f"{100 * prob:g}% band")
    lowest = heights.min(initial=1.0)
    bottom = 0.8 * max(min(lowest, lower[-1]), lowest / 10)
    ax.set(xscale="log", yscale="log", xlim=grid[[0, -1]], ylim=(bottom, bottom**-0.03))
    style.plain_ticks(ax.xaxis, ax.yaxis)
    name = fitted.names[margin]
    label = _excess_label(fitted, name, origin)
    return style.finish(ax, fitted, f"Survival of {name}", label, "probability of exceeding", "lower left")


def qq(idata: Source, column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """One column's values against the model's quantiles, on log-log axes. The arguments are those of `survival`.

    The band is predictive: a replicated value of the same rank falls within it with probability ``prob``.
    """
    from scipy.special import betaincinv

    fitted, prob = Fitted.of(idata), probability("prob", prob)
    margin = 0 if column is None else fitted.index(column)
    (values, before, after), origin, ax = _points(fitted, margin), _origin(fitted, margin), style.axes(ax)
    recorded, censored = fitted.column(margin)
    curve, chances = kaplan_meier(recorded, censored), (before + after) / 2
    # The survival at an order statistic is a beta variable. Under censoring, it gets Greenwood's variance.
    at_risk = np.arange(len(recorded), 0, -1)
    greenwood = np.cumsum(~curve.censored / (at_risk * (at_risk + 1.0)))[np.searchsorted(curve.values, values)]
    size = np.minimum(len(recorded), (1 - chances) / (chances * greenwood)) if censored.any() else len(recorded)
    count = int(np.clip(3200 // fitted.law.cost, 40, 200))
    law = fitted.law[np.arange(count) * fitted.count // count]
    replicated = betaincinv(size * chances + 0.5, size * (1 - chances) + 0.5, scattered(count)[:, None])
    parts = blocks(len(replicated), len(values) * fitted.law.cost)
    ends = [law[part, None].marginal(margin).isf(replicated[part]) for part in parts]
    lower, middle, upper = style.band(np.concatenate(ends) - origin, prob)

    half = fitted.sample.step(margin) / 2
    shown = (values > origin) & (middle > 0)
    x, y = middle[shown], values[shown] - origin
    ax.scatter(x, y, 10, style.DATA, lw=0, label=_data_label(fitted, margin), zorder=3)
    ax.plot(x, x, color=style.MODEL, lw=1, label="equality")
    ax.set(xscale="log", yscale="log")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    edges = np.maximum(lower[shown] - half, 1e-300), upper[shown] + half
    ax.fill_between(x, *edges, color=style.MODEL, alpha=0.2, lw=0, label=f"{100 * prob:g}% predictive band")
    style.plain_ticks(ax.xaxis, ax.yaxis)
    name = fitted.names[margin]
    return style.finish(
        ax, fitted, f"Q-Q of {name}", "model quantile", _excess_label(fitted, name, origin), "upper left"
    )
