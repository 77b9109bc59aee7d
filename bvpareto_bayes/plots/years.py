"""The plots of a dated fit: its events in time, and its joint return curves."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Fitted, Source, is_source
from bvpareto_bayes.analysis.settings import Setting
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.reading.tables import as_table, find_column
from bvpareto_bayes.records.calendar import Calendar, in_years
from bvpareto_bayes.records.events import Series
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.risk.curves import Kind, return_curve
from bvpareto_bayes.risk.rates import Given
from bvpareto_bayes.support.types import Column, Columns, Table

_BINS = 1500
_MEANINGS = {"and": "Both exceeded", "or": "Either exceeded", "kendall": "Kendall's curves"}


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
    if not is_source(data):
        return _of_series(data, column, style.axes(ax), **options)
    if options:
        raise OptionError(f"{', '.join(options)}: a fit has its events already. Pass the series to find others.")
    fitted = Fitted.of(data)
    sample, j = fitted.sample, 0 if column is None else fitted.index(column)
    if sample.times is None:
        raise OptionError("This plot needs the rows' dates. Fit with time=, or pass the series.")
    ax, there = style.axes(ax), ~sample.absent[:, j]
    times, peaks = sample.times[there, 0], sample.typical[there, j]
    shown = np.argsort(-peaks)[: style.MOST_POINTS]
    ax.vlines(times[shown], peaks[shown].min(), peaks[shown], color=style.DATA, lw=0.5, alpha=0.5)
    level = None if sample.floor is None or sample.floor_by_row is not None else sample.floor[j]
    return _finish(ax, fitted, fitted.names[j], (times[shown], peaks[shown]), level, sample.calendar)


def _of_series(
    data: Table,
    column: "Column | None",
    ax: Axes,
    *,
    threshold: object = None,
    run_length: Any = "auto",
    columns: "Columns | None" = None,
    time: "Columns | None" = None,
    threshold_quantile: object = None,
    on: "Column | None" = None,
    lag: Any = None,
    na_values: Any = None,
    read_options: Any = None,
) -> Axes:
    series = Series.of(as_table(data, read_options), columns, time, na_values, run_length)
    label = next(iter(series.values)) if column is None else find_column(series.table, column)
    if label not in series.values:
        raise OptionError(f"{column!r} is not among the series. Name it in columns=.")
    frame, _, peaks = series.events(run_length, threshold, threshold_quantile, on, lag)

    def placed(times: pd.Index) -> np.ndarray:
        return times.to_numpy(dtype=float) if "calendar" not in frame.attrs else in_years(times)  # type: ignore[return-value]

    starts = np.unique(np.linspace(0, len(series.times), _BINS, endpoint=False).astype(int))
    x, ends = placed(series.times[starts]), (each.reduceat(series.values[label], starts) for each in (np.fmin, np.fmax))
    ax.vlines(x, *ends, color=style.DATA, lw=0.6, alpha=0.6, label="series")
    if len(starts) > len(series.times) / 3:
        ax.plot(placed(series.times), series.values[label], color=style.DATA, lw=0.5, alpha=0.6)
    places = peaks[label]
    points = placed(series.times[places]) if len(places) else places, frame[label].to_numpy()
    level, calendar = frame.attrs["threshold"].get(label), Calendar.restore(frame.attrs.get("calendar"))
    return _finish(ax, None, str(label), points, level, calendar)


def _finish(
    ax: Axes, fitted: Fitted | None, name: str, points: tuple, level: float | None, calendar: Calendar | None
) -> Axes:
    ax.scatter(points[0], points[1], 9, style.MODEL, lw=0, zorder=3, label="events")
    if level is not None:
        ax.axhline(level, color=style.ACCENT, ls="--", lw=1, label="threshold")
    if calendar is not None:
        edges = np.r_[ax.dataLim.x0, calendar.centres[1:] - 1 / 24, ax.dataLim.x1]
        lost = np.r_[edges[1] - edges[0] > 0.1, np.less(calendar.months[1:-1], 0.5), edges[-1] - edges[-2] > 0.1, 0]
    if calendar is not None and len(lost) == len(edges) and lost.any():
        shade: dict[str, Any] = {"step": "post", "color": style.SERIES[4], "alpha": 0.25, "lw": 0, "label": "gaps"}
        ax.fill_between(edges, 0, lost, transform=ax.get_xaxis_transform(), **shade)
    style.plain_ticks(ax.yaxis)
    ax.ticklabel_format(axis="x", useOffset=False)
    title = "Events" + (f" in {calendar.years:,.3g} observed years" if calendar else "")
    return style.finish(ax, fitted, title, "year" if calendar else "time", name, "below")


@style.plot
def return_curves(
    idata: Source,
    periods: ArrayLike = (10, 100),
    *,
    kind: Kind = "and",
    columns: "Columns | None" = None,
    rate: Given = None,
    at: "Setting | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> Axes:
    """The `risk.return_curve` of each period, with its band and its most likely point, over all the events.

    Parameters
    ----------
    periods
        One for each curve: in years if the fit knows them, and else in rows.
    kind
        ``"and"``, ``"or"`` or ``"kendall"``: which events count, as in `risk.return_period`.
    at
        With covariates, one setting, such as ``{"date": 2050}``.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> ax = bv.plots.return_curves(law, [10, 100], rate=4)
    """
    fitted, listed = Fitted.of(idata), np.ravel(periods).tolist()
    if not 1 <= len(listed) <= len(style.SERIES):
        raise OptionError(f"Give 1 to {len(style.SERIES)} periods, not {len(listed)}.")
    curves = [return_curve(fitted, x, kind=kind, columns=columns, rate=rate, prob=prob, at=at) for x in listed]
    return draw_curves(fitted, curves, prob, ax)


def draw_curves(fitted: Fitted, curves: list[pd.DataFrame], prob: float, ax: "Axes | None" = None) -> Axes:
    ax, names, attrs = style.axes(ax), list(curves[0])[:2], curves[0].attrs
    margins = fitted.indices(names)
    rows = fitted.sample.typical[~fitted.sample.absent[:, margins].any(axis=1)][:, margins]
    high = np.any(rows > np.quantile(rows, max(1 - style.MOST_POINTS / 4 / len(rows), 0), axis=0), axis=1)
    ax.scatter(
        *np.r_[rows[high], subsample(rows[~high], style.MOST_POINTS // 2)].T,
        7,
        style.DATA,
        alpha=0.5,
        lw=0,
        label="events",
    )
    for curve, colour in zip(curves, style.SERIES, strict=False):
        ax.plot(*curve[names].to_numpy().T, color=colour, label=f"{curve.attrs['period']:,g}-{attrs['unit'][:-1]}")
        ax.plot(*curve[names][curve["most_likely"]].to_numpy().T, "D", color=colour, ms=5, mec="white", zorder=4)
    ax.plot([], [], "D", color=style.DATA, ms=5, label="most likely")
    centres = np.vstack([rows, *(curve[names] for curve in curves)])
    logged = [x.min() > 0 and x.max() > 30 * np.median(own) for x, own in zip(centres.T, rows.T, strict=True)]
    ax.set(xscale="log" if logged[0] else "linear", yscale="log" if logged[1] else "linear")
    ax.margins(0.12)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # The bands may reach much further.
    for curve, colour in zip(curves, style.SERIES, strict=False) if fitted.basis != "fixed" else ():
        lower, upper = (curve[[f"{name}_{edge}" for name in names]].to_numpy() for edge in ("lower", "upper"))
        ax.fill(*np.r_[lower, upper[::-1]].T, color=colour, alpha=0.16, lw=0)
    style.plain_ticks(ax.xaxis, ax.yaxis)
    title = _MEANINGS[attrs["kind"]] + f", with {100 * prob:g}% bands" * (fitted.basis != "fixed")
    title += f" at {attrs['setting']}" * bool(attrs["setting"] and not fitted.setting)
    return style.finish(ax, fitted, title, names[0], names[1], "below")
