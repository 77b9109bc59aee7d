"""One column, or one Lomax group, against its fitted distribution."""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source, scattered
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.models.law import Law, blocks, by_blocks
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.turnbull import curve_of
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.markup import as_given
from bvpareto_bayes.support.types import Column

_ENTRIES = 40


def _origin(fitted: Fitted, margin: int) -> float:
    """What to subtract, so that a power tail is straight on log-log axes and every value is positive."""
    mu, values = fitted.law.origin[:, margin], fitted.column(margin)[0]
    return float(min(np.median(mu), values.min()) if np.ptp(mu) else mu[0])


def _excess_label(fitted: Fitted, name: str, origin: float) -> str:
    if np.ptp(fitted.law.origin, axis=0).any() and not _is_of_maxima(fitted):
        return f"excess of {name} over its location"
    return name if origin == 0 else f"excess of {name} over {as_given(origin)}"


def _is_of_maxima(fitted: Fitted) -> bool:
    """Whether the law has neither a threshold nor a power tail, so that its values are drawn as they are."""
    return fitted.basis != "fixed" and fitted.sample.floor is None and not fitted.model.power_tails


class _Points(NamedTuple):
    """The empirical curve given that ``start`` is exceeded, and the rows that each of its points is worth."""

    values: np.ndarray
    chances: np.ndarray
    sizes: np.ndarray
    start: float
    label: str

    @classmethod
    def of(cls, fitted: Fitted, margin: int) -> "_Points":
        column = fitted.sample.margin(margin)
        curve = curve_of(column)
        # An exact value is drawn halfway down its step. Within an interval the curve is unknown, but at its top it is.
        exact = np.nextafter(curve.lower, np.inf) >= curve.upper
        chances = np.where(exact, (curve.before + curve.after) / 2, curve.after)
        if not len(kept := np.flatnonzero(chances > 1e-8)):
            raise DataError(f"Every value of {fitted.names[margin]} is censored, so it has no points to plot.")
        kept, events = kept[style.toward_the_tail(len(kept))], curve.at_risk * (1 - curve.after / curve.before)
        greenwood = np.cumsum(events / (curve.at_risk + 1) / (curve.at_risk + 1 - events))
        sizes = np.minimum(
            column.rows, (1 - chances) / (chances * greenwood + 1e-300) if column.marks else 0 * chances + np.inf
        )
        name = "Turnbull" if column.marks.keys() & {"upper", "left_censored"} else "Kaplan-Meier"
        label = (
            f"data ({name}{', given entry' * (fitted.sample.truncated is not None)})" if fitted.sample.marks else "data"
        )
        return cls(curve.upper[kept], chances[kept], sizes[kept], curve.start, label)


@np.errstate(all="ignore")
def _given_entry(fitted: Fitted, law: Law, margin: int, start: float, x: np.ndarray) -> np.ndarray:
    """What the empirical curve estimates at rising ``x``, by draw.

    Another column's entry point changes this one's hazard, so that is averaged over the rows at risk. Of several such
    columns, the one with the most entry points stands for all.
    """
    entry, x = fitted.sample.truncated, np.maximum(np.r_[start, x], start)
    if entry is None or not fitted.is_joint or np.isneginf(np.delete(entry, margin, axis=1)).all():
        logs = law[:, None].marginal(margin).logsf(x)
        return np.exp(logs[:, 1:] - logs[:, :1])
    entry = subsample(entry[np.argsort(entry[:, margin])], _ENTRIES)
    own = np.arange(entry.shape[1]) == margin
    entry = np.where(own | (np.arange(len(own)) == np.argmax(np.isfinite(entry).sum(axis=0) * ~own)), entry, -np.inf)
    points = np.where(own, x[:, None, None], entry)
    alive = np.exp(law[:, None, None].logsf(points) - law[:, None].logsf(entry)[:, None])
    entered = entry[:, margin] <= x[:-1, None]
    return np.cumprod(
        np.nan_to_num((alive[:, 1:] * entered).sum(axis=2) / (alive[:, :-1] * entered).sum(axis=2)), axis=1
    )


