"""The columns that a plot is of; and one column, or one Lomax group, against its fitted distribution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv, ndtri

from bvpareto_bayes.analysis.fitted import Fitted, Source, is_source, scattered
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.law import Law, by_blocks
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.empirical import completed, curve_of, hirsch_stedinger, kaplan_meier
from bvpareto_bayes.records.sample import Sample, subsample
from bvpareto_bayes.risk.levels import some_draws
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.support.arguments import one_number
from bvpareto_bayes.support.markup import as_given
from bvpareto_bayes.support.types import Column, Columns, Table

FEWEST = 10
"""The fewest values beyond a level at which the data are shown."""
_ENTRIES, _FEW = 40, 200


def margins_of(fitted: Fitted, columns: "Columns | None", count: int) -> Any:
    """The places of the one or two columns to plot."""
    if count == 2:
        fitted.joint("This plot")
    margins = fitted.indices(columns)[: count if columns is None else None]
    if len(margins) != count:
        raise OptionError(f"This plot is of {count} column(s), not {len(margins)}. Choose them by name.")
    return margins


class Shown(NamedTuple):
    """One or two columns, and the fit that they are from, if any."""

    values: np.ndarray
    censored: np.ndarray
    names: Sequence[str]
    fitted: Fitted | None = None
    margins: Any = ()

    @classmethod
    def of(cls, data: "Source | Table", columns: "Columns | None", count: int, fewest: int = 3 * FEWEST) -> "Shown":
        if is_source(data):
            fitted = Fitted.of(data)
            margins = margins_of(fitted, columns, count)
            shown = cls(*_completed(fitted, margins), [fitted.names[j] for j in margins], fitted, margins)
        else:
            chosen = select(data, columns, na_values="none")
            names, values = chosen.columns, chosen.values[:, :count]
            if len(names) < count or (len(names) > count and columns is not None):
                raise OptionError(f"This plot is of {count} column(s), not {len(names)}. Choose them by name.")
            values = values[~np.isnan(values).any(axis=1)]
            shown = cls(values, np.zeros_like(values, bool), names[:count])
        if len(shown.values) < fewest or not np.ptp(shown.values, axis=0).all():
            raise DataError(f"This plot needs at least {fewest} rows, of columns that vary.")
        return shown

    def finish(self, ax: Axes, title: str, x: str, y: str, legend: str = "best") -> Axes:
        if self.fitted and not self.fitted.sample.is_plain:
            title += ", records completed"
        if self.fitted and self.fitted.sample.threshold is not None:
            title += ", of the rows above the threshold"
        return style.finish(ax, self.fitted, title, x, y, legend)


def _completed(fitted: Fitted, margins: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which are censored. Rows with other records are `completed`, and repeated by their weights."""
    sample, own = (fitted.sample, margins) if fitted.is_joint else (fitted.sample.margin(margins[0]), [0])
    if sample.is_plain:
        return sample.values[:, own], sample.flags[:, own]
    (values, weights), whole = completed(sample), ~sample.absent[:, own].any(axis=1)
    reach = np.cumsum(weights * whole)
    rows = np.ix_(reach.searchsorted((np.arange(whole.sum()) + 0.5) * reach[-1] / whole.sum()), own)
    return values[rows], (sample.flags & (values == sample.values))[rows]


def normal_band(means: np.ndarray, errors: np.ndarray, prob: float) -> np.ndarray:
    return means + np.outer([-1, 0, 1], errors) * ndtri((1 + prob) / 2)


def draw_estimate(ax: Axes, x: np.ndarray, band: np.ndarray, prob: float, label: str = "data") -> None:
    """A curve of the data alone, with its interval."""
    ax.plot(x, band[1], ".-", color=style.DATA, lw=1, ms=4, label=label)
    style.draw_band(ax, x, band[0], band[2], f"its {100 * prob:g}% interval", style.DATA)


