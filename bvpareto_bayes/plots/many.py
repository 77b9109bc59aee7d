"""Many columns together: a vine's first tree, every pair's dependence, and the rest when one is extreme."""

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.edges import edge_probabilities, outline
from bvpareto_bayes.analysis.fitted import Fitted, Source, evenly
from bvpareto_bayes.models.weighted import leads_of, weighted_rows
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.types import Column

_ROWS, _DRAWS, _FEW = 40_000, 40, 10
_SHOWN = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def height_for(count: int) -> float:
    """In inches, of a figure that has a line for each of so many things."""
    return max(3.9, 1.2 + 0.19 * count)


def _in_order(fitted: Fitted) -> list[int]:
    """Neighbours in a vine's first tree come together."""
    if fitted.first_tree:
        return [j for j, _, _ in outline(fitted)]
    return list(range(len(fitted.names)))


def _ranks(values: np.ndarray) -> np.ndarray:
    """The share of each column below each value. A missing value stays NaN."""
    frame = pd.DataFrame(values)
    return ((frame.rank() - 0.5) / frame.count()).to_numpy()


def _own_ranks(fitted: Fitted) -> np.ndarray:
    return _ranks(np.where(fitted.sample.absent, np.nan, fitted.sample.typical))


@style.plot
def tree(idata: Source, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """A vine's first tree, with Kendall's tau of each edge and its likeliest family.

    Each column hangs from the one that it is joined to, and the edge between them is on its line.

    Parameters
    ----------
    idata
        A tail model of three or more columns.

    Examples
    --------
    >>> idata = bv.fit("abalone", "gaussian", columns="whole_weight..viscera_weight", resolution=0, random_seed=1)
    >>> ax = bv.plots.tree(idata)
    """
    fitted, prob = Fitted.of(idata), probability("prob", prob)
    families, lines = edge_probabilities(fitted).idxmax(axis=1).tolist(), outline(fitted)
    ax, (lower, middle, upper) = style.axes(ax, height=height_for(len(lines))), style.band(fitted.values["tau"], prob)
    least, depths = min(0.0, lower[: len(lines) - 1].min()), [0]
    for _, parent, _ in lines[1:]:
        depths.append(depths[parent] + 1)
    x = least - 0.05 - (0.12 + 0.4 * min(max(depths) / 8, 1)) * (1 - np.array(depths) / max(depths))
    for y, (_, parent, edge) in enumerate(lines[1:], 1):
        ax.plot([x[parent], x[parent], x[y]], [parent, y, y], color=style.DATA, lw=0.9)
        ax.plot([lower[edge], upper[edge]], [y, y], color=style.MODEL, lw=1.2)
        ax.plot(middle[edge], y, "o", color=style.MODEL, ms=4)
        ax.annotate(families[edge], (upper[edge], y), (5, 0), textcoords="offset points", va="center", size="x-small")
    ax.plot(x, range(len(lines)), "o", color=style.DATA, ms=3.5)
    ax.set_yticks(range(len(lines)), [style.literal(fitted.names[j]) for j, _, _ in lines], fontsize="small")
    ax.set_xticks([tick for tick in np.arange(-1, 1.1, 0.25) if tick > least - 0.01])
    ax.set(ylim=(len(lines) - 0.4, -0.6), xlim=(x[0] - 0.04, max(1.0, upper[: len(lines) - 1].max() + 0.5)))
    ax.grid(axis="y", color="0.93")
    return style.finish(ax, fitted, "First tree", f"Kendall's tau, with its {100 * prob:g}% interval", "", None)


@style.plot
def chi_matrix(idata: Source, *, q: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """For every pair, the chance that one column exceeds its ``q`` quantile when the other does.

    The data are above the diagonal and the model is below it, so a good fit looks symmetric.

    Parameters
    ----------
    q
        The quantile, such as 0.95.

    Examples
    --------
    >>> idata = bv.fit("abalone", "gaussian", columns="whole_weight..viscera_weight", resolution=0, random_seed=1)
    >>> ax = bv.plots.chi_matrix(idata, q=0.9)
    """
    fitted, q = Fitted.of(idata), probability("q", q)
    law, order = fitted.joint("This plot")[evenly(fitted.count, 5 * _DRAWS)], _in_order(fitted)
    rows = law[:, None].draw((len(law), _ROWS // len(law)), np.random.default_rng(0)).reshape(-1, len(order))

    @np.errstate(invalid="ignore")
    def chi(ranks: np.ndarray) -> np.ndarray:
        above = 1.0 * (ranks[:, order] > q)
        alone = above.T @ ~np.isnan(ranks[:, order])
        return 2 * above.T @ above / (alone + alone.T)

    count, ax = len(order), style.axes(ax, height=5.6 if len(order) > _FEW else 4.2)
    shown = np.where(np.tri(count, dtype=bool), chi(_ranks(rows)), chi(_own_ranks(fitted)))
    np.fill_diagonal(shown, np.nan)
    ax.figure.colorbar(ax.imshow(shown, cmap="Blues", vmin=0, vmax=1), ax=ax, shrink=0.7, label="chi")
    for j, k in np.argwhere(~np.isnan(shown)) if count <= _FEW else ():
        colour = "white" if shown[j, k] > 0.6 else "black"
        ax.text(k, j, f"{shown[j, k]:.2f}", ha="center", va="center", size="x-small", color=colour)
    names, size = [style.literal(fitted.names[j]) for j in order], min(9.0, 230 / count)
    ax.set_xticks(range(count), names, rotation=90, fontsize=size)
    ax.set_yticks(range(count), names, fontsize=size)
    return style.finish(ax, fitted, f"Chi at the {q:g} quantile: data above, model below", "", "", None)


@style.plot
@np.errstate(all="ignore")
def given_extreme(idata: Source, column: Column = 0, *, q: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """Where the other columns lie, each among its own values, in the rows in which one exceeds its ``q`` quantile.

    The bars hold 50% and 90% of the model's rows, and the dots are the data's. For the same in a column's own units,
    with intervals, ask `risk.quantile` or `risk.mean` with ``given``.

    Parameters
    ----------
    column
        The one that is extreme, by name or position.
    q
        The quantile that it exceeds. It may lie beyond the data.

    Examples
    --------
    >>> idata = bv.fit("abalone", "gaussian", columns="whole_weight..viscera_weight", resolution=0, random_seed=1)
    >>> ax = bv.plots.given_extreme(idata, "whole_weight", q=0.99)
    """
    from scipy.special import ndtri

    fitted, q = Fitted.of(idata), probability("q", q)
    law, j = fitted.joint("This plot")[evenly(fitted.count, _DRAWS)], fitted.index(column)
    every = list(range(len(fitted.names)))
    strata = Strata.of(4 * _ROWS // len(law), leads_of(law, every), np.random.default_rng(0))
    rows, weights = weighted_rows(law, every, strata)

    def ranks(k: int, kept: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        margin = law[:, None].marginal(k)
        return 1 - (margin.sf(rows[k]) + margin.sf(np.nextafter(rows[k], -np.inf)))[kept] / 2

    kept, own = ranks(j) > q, _own_ranks(fitted)
    weights, own = (weights / weights.sum(axis=1, keepdims=True))[kept], own[own[:, j] > q][: style.MOST_POINTS // 20]
    others = [k for k in _in_order(fitted) if k != j]
    bars = np.array([np.quantile(ranks(k, kept), _SHOWN, weights=weights, method="inverted_cdf") for k in others])
    bars, y, ax = (
        ndtri(bars.T.clip(1e-4, 1 - 1e-9)),
        np.arange(len(others)),
        style.axes(ax, height=height_for(len(others))),
    )
    ax.hlines(y, bars[0], bars[4], color=style.MODEL, lw=1.2)
    ax.hlines(y, bars[1], bars[3], color=style.MODEL, lw=4.5, label="model: 50% and 90% of the rows")
    ax.plot(bars[2], y, "|", color="white", ms=5, mew=1.5)
    if len(own):
        spread = y + 0.33 + np.random.default_rng(0).uniform(-0.08, 0.08, (len(own), len(y)))
        ax.scatter(ndtri(own[:, others]), spread, 5, style.DATA, alpha=0.5, lw=0, label=f"{len(own)} rows of the data")
    ax.axvline(ndtri(q), color=style.ACCENT, ls="--", lw=1)
    ticks = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.99999])
    ticks = ticks[(ndtri(ticks) > ax.get_xlim()[0]) & (ndtri(ticks) < ax.get_xlim()[1])]
    ax.set_xticks(ndtri(ticks), [f"{tick:g}" for tick in ticks])
    ax.set_yticks(y, [style.literal(fitted.names[k]) for k in others], fontsize="small")
    ax.set_ylim(len(others) - 0.3, -0.6)
    return style.finish(ax, fitted, f"When {fitted.names[j]} exceeds its {q:g} quantile", "quantile", "", "below")