@style.plot
def survival(idata: Source, column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """One column's survival function on log-log axes, where a power tail is a straight line.

    Parameters
    ----------
    prob
        The posterior probability within the band at each level. The band is for the curve, not for the points.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> ax = bv.plots.survival(idata, "alae")
    """
    fitted, prob = alike(Fitted.of(idata)), probability("prob", prob)
    margin = 0 if column is None else fitted.index(column)
    (values, chances, _, start, name), origin, ax = _Points.of(fitted, margin), _origin(fitted, margin), style.axes(ax)
    excess, shown = fitted.column(margin)[0] - origin, values > origin
    grid, plain = np.geomspace(np.quantile(excess[excess > 0], 0.02), 1.5 * excess.max(), 120), _is_of_maxima(fitted)

    def curves(law: Law) -> np.ndarray:
        return _given_entry(fitted, law, margin, start, origin + grid)

    lower, middle, upper = style.band(
        by_blocks(
            curves, fitted.thinned(1000 if fitted.sample.truncated is None else 200), len(grid) * fitted.law.cost
        ),
        prob,
        fitted.basis,
    )
    heights, grid, origin = chances[shown], grid + origin * plain, origin * (not plain)
    ax.scatter(values[shown] - origin, heights, 10, style.DATA, lw=0, label=name, zorder=3)
    ax.plot(grid, middle, color=style.MODEL, label=style.centre_label(fitted))
    if fitted.basis != "fixed":
        ax.fill_between(grid, lower, upper, color=style.MODEL, alpha=0.2, lw=0, label=f"{100 * prob:g}% band")
    lowest = heights.min(initial=1.0)
    bottom = 0.8 * max(min(lowest, lower[-1]), lowest / 10)
    ax.set(xscale="linear" if plain else "log", yscale="log", xlim=grid[[0, -1]], ylim=(bottom, bottom**-0.03))
    style.plain_ticks(ax.xaxis, ax.yaxis)
    name = fitted.names[margin]
    label = _excess_label(fitted, name, origin)
    return style.finish(ax, fitted, f"Survival of {name}", label, "probability of exceeding", "lower left")


@style.plot
def qq(idata: Source, column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """One column's values against the model's quantiles, on log-log axes.

    The band is predictive: a replicated value of the same rank falls within it with probability ``prob``.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> ax = bv.plots.qq(idata, "alae")
    """
    from scipy.special import betaincinv

    fitted, prob = alike(Fitted.of(idata)), probability("prob", prob)
    margin = 0 if column is None else fitted.index(column)
    (values, chances, size, start, name), origin, ax = (
        _Points.of(fitted, margin),
        _origin(fitted, margin),
        style.axes(ax),
    )
    # The survival at an order statistic is a beta variable. Under censoring, it gets Greenwood's variance.
    count = int(np.clip(3200 // fitted.law.cost, 40, 200))
    law = fitted.law[np.arange(count) * fitted.count // count]
    replicated = betaincinv(size * chances + 0.5, size * (1 - chances) + 0.5, scattered(count)[:, None])
    parts = blocks(len(replicated), len(values) * fitted.law.cost)
    if fitted.sample.truncated is None:
        ends = [law[part, None].marginal(margin).isf(replicated[part]) for part in parts]
    else:
        grid = np.geomspace(
            1e-2 * (values[values > origin].min(initial=origin + 1) - origin), 1e3 * abs(values[-1] - origin), 200
        )
        grid = np.unique(np.maximum(origin + grid, start))
        hazards = -np.log(
            by_blocks(lambda some: _given_entry(fitted, some, margin, start, grid), law, 200 * _ENTRIES) + 1e-300
        )
        ends = [np.interp(-np.log(q), own, grid)[None] for q, own in zip(replicated, hazards, strict=True)]
    origin *= not (plain := _is_of_maxima(fitted))
    lower, middle, upper = style.band(np.concatenate(ends) - origin, prob)

    half = fitted.sample.step(margin) / 2
    shown = ((values > origin) & (middle > 0)) | plain
    x, y = middle[shown], values[shown] - origin
    ax.scatter(x, y, 10, style.DATA, lw=0, label=name, zorder=3)
    ax.plot(x, x, color=style.MODEL, lw=1, label="equality")
    ax.set(xscale="linear" if plain else "log", yscale="linear" if plain else "log")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    edges = np.maximum(lower[shown] - half, -np.inf if plain else 1e-300), upper[shown] + half
    ax.fill_between(x, *edges, color=style.MODEL, alpha=0.2, lw=0, label=f"{100 * prob:g}% predictive band")
    style.plain_ticks(ax.xaxis, ax.yaxis)
    name = fitted.names[margin]
    return style.finish(
        ax, fitted, f"Q-Q of {name}", "model quantile", _excess_label(fitted, name, origin), "upper left"
    )
