"""The pairs of levels that have one return period, or one probability."""

import inspect

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.analysis.settings import Setting
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.margins import Shown
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.risk.curves import Kind, return_curve
from bvpareto_bayes.risk.rates import Given
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.types import Columns, Table

_MEANINGS = {"and": "Both exceeded", "or": "Either exceeded", "kendall": "Kendall's curves"}


def _few(given: ArrayLike, what: str) -> list[float]:
    if not 1 <= np.size(given) <= len(style.SERIES):
        raise OptionError(f"Give 1 to {len(style.SERIES)} {what}, not {np.size(given)}.")
    return np.ravel(given).tolist()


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
    fitted, terms = Fitted.of(idata), {"kind": kind, "columns": columns, "rate": rate, "prob": prob, "at": at}
    return draw_curves(fitted, [return_curve(fitted, x, **terms) for x in _few(periods, "periods")], prob, ax)


def draw_curves(fitted: Fitted, curves: list[pd.DataFrame], prob: float, ax: "Axes | None" = None) -> Axes:
    names, attrs = list(curves[0])[:2], curves[0].attrs
    labels = (f"{curve.attrs['period']:,g}-{attrs['unit'][:-1]}" for curve in curves)
    ax = _drawn(ax, _recorded(fitted, names), dict(zip(labels, curves, strict=True)), "events")
    ax.plot(*pd.concat(curves).query("most_likely")[names].to_numpy().T, "kD", ms=5, mec="white", label="most likely")
    title = _MEANINGS[attrs["kind"]] + f", with {100 * prob:g}% bands" * (fitted.basis != "fixed")
    if attrs["setting"] and not fitted.setting:
        title += f" at {attrs['setting']}"
    return style.finish(ax, fitted, title, names[0], names[1], "below")


@style.plot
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
    shown, curves = Shown.of(data, columns, 2), {}
    first, second = shown.names
    x, y = shown.values[np.argsort(-shown.values[:, 0])].T
    for given in _few(probabilities, "probabilities"):
        p = probability("probabilities", given)
        if shown.fitted:
            curve = inspect.unwrap(return_curve)(shown.fitted, 1 / p, columns=shown.names, rate=1, prob=prob, draws=100)
        else:  # Among the rows that are largest in one column, so many reach a level of the other.
            count = int(np.ceil(p * len(x)))
            ranks = np.geomspace(count, len(x), 200).round().astype(int)
            curve = pd.DataFrame({first: x[ranks - 1], second: [np.partition(y[:k], -count)[-count] for k in ranks]})
        curves[f"P(both exceeded) = {p:g}"] = curve
    rows = _recorded(shown.fitted, shown.names) if shown.fitted else shown.values
    return shown.finish(_drawn(ax, rows, curves, "rows"), "Joint exceedance curves", first, second, "below")


def _recorded(fitted: Fitted, names: Columns) -> np.ndarray:
    """The rows of these columns whose values were all seen, or were at least reached."""
    sample, margins = fitted.sample, fitted.indices(names)
    return sample.values[~(sample.unseen & ~sample.flags | sample.absent)[:, margins].any(axis=1)][:, margins]


def _drawn(ax: "Axes | None", rows: np.ndarray, curves: dict[str, pd.DataFrame], label: str) -> Axes:
    """The curves and any bands, over all the largest rows and some of the rest."""
    from matplotlib.patches import Polygon

    ax, high = style.axes(ax), (rows > np.quantile(rows, max(1 - style.MOST_POINTS / 4 / len(rows), 0), axis=0)).any(1)
    x, y = np.r_[rows[high], subsample(rows[~high], style.MOST_POINTS // 2)].T
    style.draw_points(ax, x, y, label)
    for (name, curve), colour in zip(curves.items(), style.SERIES, strict=False):
        ax.plot(*curve.to_numpy(float).T[:2], color=colour, label=name)
        if len(ends := curve.to_numpy(float).T[2:6]):  # A band may reach much further, so it sets no limits.
            ax.add_artist(Polygon(np.hstack([ends[::2], ends[1::2, ::-1]]).T, color=colour, alpha=0.17, lw=0))
    across, up = map(style.scale_for, np.c_[np.median(rows, axis=0) * (ax.dataLim.min > 0), ax.dataLim.max])
    ax.set(xscale=across, yscale=up, xmargin=0.12, ymargin=0.12)
    return ax