class _Empirical:
    """A column's empirical survival curve given that ``start`` is exceeded, and the effective size at each point.

    Less the ``origin``, every value is positive, and a power tail is straight on log-log axes. A law with neither a
    threshold nor a power tail is ``linear``: its values are drawn as they are, with no ``shift``.
    """

    def __init__(self, idata: Source, column: "Column | None") -> None:
        self.fitted = fitted = alike(Fitted.of(idata))
        self.margin = margin = margins_of(fitted, column, 1)[0]
        self.name = self.axis = name = fitted.names[margin]
        own = fitted.sample.margin(margin)
        if fitted.setting and own.truncated is not None and fitted.sample.floor is not None:
            floor = fitted.sample.floor[margin]  # Below it, the values have not moved with their entry points.
            own = replace(own, truncated=np.maximum(own.truncated, floor)).take(own.typical[:, 0] > floor)
        self.start, lower, upper, before, after, at_risk = curve_of(own)
        # An exact value is drawn halfway down its step. Within an interval the curve is unknown, but at its top it is.
        survival = np.where(np.nextafter(lower, np.inf) >= upper, (before + after) / 2, after)
        if not len(kept := np.flatnonzero(survival > 1e-8)):
            raise DataError(f"Every value of {name} is censored, so it has no points to plot.")
        kept, events = kept[style.toward_the_tail(len(kept))], at_risk * (1 - after / before)
        self.values, self.survival, self.sizes, self.label = upper[kept], survival[kept], own.rows, "data"
        if own.marks:
            greenwood = np.cumsum(events / (at_risk + 1) / (at_risk + 1 - events))
            self.sizes = np.fmin(own.rows, (1 - survival) / (survival * greenwood))[kept]
            method = "Turnbull" if own.marks.keys() & {"upper", "left_censored"} else "Kaplan-Meier"
            self.label = f"data ({method})" if own.truncated is None else f"data ({method}, given entry)"

        mu = fitted.law.origin[:, margin]
        self.origin = min(np.median(mu), fitted.column(margin)[0].min()) if np.ptp(mu) else mu[0]
        self.linear = fitted.basis != "fixed" and fitted.sample.floor is None and not fitted.model.power_tails
        self.scale = "linear" if self.linear else "log"
        self.shift = 0.0 if self.linear else self.origin
        if self.shift:
            self.axis = f"excess of {name} over {'its location' if np.ptp(mu) else as_given(self.shift)}"

    def expected(self, law: Law, x: np.ndarray) -> np.ndarray:
        """What the curve estimates at rising ``x``, by draw.

        Another column's entry point changes this one's hazard, so that is averaged over the rows at risk. Of several
        such columns, the one with the most entry points stands for all.
        """
        entry, x = self.fitted.sample.mark("truncated"), np.maximum(np.r_[self.start, x], self.start)
        own = np.arange(entry.shape[1]) == self.margin
        others = np.isfinite(entry).sum(axis=0) * ~own * self.fitted.is_joint
        if not others.any():
            logs = by_blocks(lambda some: some[:, None].marginal(self.margin).logsf(x), law, len(x) * law.cost)
            return np.exp(logs[:, 1:] - logs[:, :1])
        entry = subsample(entry[np.argsort(entry[:, self.margin])], _ENTRIES)
        entry = np.where(own | (np.arange(len(own)) == others.argmax()), entry, -np.inf)
        points, entered = np.where(own, x[:, None, None], entry), entry[:, self.margin] <= x[:-1, None]

        def curves(some: Law) -> np.ndarray:
            alive = np.exp(some[:, None, None].logsf(points) - some[:, None].logsf(entry)[:, None])
            kept = (alive[:, 1:] * entered).sum(axis=2) / (alive[:, :-1] * entered).sum(axis=2)
            return np.nan_to_num(kept).cumprod(axis=1)

        return by_blocks(curves, law, points.size * law.cost)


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
    curve, ax = _Empirical(idata, column), style.axes(ax)
    fitted, origin = curve.fitted, curve.origin
    excess, shown = fitted.column(curve.margin)[0] - origin, curve.values > origin
    grid = origin + np.geomspace(np.quantile(excess[excess > 0], 0.02), 1.5 * excess.max(), 120)
    law, x = fitted.thinned(1000 if fitted.sample.truncated is None else 200), grid - curve.shift
    style.draw_points(ax, curve.values[shown] - curve.shift, curve.survival[shown], curve.label)
    style.draw_model(ax, fitted, x, curve.expected(law, grid), prob)
    bottom = curve.survival.min() / 5
    ax.set(xscale=curve.scale, yscale="log", xlim=x[[0, -1]], ylim=(bottom, bottom**-0.03))
    return style.finish(ax, fitted, f"Survival of {curve.name}", curve.axis, "probability of exceeding", "lower left")


