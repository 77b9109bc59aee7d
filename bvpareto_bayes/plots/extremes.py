"""The plots of an extreme value analysis. Each takes raw data, or a result and then shows its model too."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Fitted, Source, is_source
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.law import Law, by_blocks, pair_survival
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.reading.cells import numbers_view
from bvpareto_bayes.reading.tables import as_table, find_column
from bvpareto_bayes.records import excesses
from bvpareto_bayes.records.columns import choose_columns
from bvpareto_bayes.records.empirical import kaplan_meier
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.records.turnbull import completed
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.support.arguments import per_margin, probability
from bvpareto_bayes.support.types import Column, Columns, Table

_FEWEST, _FEW = 10, 200
_MOST_EXCESSES = 5000
_DRAWS, _GRID = 200, 48


@runtime_checkable
class _Shaped(Protocol):
    def scale_and_shape(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the generalised Pareto law that a margin follows just above ``x``."""


class _Shown(NamedTuple):
    """One or two columns, and the fit that they are from, if any."""

    values: np.ndarray
    censored: np.ndarray
    names: list[str]
    fitted: Fitted | None = None
    margins: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        data: "Source | Table",
        columns: "Columns | None",
        count: int,
        one_scale: bool = True,
        fewest: int = 3 * _FEWEST,
    ) -> "_Shown":
        if is_source(data):
            fitted = alike(Fitted.of(data)) if one_scale else Fitted.of(data)
            margins = tuple(range(count) if columns is None else fitted.indices(columns))
            if count == 2:
                fitted.joint("This plot")
            values, censored = _columns(fitted, margins)
            shown = cls(values, censored, [fitted.names[j] for j in margins], fitted, margins)
        else:
            table = as_table(data)
            if count == 1 and (columns is not None or table.shape[1] == 1):
                labels = [find_column(table, 0 if columns is None else columns)]
            else:
                labels = choose_columns(table, columns)[: count if columns is None else None]
            values = np.column_stack([numbers_view(table, label) for label in labels])
            values = values[~np.isnan(values).any(axis=1)]
            shown = cls(values, np.zeros(values.shape, dtype=bool), list(map(str, labels)))
        if len(shown.names) != count:
            raise OptionError(f"This plot is of {count} column(s), not {len(shown.names)}. Choose them by name.")
        if len(values) < fewest or not np.ptp(values, axis=0).all():
            raise DataError(f"This plot needs at least {fewest} rows, of columns that vary.")
        return shown

    @property
    def floors(self) -> np.ndarray:
        """Where the fit's model starts."""
        assert self.fitted is not None
        return np.median(self.fitted.law.origin, axis=0)[list(self.margins)]

    def thresholds(self) -> np.ndarray:
        rows = len(self.values)
        shares = np.geomspace(min(0.6, _MOST_EXCESSES / rows), 1.5 * _FEWEST / rows, 30)
        levels = excesses.levels_leaving(self.values[:, 0], shares)
        levels = levels[[np.count_nonzero((self.values > level) & ~self.censored) >= _FEWEST for level in levels]]
        if len(levels) < 2:
            raise DataError(f"{self.names[0]} has too few distinct, uncensored large values to try thresholds on.")
        return levels

    def finish(self, ax: Axes, title: str, x: str, y: str, legend: str = "best") -> Axes:
        dropped = self.fitted is not None and self.fitted.sample.threshold is not None
        title += ", records completed" * (self.fitted is not None and not self.fitted.sample.is_plain)
        style.plain_ticks(ax.xaxis, ax.yaxis)
        return style.finish(ax, self.fitted, title + ", of the rows above the threshold" * dropped, x, y, legend)


