"""How columns are extreme together: a pair at rising quantiles, and many at one."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bvpareto_bayes.analysis.fitted import Fitted, Source, evenly
from bvpareto_bayes.analysis.summaries import edge_probabilities, outline
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.weighted import leads_of, weighted_rows
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.margins import FEWEST, Shown, draw_estimate, normal_band
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.risk.curves import TwoColumns
from bvpareto_bayes.risk.levels import some_draws
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.types import Column, Columns, Table

_ROWS, _DRAWS, _FEW = 24_000, 200, 10


def _chi(data: "Source | Table", columns: "Columns | None", prob: float, ax: "Axes | None", bar: bool) -> Axes:
    def measure(both: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.clip(2 * np.log1p(-q) / np.log(both) - 1 if bar else 2 - np.log(2 * q - 1 + both) / np.log(q), -1, 1)

    shown, ax = Shown.of(data, columns, 2), style.axes(ax)
    fitted, rows, frame = shown.fitted, len(shown.values), pd.DataFrame(shown.values)
    q = 1 - np.geomspace(0.5, FEWEST / rows, 40)
    # Tied values share their ranks out, as the values that they were rounded from would.
    low, high = frame.rank(method="min").to_numpy().T - 1, frame.rank(method="max").to_numpy().T
    both = np.array([np.clip((high - level) / (high - low), 0, 1).prod(axis=0).mean() for level in q * rows])
    errors = np.sqrt(np.maximum(both, 1 / rows) * (1 - both / (1 - q)).clip(0) / rows)
    draw_estimate(ax, q, measure(normal_band(both, errors, prob).clip(1e-300, 1 - q), q), prob)
    if fitted:
        modelled = np.mean(shown.values > np.median(fitted.law.origin[:, shown.margins], axis=0), axis=0)
        q = 1 - np.geomspace(min(0.5, *0.9 * modelled), 1 / rows, 25)
        pair = TwoColumns(some_draws(fitted, 200), shown.margins)
        levels = (np.maximum(pair.isf(k, 1 - q), pair.spread.origin[..., j]) for k, j in enumerate(pair.margins))
        draws = measure(pair.both(*levels), q)
        style.draw_model(ax, fitted, q, draws, prob)
        families = fitted.by_family(draws)
        if len(families) > 1:
            for family, colour in zip(families, style.SERIES[1:], strict=False):
                ax.plot(q, np.median(families[family], axis=0), color=colour, lw=0.9, ls=":", label=family)
    name, limit = ("chi-bar", "dependent") if bar else ("chi", "independent")
    ax.axhline(float(bar), label=f"{limit} in the limit", **style.GUIDE)
    return shown.finish(ax, f"{name.capitalize()} of {' and '.join(shown.names)}", "quantile", name, "below")


@style.plot
def chi(
    data: "Source | Table", *, columns: "Columns | None" = None, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """``2 - log P(neither exceeds its q quantile) / log q`` (Coles, Heffernan and Tawn, 1999).

    It tends to the probability that one column is extreme when the other is: zero if they are independent in the limit.
    For an average, dotted lines are the heaviest of the families that the data allow.

    Examples
    --------
    >>> ax = bv.plots.chi(bv.datasets.loss_alae(), columns=["loss", "alae"])
    """
    return _chi(data, columns, prob, ax, bar=False)


@style.plot
def chi_bar(
    data: "Source | Table", *, columns: "Columns | None" = None, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """``2 log(1 - q) / log P(both exceed their q quantiles) - 1``.

    It tends to 1 if the columns are dependent in the limit, and else says how much dependence is left on the way.

    Examples
    --------
    >>> ax = bv.plots.chi_bar(bv.datasets.loss_alae(), columns=["loss", "alae"])
    """
    return _chi(data, columns, prob, ax, bar=True)


def _in_order(fitted: Fitted) -> list[int]:
    """Neighbours in a vine's first tree come together."""
    return [j for j, _, _ in outline(fitted)] if fitted.first_tree else fitted.indices(None)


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
    fitted = Fitted.of(idata)
    if not fitted.first_tree:
        raise OptionError("This plot needs a vine: a tail family that was fitted to three or more columns.")
    families, lines = edge_probabilities(fitted).idxmax(axis=1).tolist(), outline(fitted)
    ax = style.axes(ax, height=style.height_for(len(lines)))
    taus = fitted.values["tau"][:, [edge for _, _, edge in lines[1:]]]
    quantiles = np.c_[np.full(5, np.nan), style.quantiles(taus, prob)]
    style.draw_bars(ax, [fitted.names[j] for j, _, _ in lines], quantiles)
    least, depths = np.nanmin(quantiles, initial=0), [0]
    for _, parent, _ in lines[1:]:
        depths.append(depths[parent] + 1)
    x = least - min(0.08, 0.5 / max(depths)) * (1 + max(depths) - np.array(depths))
    for y, (_, parent, edge) in enumerate(lines[1:], 1):
        ax.plot(x[[parent, parent, y]], [parent, y, y], "o-", color=style.DATA, lw=0.9, ms=3.5, markevery=2)
        ax.text(quantiles[-1, y] + 0.02, y, families[edge], va="center", size="x-small")
    ax.set_xticks([tick for tick in np.arange(-1, 1.1, 0.25) if tick > least - 0.01])
    ax.set_xlim(right=max(1.0, np.nanmax(quantiles) + 0.5))
    ax.grid(axis="y", color="0.93")
    return style.finish(ax, fitted, "First tree", f"Kendall's tau, with 50% and {100 * prob:g}% intervals")


