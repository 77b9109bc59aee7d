"""The plots of a dated fit: its events in time, their counts, and a year's total."""

from typing import Any

import numpy as np

from bvpareto_bayes.analysis.checks.counts import has_counts
from bvpareto_bayes.analysis.fitted import Fitted, Source, evenly, is_source
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.occurrence import SEGMENT_SPREAD, SPREAD
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.margins import margins_of
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.reading.cells import find_column
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.time.calendar import Calendar, in_years
from bvpareto_bayes.records.time.events import find_events
from bvpareto_bayes.risk.layers import Layers
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.settable import at_each_setting
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import Column, Table

_BINS = 1500
_PERIODS = np.array([2, 5, 10, 20, 50, 100, 200, 500])


@style.plot
def events(data: "Source | Table", column: "Column | None" = None, *, ax: "Axes | None" = None, **options: Any) -> Axes:
    """One column's events against time, with its threshold and the gaps in the record.

    Parameters
    ----------
    data
        A fit with dates; or time series, which are then drawn too.
    **options
        For time series, the arguments of `decluster`. ``run_length`` is ``"auto"`` unless it is given.

    Examples
    --------
    >>> ax = bv.plots.events("estuary", "rain", columns="rain", time="date", run_length="3D")
    """
    ax, fitted = style.axes(ax), None
    if not is_source(data):
        table = as_table(data, options.pop("read_options", None))
        frame, _, places, series = find_events(table, options.pop("run_length", "auto"), **options)
        name = next(iter(places)) if column is None else find_column(table, column)
        if name not in places:
            raise OptionError(f"{column!r} is not among the series. Name it in columns=.")
        level, calendar = frame.attrs["threshold"].get(name, -np.inf), Calendar.restore(frame.attrs.get("calendar"))
        values, rows = series.values[name], places[name]
        # Of a long series, only the lowest and the highest reading of each bin are drawn.
        starts = evenly(len(values), _BINS)
        when = series.times[np.r_[starts, rows]]
        x, times = np.split(np.asarray(in_years(when) if calendar else when, dtype=float), [len(starts)])
        ends = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
        ax.plot(x.repeat(2), ends.ravel(), color=style.DATA, lw=0.5, alpha=0.6, label="series")
    else:
        if options:
            raise OptionError(f"{', '.join(options)}: a fit has its events already. Pass the series to find others.")
        fitted = Fitted.of(data)
        sample, (j,) = fitted.sample, margins_of(fitted, column, 1)
        if sample.times is None:
            raise OptionError("This plot needs the rows' dates. Fit with time=, or pass the series.")
        name, values, calendar = fitted.names[j], sample.typical[:, j], sample.calendar
        rows = np.argsort(-values)
        rows = rows[~sample.mark("left_censored")[rows, j]][: style.MOST_POINTS]
        if (ranged := sample.mark("upper")[rows, j] > -np.inf).any():
            ends = np.array(sample.ends)[:, rows[ranged], j]
            ax.vlines(sample.times[rows[ranged], 0], *ends, color=style.MODEL, lw=2, label="ranges")
            rows = rows[~ranged]
        times, level = sample.times[rows, 0], sample.floors[j] if sample.floor_by_row is None else -np.inf
    ax.scatter(times, values[rows], 9, style.MODEL, lw=0, zorder=3, label="events", rasterized=len(rows) > 1000)
    if level > -np.inf:
        ax.axhline(level, label="threshold", **style.GUIDE)
    if calendar is None:
        return style.finish(ax, fitted, "Events", "time", str(name), "below")
    edges = np.r_[ax.dataLim.x0, calendar.centres[1:] - 1 / 24, ax.dataLim.x1]
    lost = np.diff(edges, append=0) > 0.1
    lost[1:-2] = np.less(calendar.months[1:-1], 0.5)
    if lost.any():
        shade: dict[str, Any] = {"step": "post", "color": style.SERIES[4], "alpha": 0.25, "lw": 0, "label": "gaps"}
        ax.fill_between(edges, 0, lost, transform=ax.get_xaxis_transform(), **shade)
    return style.finish(ax, fitted, f"Events in {number(calendar.years, 3)} observed years", "year", str(name), "below")