def _columns(fitted: Fitted, margins: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which are censored. Rows with other records are `completed`, and repeated by their weights."""
    if fitted.sample.is_plain:
        values, censored = (np.column_stack(each) for each in zip(*map(fitted.column, margins), strict=True))
        return values, censored
    sample, own = (fitted.sample, list(margins)) if fitted.is_joint else (fitted.sample.margin(margins[0]), [0])
    values, weights = completed(sample)
    reach, count = np.cumsum(weights * (whole := ~sample.absent[:, own].any(axis=1))), np.count_nonzero(whole)
    rows = np.searchsorted(reach, (np.arange(count) + 0.5) * reach[-1] / count)
    return values[rows][:, own], (sample.flags & (values == sample.values))[rows][:, own]


def _draw_data(ax: Axes, x: np.ndarray, band: np.ndarray, prob: float, label: str = "data") -> None:
    ax.plot(x, band[1], ".-", color=style.DATA, lw=1, ms=4, label=label)
    ax.fill_between(x, band[0], band[2], color=style.DATA, alpha=0.12, lw=0, label=f"its {100 * prob:g}% interval")


def _draw_model(ax: Axes, fitted: Fitted, x: np.ndarray, draws: np.ndarray, prob: float) -> None:
    lower, middle, upper = style.band(draws, prob, fitted.basis)
    ax.plot(x, middle, color=style.MODEL, label=style.centre_label(fitted))
    if fitted.basis != "fixed":
        ax.fill_between(x, lower, upper, color=style.MODEL, alpha=0.2, lw=0, label=f"{100 * prob:g}% band")


def _mark_threshold(ax: Axes, shown: _Shown) -> None:
    if shown.fitted and shown.fitted.sample.floor is not None:
        ax.axvline(shown.floors[0], color=style.ACCENT, ls="--", lw=1.1, label="threshold of the fit")


def _reach(prob: float) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri([(1 - prob) / 2, 0.5, (1 + prob) / 2])[:, None]


@style.plot
@np.errstate(all="ignore")
def mean_residual_life(
    data: "Source | Table", column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """The mean excess over each threshold. Above a threshold that will do, it is a straight line.

    Parameters
    ----------
    data
        A table or a vector; or a posterior, an estimate or a frozen distribution. Censored values count as recorded.

    Examples
    --------
    >>> ax = bv.plots.mean_residual_life(bv.datasets.loss_alae(), "alae")
    """
    shown, prob = _Shown.of(data, column, 1), probability("prob", prob)
    levels, ax = shown.thresholds(), style.axes(ax)
    over = [shown.values[shown.values > level] - level for level in levels]
    means, errors = np.transpose([(x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for x in over])
    _draw_data(ax, levels, means + _reach(prob) * errors, prob, "data, as censored" if shown.censored.any() else "data")
    if shown.fitted and len(above := levels[levels >= shown.floors[0]]):
        law, (j,) = shown.fitted.thinned(_DRAWS), shown.margins
        totals = [total for _, total in law.totals([j])]
        paid = np.transpose([np.concatenate([total.cost(level, np.inf) for total in totals]) for level in above])
        draws = np.where(
            law.tail_index([j])[:, None] > 1, np.nan_to_num(paid / law[:, None].marginal(j).sf(above)), np.inf
        )
        ax.set_ylim(ax.get_ylim())
        _draw_model(ax, shown.fitted, above, np.minimum(draws, 10 * ax.get_ylim()[1]), prob)
    _mark_threshold(ax, shown)
    return shown.finish(ax, "Mean residual life", f"threshold of {shown.names[0]}", "mean excess", "upper left")


@style.plot
def parameter_stability(
    data: "Source | Table",
    column: "Column | None" = None,
    parameter: str = "xi",
    *,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> Axes:
    """A generalised Pareto fit above each threshold, with bootstrap intervals. Above one that will do, it stays level.

    Given a fit, it draws the fitted shape along the tail too.

    Parameters
    ----------
    parameter
        The shape ``"xi"``, or ``"sigma"`` for the modified scale ``sigma - xi * threshold``.

    Examples
    --------
    >>> ax = bv.plots.parameter_stability(bv.datasets.loss_alae(), "alae")
    """
    shown, prob = _Shown.of(data, column, 1), probability("prob", prob)
    if parameter not in ("xi", "sigma"):
        raise OptionError(f"parameter must be 'xi' or 'sigma', not {parameter!r}.")
    levels, ax = shown.thresholds(), style.axes(ax)
    fits = (excesses.bootstrap_fits(shown.values[:, 0], shown.censored[:, 0], level) for level in levels)
    found = [
        fit.xi if parameter == "xi" else fit.sigma - fit.xi * level for fit, level in zip(fits, levels, strict=True)
    ]
    _draw_data(ax, levels, style.band(np.transpose(found), prob, "estimate"), prob)
    if shown.fitted and isinstance(own := shown.fitted.thinned(1000)[:, None].marginal(shown.margins[0]), _Shaped):
        x = np.geomspace(1e-3, 1, 200) * (levels[-1] - (start := max(shown.floors[0], levels[0]))) + start
        sigma, xi = own.scale_and_shape(x)
        _draw_model(ax, shown.fitted, x, xi if parameter == "xi" else sigma - xi * x, prob)
    _mark_threshold(ax, shown)
    ax.set_xscale("log" if 0 < 10 * ax.dataLim.x0 < levels[-1] else "linear")
    label = "shape xi" if parameter == "xi" else "modified scale"
    return shown.finish(ax, "Parameter stability", f"threshold of {shown.names[0]}", label)


@style.plot
@np.errstate(all="ignore")
def return_levels(
    data: "Source | Table",
    column: "Column | None" = None,
    *,
    rate: Given = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> Axes:
    """The level that is exceeded once in each period, out to ten times the record's length, and at least 1,000.

    The period is in years if the fit knows them, and else in rows.

    Examples
    --------
    >>> idata = bv.fit("estuary", "tail", columns="rain", time="date", run_length="3D", random_seed=1)
    >>> ax = bv.plots.return_levels(idata, "rain")
    """
    shown, prob = _Shown.of(data, column, 1, one_scale=False, fewest=_FEWEST), probability("prob", prob)
    own = rate_of(shown.fitted, rate) if shown.fitted else None
    usual = own.usual if own else 1.0 if rate is None else per_margin("rate", rate, 1, positive=True)[0]
    curve, rows, ax = kaplan_meier(shown.values[:, 0], shown.censored[:, 0]), len(shown.values), style.axes(ax)
    chances = (curve.before + curve.after) / 2
    kept = np.flatnonzero(~curve.censored & (chances < (1.0 if rows <= _FEW else 0.5)))
    kept = kept[style.toward_the_tail(len(kept))]
    ax.scatter(1 / chances[kept] / usual, curve.values[kept], 10, style.DATA, lw=0, label="data", zorder=3)
    if shown.fitted and own:
        law, first = shown.fitted.thinned(shown.fitted.law.affordable(2 * _DRAWS)), 1 + 1 / rows if rows <= _FEW else 2
        periods = np.geomspace(first / usual, max(10 * rows / usual, 1000), 60)

        def levels(some: Law, rates: np.ndarray) -> np.ndarray:
            return some[:, None].marginal(shown.margins[0]).isf(1 / np.maximum(np.outer(rates, periods), 1 + 1e-9))

        _draw_model(ax, shown.fitted, periods, by_blocks(levels, law, 60 * law.cost, own.thinned(len(law)).mean), prob)
    ax.set(xscale="log", yscale="log" if 0 < 30 * ax.dataLim.y0 < ax.dataLim.y1 else "linear")
    unit = "in years" if own and own.unit == "years" else "in rows" if usual == 1 else f"at {usual:g} rows a unit"
    return shown.finish(ax, "Return levels", f"period, {unit}", shown.names[0], "upper left")


@np.errstate(all="ignore")
def _dependence(data: "Source | Table", columns: "Columns | None", prob: float, ax: "Axes | None", bar: bool) -> Axes:
    def measure(both: np.ndarray, q: np.ndarray) -> np.ndarray:
        return np.clip(2 * np.log1p(-q) / np.log(both) - 1 if bar else 2 - np.log(2 * q - 1 + both) / np.log(q), -1, 1)

    shown, prob = _Shown.of(data, columns, 2, one_scale=False), probability("prob", prob)
    rows, ax, ordered = len(shown.values), style.axes(ax), np.sort(shown.values, axis=0)
    q = 1 - np.geomspace(0.5, _FEWEST / rows, 40)
    # Tied values share their ranks out, as the values that they were rounded from would.
    low, high = (
        np.array([np.searchsorted(ordered[:, j], shown.values[:, j], side) for j in (0, 1)]) / rows
        for side in ("left", "right")
    )
    both = np.array([np.clip((high - level) / (high - low), 0, 1).prod(axis=0).mean() for level in q])
    band = np.clip(
        both + _reach(prob) * np.sqrt(np.maximum(both, 1 / rows) * (1 - both / (1 - q)) / rows), 1e-300, 1 - q
    )
    _draw_data(ax, q, measure(band, q), prob)
    if shown.fitted:
        q = 1 - np.geomspace(min(0.5, *0.9 * np.mean(shown.values > shown.floors, axis=0)), 1 / rows, 40)
        law = shown.fitted.thinned(shown.fitted.law.affordable(2 * _DRAWS))[:, None]
        points = np.full((len(law), len(q), len(shown.fitted.names)), -np.inf)
        for j in shown.margins:
            points[..., j] = np.maximum(law.marginal(j).isf(1 - q), law.origin[..., j])
        _draw_model(ax, shown.fitted, q, draws := measure(np.exp(law.logsf(points)), q), prob)
        families = shown.fitted.by_family(draws)
        for (family, own), colour in zip(families.items(), style.SERIES[1:], strict=False) if len(families) > 1 else ():
            ax.plot(q, np.median(own, axis=0), color=colour, lw=0.9, ls=":", label=family)
    ax.axhline(
        float(bar),
        color=style.ACCENT,
        ls="--",
        lw=1,
        label="dependent in the limit" if bar else "independent in the limit",
    )
    name = "chi-bar" if bar else "chi"
    return shown.finish(ax, f"{name.capitalize()} of {' and '.join(shown.names)}", "quantile", name)


@style.plot
def chi(
    data: "Source | Table", *, columns: "Columns | None" = None, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """``2 - log P(neither exceeds its q quantile) / log q`` (Coles, Heffernan and Tawn, 1999).

    It tends to the chance that one column is extreme when the other is: zero if they are independent in the limit.
    For an average, dotted lines are the heaviest of the families that the data allow.

    Examples
    --------
    >>> ax = bv.plots.chi(bv.datasets.loss_alae(), columns=["loss", "alae"])
    """
    return _dependence(data, columns, prob, ax, bar=False)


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
    return _dependence(data, columns, prob, ax, bar=True)


@style.plot
@np.errstate(all="ignore")
def joint_exceedance_curves(
    data: "Source | Table",
    probabilities: ArrayLike = (0.01, 0.001),
    *,
    columns: "Columns | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> Axes:
    """The pairs of levels that are both exceeded with each of the ``probabilities``: the model's, or the data's own.

    Parameters
    ----------
    probabilities
        One for each curve.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> ax = bv.plots.joint_exceedance_curves(idata, [0.01, 0.001])
    """
    shown, prob = _Shown.of(data, columns, 2, one_scale=False), probability("prob", prob)
    chances = sorted({probability("probabilities", p) for p in np.ravel(probabilities)}, reverse=True)
    if not 1 <= len(chances) <= len(style.SERIES):
        raise OptionError(f"Give 1 to {len(style.SERIES)} probabilities, not {len(chances)}.")
    fitted, lows, tops, ax = shown.fitted, np.median(shown.values, axis=0), shown.values.max(axis=0), style.axes(ax)
    if fitted:
        law = fitted.thinned(int(np.clip(400 // fitted.law.cost, 20, 100)))
        tops = np.maximum(tops, [np.quantile(law.marginal(j).isf(chances[-1]), 0.98) for j in shown.margins])
    logged = (lows > 0) & (tops > 15 * lows)
    x, y = (
        (np.geomspace if log else np.linspace)(low, top, _GRID)
        for log, low, top in zip(logged, lows, tops, strict=True)
    )
    points = subsample(shown.values[(shown.values >= lows).all(axis=1)], style.MOST_POINTS)
    ax.scatter(*points.T, 7, style.DATA, alpha=0.5, lw=0, label="rows")
    if fitted:
        pair = shown.margins[0], shown.margins[1]
        surfaces = style.band(
            by_blocks(lambda some: pair_survival(some, pair, x, y), law, _GRID**2), prob, fitted.basis
        )
    else:
        counts = np.histogram2d(shown.values[:, 0], shown.values[:, 1], [np.r_[x, np.inf], np.r_[y, np.inf]])[0]
        surfaces = np.array([counts[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1] / len(shown.values)] * 3)
    for chance, colour in zip(chances, style.SERIES, strict=False):
        lower, middle, upper = np.log(np.maximum(surfaces, chance / 1e3) / chance).transpose(0, 2, 1)
        if middle.min() < 0 < middle.max():
            ax.contour(x, y, middle, [0], colors=colour, linewidths=1.4)
            ax.plot([], [], color=colour, label=f"P(both exceeded) = {chance:g}")
        if (upper > lower).any():
            # This share of the way from the band's one edge to its other is smooth, as its two ends are not.
            ax.contourf(x, y, np.nan_to_num(upper / (upper - lower)).clip(-9, 9), [0, 1], colors=colour, alpha=0.2)
    ax.set(xscale="log" if logged[0] else "linear", yscale="log" if logged[1] else "linear")
    return shown.finish(ax, "Joint exceedance curves", shown.names[0], shown.names[1], "below")