@style.plot
def qq(idata: Source, column: "Column | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """One column's values against the model's quantiles, on log-log axes.

    The band is predictive: a replicated value of the same rank falls within it with probability ``prob``.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> ax = bv.plots.qq(idata, "alae")
    """
    curve, ax = _Empirical(idata, column), style.axes(ax)
    fitted, margin, values, origin = curve.fitted, curve.margin, curve.values, curve.origin
    count = int(np.clip(3200 // fitted.law.cost, 40, 200 if fitted.rows < 2000 else 100))
    law = fitted.law[np.arange(count) * fitted.count // count]
    # The survival at an order statistic is a beta variable. Under censoring, it gets Greenwood's variance.
    above = curve.sizes * curve.survival
    replicated = betaincinv(above + 0.5, curve.sizes - above + 0.5, scattered(count)[:, None])
    if fitted.sample.truncated is None:
        ends = by_blocks(lambda some, q: some[:, None].marginal(margin).isf(q), law, len(values) * law.cost, replicated)
    else:
        least = values[values > origin].min(initial=origin + 1) - origin
        grid = np.unique(
            np.maximum(origin + np.geomspace(least / 100, 1e3 * abs(values[-1] - origin), 200), curve.start)
        )
        hazards = -np.log(curve.expected(law, grid) + 1e-300)
        ends = np.array([np.interp(-np.log(q), own, grid) for q, own in zip(replicated, hazards, strict=True)])
    points = np.vstack([values, style.band(ends, prob)]) - curve.shift
    y, lower, x, upper = points[:, curve.linear | (points[::2] > 0).all(axis=0)]
    style.draw_points(ax, x, y, curve.label)
    ax.plot(x, x, color=style.MODEL, lw=1, label="equality")
    ax.set(xscale=curve.scale, yscale=curve.scale)
    style.hold(ax)
    half = fitted.sample.step(margin) / 2
    style.draw_band(ax, x, lower - half, upper + half, f"{100 * prob:g}% predictive band")
    return style.finish(ax, fitted, f"Q-Q of {curve.name}", "model quantile", curve.axis, "upper left")


@style.plot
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
    shown, ax = Shown.of(data, column, 1, FEWEST), style.axes(ax)
    fitted, rows = shown.fitted, len(shown.values)
    own = rate_of(fitted, rate) if fitted else None
    usual = own.usual if own else one_number("rate", 1 if rate is None else rate, positive=True)
    records = fitted.sample.margin(shown.margins[0]) if fitted else Sample(shown.values, ("",))
    records, periods = _positioned(records.take(~records.absent[:, 0]))
    first = 1 + 1 / rows if len(periods) <= _FEW else 2
    kept = np.flatnonzero(~records.unseen[:, 0] & (periods > first - 1 / rows))
    kept = kept[style.toward_the_tail(len(kept))]
    style.draw_points(ax, periods[kept] / usual, records.values[kept, 0], "data")
    if len(ranges := subsample(np.flatnonzero(records.mark("upper") > -np.inf), _FEW)):
        ax.vlines(
            periods[ranges] / usual, *np.array(records.ends)[:, ranges, 0], color=style.DATA, lw=1, label="ranges"
        )
    if fitted and own:
        law = some_draws(fitted, 400)
        periods = np.geomspace(first / usual, max(10 * rows / usual, 1000), 60)

        def levels(some: Law, q: np.ndarray) -> np.ndarray:
            return some[:, None].marginal(*shown.margins).isf(q)

        exceeding = 1 / np.maximum(np.outer(own.thinned(len(law)).mean, periods), 1 + 1e-9)
        style.draw_model(ax, fitted, periods, by_blocks(levels, law, 60 * law.cost, exceeding), prob)
    ax.set(xscale="log", yscale=style.scale_for(ax.dataLim.intervaly))
    unit = "in rows" if usual == 1 else f"at {usual:g} rows a unit"
    label = "period, in years" if own and own.unit == "years" else f"period, {unit}"
    title = "Return levels" + ", of the rows above the threshold" * bool(fitted and fitted.sample.threshold is not None)
    return style.finish(ax, fitted, title, label, shown.names[0], "upper left")


def _positioned(column: Sample) -> tuple[Sample, np.ndarray]:
    """One column's records in order of size, less any below a limit; and the period in rows at which each is drawn."""
    hidden = column.mark("left_censored")[:, 0]
    if hidden.any() and column.truncated is None:
        # A lower bound takes its rank from its completed value. A range that reaches a limit was noted for passing it.
        values = np.where(column.flags, completed(column)[0], column.typical)[:, 0]
        limits = np.r_[-np.inf, np.unique(values[hidden])]
        values = np.maximum(values, limits[limits.searchsorted(column.mark("upper")[:, 0], "right") - 1])
        order = np.flatnonzero(~hidden)[np.argsort(values[~hidden])]
        return column.take(order), 1 / hirsch_stedinger(values[order], values[hidden])
    if column.is_plain:
        curve = kaplan_meier(column.values[:, 0], column.flags[:, 0])
        return column.take(curve.order), 2 / (curve.before + curve.after)
    values, weights = completed(column)
    order = np.argsort(values[:, 0])
    return column.take(order), weights.sum() / (np.cumsum(weights[order][::-1])[::-1] - weights[order] / 2)
