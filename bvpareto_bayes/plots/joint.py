"""Two columns together: the data and the joint survival function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source, evenly
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import Mixed
from bvpareto_bayes.models.law import Law, by_blocks, pair_survival
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.support.types import Columns

GRID = 90
_SURVIVAL_LEVELS = (0.001, 0.01, 0.05, 0.2, 0.5)


def opened(idata: Source, columns: "Columns | None") -> tuple[Fitted, tuple[int, int]]:
    fitted = Fitted.of(idata)
    fitted.joint("This plot")
    pair = [0, 1] if columns is None else fitted.indices(columns)
    if len(pair) != 2:
        raise OptionError(f"This plot is of two columns, not {len(pair)}. Choose them with columns=.")
    return fitted, (pair[0], pair[1])


@np.errstate(all="ignore")
def averaged(fitted: Fitted, surface: Callable[[Law], np.ndarray]) -> np.ndarray:
    """The posterior mean of a surface, over as many draws as its cost allows; or the surface at an estimate."""
    cost = fitted.law.cost
    law = fitted.thinned(int(np.clip(1600 // cost, 8, 100)) if fitted.basis == "posterior" else 1)
    return by_blocks(surface, law, GRID**2 * cost).mean(axis=0)


def _survival(fitted: Fitted, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    parts = np.array_split(x, min(len(x), 1 + fitted.law.cost // 64))
    return averaged(fitted, lambda law: np.concatenate([pair_survival(law, pair, part, y) for part in parts], axis=1))


def _scale(values: np.ndarray) -> tuple[str, dict[str, float]]:
    """A logarithmic axis, unless a linear one shows the bulk of the values well."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if high - low < 12 * (middle - low):
        return "linear", {}
    if low > 0:
        return "log", {}
    return "symlog", {"linthresh": 10 ** np.ceil(np.log10(max(-low, np.median(np.abs(values[values != 0])))))}


def _along(axis: Any) -> np.ndarray:
    """Points evenly spread along an axis as it is drawn."""
    forward = axis.get_transform()
    low, high = forward.transform(axis.get_view_interval())
    return forward.inverted().transform(np.linspace(low, high, GRID))


def guide_line(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, str] | None:
    law = fitted.thinned(400)
    if fitted.basis == "fixed":
        return law.guide_line()
    terms, law = fitted.model.terms, law.base if isinstance(law, Mixed) else law
    return None if "sigma" in terms.designs and terms.sets("sigma") > 1 else fitted.model.guide_line(law)


def draw_tie_line(ax: Axes, fitted: Fitted, pair: tuple[int, int]) -> None:
    if (line := guide_line(fitted)) is None:
        return
    (j, k), (mu, sigma, label) = pair, line
    t = np.sort(np.r_[0, (_along(ax.xaxis) - mu[j]) / sigma[j], (_along(ax.yaxis) - mu[k]) / sigma[k]].clip(0))
    ax.plot(mu[j] + sigma[j] * t, mu[k] + sigma[k] * t, "--", color=style.ACCENT, lw=1.1, label=label, zorder=3)


def draw_rows(ax: Axes, fitted: Fitted, pair: tuple[int, int]) -> None:
    sample = fitted.sample.take(np.flatnonzero(~fitted.sample.absent.any(axis=1)))
    some, own = sample.take(evenly(sample.rows, style.MOST_POINTS)), np.s_[:, list(pair)]
    (x, y), many = some.typical[own].T, some.rows > 1000
    label = "rows" if some.rows == fitted.rows else f"{some.rows:,} of {fitted.rows:,} rows"
    kept = ~some.unseen[own].any(axis=1)
    ax.scatter(x[kept], y[kept], 5 if many else 10, style.DATA, alpha=0.55, lw=0, label=label, rasterized=many)
    names, look = [style.literal(fitted.names[j]) for j in pair], {"lw": 0.6, "rasterized": many}
    for mark, word, markers in (("censored", "censored", ">^s"), ("left_censored", "at most", "<vD")):
        open_x, open_y = some.mark(mark)[own].T
        kinds = (open_x & ~open_y, open_y & ~open_x, open_x & open_y)
        for kept, marker, name in zip(kinds, markers, (*names, "both"), strict=True):
            if kept.any():
                rings: dict[str, Any] = {"facecolors": "none", "edgecolors": style.DATA, **look}
                ax.scatter(x[kept], y[kept], 18, marker=marker, label=f"{word}: {name}", **rings)
    half = (some.typical - some.values)[own]
    if (kept := half.any(axis=1)).any():
        bars: dict[str, Any] = {"fmt": "none", "ecolor": style.DATA, "alpha": 0.3, **look}
        ax.errorbar(x[kept], y[kept], half[kept, 1], half[kept, 0], label="intervals", **bars)


@style.plot
def data(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """The rows, with the tie line and contours of the probability that both columns are exceeded.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> ax = bv.plots.data(idata)
    """
    (fitted, pair), ax = opened(idata, columns), style.axes(ax)
    for margin, set_scale in zip(pair, (ax.set_xscale, ax.set_yscale), strict=True):
        name, options = _scale(fitted.column(margin)[0])
        set_scale(name, **options)
    draw_rows(ax, fitted, pair)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    x, y = _along(ax.xaxis), _along(ax.yaxis)
    heights = _survival(fitted, pair, x, y).T
    choices = _SURVIVAL_LEVELS if heights.min() < 0.05 else np.arange(1, 10) / 10
    if levels := [level for level in choices if heights.min() < level < heights.max()]:
        look = {"colors": style.MODEL, "linewidths": 1, "linestyles": "-"}
        lines = ax.contour(x, y, np.log(heights + 1e-300), np.log(levels), **look)
        for label in ax.clabel(lines, fmt=lambda level: f"{np.exp(level):.3g}", fontsize="small", zorder=4):
            label.set_bbox({"facecolor": "white", "edgecolor": "none", "pad": 0.6})
        ax.plot([], [], color=style.MODEL, lw=1, label="P(both exceeded)")
    draw_tie_line(ax, fitted, pair)
    style.plain_ticks(ax.xaxis, ax.yaxis)
    above = "" if fitted.kept_from is None else ", above the threshold"
    above += " before entry" * (fitted.sample.truncated is not None)
    return style.finish(
        ax, fitted, f"Data and joint survival{above}", fitted.names[pair[0]], fitted.names[pair[1]], "below"
    )