@style.plot
def counts(idata: Source, *, prob: float = 0.95, ax: "Axes | None" = None) -> Axes:
    """The observed and the expected number of events in each year: against the exposure, or else against the year.

    Up to six segments are drawn apart. Each bar holds ``prob`` of the counts that the fit expects there.

    Examples
    --------
    >>> idata = bv.fit("estuary", "tail", columns="rain", time="date", run_length="3D", random_seed=1)
    >>> ax = bv.plots.counts(idata)
    """
    from scipy.stats import nbinom

    fitted, ax = Fitted.of(idata), style.axes(ax)
    if fitted.year is None or not has_counts(fitted):
        raise OptionError("This plot needs events that come at random, with their dates. Fit with time=.")
    occurrence, spreads = fitted.year.occurrence, [SPREAD, SEGMENT_SPREAD]
    cells, across = occurrence.by_cell(), "year" if occurrence.exposure is None else "exposure"
    if cells["segment"].nunique() > len(style.SERIES):
        cells, spreads = cells.groupby("year", as_index=False).sum().assign(segment="all"), [SPREAD]
    variance = sum(np.mean(fitted.values.get(name, 1e-3) ** 2) for name in spreads)
    for (name, own), colour in zip(cells.groupby("segment"), style.SERIES, strict=False):
        ends = nbinom.interval(prob, 1 / variance, 1 / (1 + variance * own["expected"]))
        ax.vlines(own[across], *ends, color=colour, alpha=0.3, lw=3)
        ax.scatter(own[across], own["expected"], 40, colour, marker="_")
        ax.scatter(own[across], own["observed"], 14, colour, lw=0, zorder=3, label=style.literal(name))
    if cells["segment"].nunique() > 1 and across == "exposure":
        ax.set_xscale("log")
        ax.set_yscale("symlog", linthresh=1)
    title = f"Counts (dots), and {prob:.0%} of those expected (bars)"
    return style.finish(
        ax, fitted, title, across, "events" + ", with hidden ones" * (fitted.sample.truncated is not None), "below"
    )


@style.plot
def annual_loss(
    idata: Source, net_of: "Layers | None" = None, *, prob: float = 0.95, ax: "Axes | None" = None, **terms: Any
) -> Axes:
    """The total that a year exceeds once in each period: gross, and net of any layers.

    Parameters
    ----------
    net_of
        Layers, as `risk.price` takes them.
    **terms
        Those of `risk.value_at_risk`, such as ``of``, ``rate``, ``policies`` and ``at``.

    Examples
    --------
    >>> law = bv.distribution("tail", sigma=0.5, xi=0.5)
    >>> ax = bv.plots.annual_loss(law, [{"attachment": 5, "limit": 50}], rate=20, simulations=5000)
    """
    ax, curves = style.axes(ax), {"gross": None} | ({} if net_of is None else {"net": net_of})
    (asked,) = at_each_setting(Quantity.asked, Fitted.of(idata), terms.pop("at", None), terms)
    for (label, layers), colour in zip(curves.items(), style.SERIES, strict=False):
        total = asked(annual=True, net_of=layers)
        draws = total.run(lambda own, _: np.transpose([own.quantile(1 / period) for period in _PERIODS]))[0]
        lower, middle, upper = style.band(draws, prob, total.fitted.basis)
        ax.plot(_PERIODS, middle, color=colour, label=label)
        style.draw_band(ax, _PERIODS, lower, upper, "", colour)
    ax.set(xscale="log", yscale=style.scale_for(ax.dataLim.intervaly, 10))
    title = "A year's total" + f", with {100 * prob:g}% bands" * (total.fitted.basis != "fixed")
    return style.finish(ax, total.fitted, title, "return period, in years", (total.gross or total.of).name, "best")