@style.plot
def chi_matrix(idata: Source, *, q: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """For every pair, the probability that one column exceeds its ``q`` quantile when the other does.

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
    law, order = fitted.joint("This plot")[evenly(fitted.count, _DRAWS)], _in_order(fitted)
    count = len(order)
    rows = law[:, None].draw((len(law), _ROWS // len(law)), np.random.default_rng(0)).reshape(-1, count)

    def chi(ranks: np.ndarray) -> np.ndarray:
        above = 1.0 * (ranks[:, order] > q)
        alone = above.T @ ~np.isnan(ranks[:, order])
        return 2 * above.T @ above / (alone + alone.T)

    ax = style.axes(ax, height=5.6 if count > _FEW else 4.2)
    shown = np.where(np.tri(count), chi(_ranks(rows)), chi(_own_ranks(fitted)))
    np.fill_diagonal(shown, np.nan)
    ax.figure.colorbar(ax.imshow(shown, cmap="Blues", vmin=0, vmax=1), shrink=0.7, label="chi")
    for (j, k), value in np.ndenumerate(shown):
        if count <= _FEW and value >= 0:
            ax.text(k, j, f"{value:.2f}", ha="center", va="center", size="x-small", color="w" if value > 0.6 else "k")
    names, size = [style.literal(fitted.names[j]) for j in order], min(9.0, 230 / count)
    ax.set_xticks(range(count), names, rotation=90, fontsize=size)
    ax.set_yticks(range(count), names, fontsize=size)
    return style.finish(ax, fitted, f"Chi at the {q:g} quantile: data above, model below")


@style.plot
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
    fitted, q = Fitted.of(idata), probability("q", q)
    law, j = fitted.joint("This plot")[evenly(fitted.count, 6)], fitted.index(column)
    every, rng = fitted.indices(None), np.random.default_rng(0)
    rows, weights = weighted_rows(law, every, Strata.of(_ROWS // len(law), leads_of(law, every), rng))

    def ranks(k: int) -> np.ndarray:
        margin = law[:, None].marginal(k)
        return 1 - (margin.sf(rows[k]) + margin.sf(np.nextafter(rows[k], -np.inf))) / 2

    kept, own, others = ranks(j) > q, _own_ranks(fitted), [k for k in _in_order(fitted) if k != j]
    weights, own = (weights / weights.sum(axis=1, keepdims=True))[kept], own[own[:, j] > q][: style.MOST_POINTS // 20]
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    bars = np.transpose([np.quantile(ranks(k)[kept], shares, weights=weights, method="inverted_cdf") for k in others])
    ax, names = style.axes(ax, height=style.height_for(len(others))), [fitted.names[k] for k in others]
    style.draw_bars(ax, names, ndtri(bars.clip(1e-4, 1 - 1e-9)), "model: 50% and 90% of the rows")
    if len(own):
        y = np.arange(len(others)) + rng.uniform(0.25, 0.41, (len(own), len(others)))
        style.draw_points(ax, ndtri(own[:, others]), y, f"{len(own)} rows of the data")
    ax.axvline(ndtri(q), **style.GUIDE)
    ticks = ["0.001", "0.01", "0.1", "0.5", "0.9", "0.99", "0.999", "0.99999"]
    ax.set(xticks=ndtri(np.array(ticks, float)), xticklabels=ticks, xlim=ax.get_xlim())
    return style.finish(ax, fitted, f"When {fitted.names[j]} exceeds its {q:g} quantile", "quantile", "", "below")
