"""Two columns together: the rows, the joint survival function and the density."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source, evenly
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import Mixed
from bvpareto_bayes.models.law import Law, by_blocks, pair_survival
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.margins import margins_of
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.support.types import Columns

_GRID, _COARSE = 90, 36
_SURVIVAL_LEVELS = (0.001, 0.01, 0.05, 0.2, 0.5)


def _averaged(fitted: Fitted, surface: Callable[[Law], np.ndarray]) -> np.ndarray:
    """The posterior mean of a surface, over as many draws as its cost allows, by ``y`` and ``x``; or the estimate's."""
    law = fitted.thinned(1 if fitted.basis == "estimate" else max(100 // fitted.law.cost, 8))
    return by_blocks(surface, law, _COARSE**2 * law.cost).mean(axis=0).T


def _scale(set_scale: Callable, values: np.ndarray) -> None:
    """Make an axis logarithmic, unless a linear one shows the bulk of the values well."""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if high - low < 12 * (middle - low):
        return
    if low > 0:
        set_scale("log")
    else:
        set_scale("symlog", linthresh=10 ** np.ceil(np.log10(np.median(abs(values[values != 0])))))


def _along(axis: Any, count: int = _GRID) -> np.ndarray:
    """Points evenly spread along an axis as it is drawn."""
    forward = axis.get_transform()
    low, high = forward.transform(axis.get_view_interval())
    return forward.inverted().transform(np.linspace(low, high, count))


def _guide_line(fitted: Fitted) -> tuple[np.ndarray, np.ndarray, str] | None:
    law = fitted.thinned(400)
    if fitted.basis == "fixed":
        return law.guide_line()
    terms, law = fitted.model.terms, law.base if isinstance(law, Mixed) else law
    return None if "sigma" in terms.designs and terms.sets("sigma") > 1 else fitted.model.guide_line(law)


def _draw_rows(ax: Axes, fitted: Fitted, pair: list[int]) -> None:
    """The rows as they were recorded, and the tie line. The limits of the axes are then held."""
    sample = fitted.sample.take(np.flatnonzero(~fitted.sample.absent.any(axis=1)))
    some = sample.take(evenly(sample.rows, style.MOST_POINTS))
    points = some.typical[:, pair]
    label = "rows" if some.rows == fitted.rows else f"{some.rows:,} of {fitted.rows:,} rows"
    x, y = points[~some.unseen[:, pair].any(axis=1)].T
    style.draw_points(ax, x, y, label)
    look: dict[str, Any] = {"color": style.DATA, "ls": "", "rasterized": some.rows > 1000}
    for mark, label, marker in (("censored", "censored", "^"), ("left_censored", "at most", "v")):
        if (kept := some.mark(mark)[:, pair].any(axis=1)).any():
            ax.plot(*points[kept].T, marker=marker, ms=4, mfc="none", mew=0.6, label=label, **look)
    half = points - some.values[:, pair]
    if (kept := half.any(axis=1)).any():
        ax.errorbar(*points[kept].T, *half[kept, ::-1].T, alpha=0.3, lw=0.6, label="intervals", **look)
    style.hold(ax)
    if line := _guide_line(fitted):
        (j, k), (mu, sigma, label) = pair, line
        x = _along(ax.xaxis, 10 * _GRID).clip(mu[j])
        ax.plot(x, mu[k] + sigma[k] * (x - mu[j]) / sigma[j], label=label, zorder=3, **style.GUIDE)


@style.plot
def data(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """The rows, with the tie line and contours of the probability that both columns are exceeded.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> ax = bv.plots.data(idata)
    """
    fitted, ax = Fitted.of(idata), style.axes(ax)
    pair = margins_of(fitted, columns, 2)
    _scale(ax.set_xscale, fitted.column(pair[0])[0])
    _scale(ax.set_yscale, fitted.column(pair[1])[0])
    _draw_rows(ax, fitted, pair)
    count = _GRID if fitted.law.cost < 64 and _guide_line(fitted) else _COARSE  # The contours bend at a line.
    x, y = _along(ax.xaxis, count), _along(ax.yaxis, count)
    survival = _averaged(fitted, lambda law: pair_survival(law, pair, x, y))
    choices = _SURVIVAL_LEVELS if survival.min() < 0.05 else np.arange(1, 10) / 10
    if levels := [level for level in choices if survival.min() < level < survival.max()]:
        look = {"colors": style.MODEL, "linewidths": 1, "linestyles": "-"}
        lines = ax.contour(x, y, np.log(survival + 1e-300), np.log(levels), **look)
        ax.clabel(lines, fmt=lambda level: f"{np.exp(level):.3g}", fontsize="small", zorder=4)
        ax.plot([], [], color=style.MODEL, lw=1, label="P(both exceeded)")
    title = "Data and joint survival" if fitted.kept_from is None else "Data and joint survival, above the threshold"
    if fitted.sample.truncated is not None:
        title += " before entry"
    return style.finish(ax, fitted, title, fitted.names[pair[0]], fitted.names[pair[1]], "below")


class _Density:
    """A grid over the bulk of the data, and the posterior mean density there off the tie line, which sets the scale."""

    def __init__(self, idata: Source, columns: "Columns | None") -> None:
        self.fitted = fitted = Fitted.of(idata)
        self.pair, edges = margins_of(fitted, columns, 2), []
        for j in self.pair:
            low, x = np.median(fitted.law.origin[:, j]), fitted.column(j)[0]
            top = np.quantile(x[x >= min(low, x.max())], 0.85)
            edges.append(np.linspace(low, top if top > low else low + 1, _GRID + 1))
        self.edges = np.transpose(edges)
        self.x, self.y = (self.edges[1:] + self.edges[:-1]).T / 2
        self.model = _averaged(fitted, lambda law: law.pair_density(self.pair, *edges))
        self.has_ties = fitted.thinned(1).tie_probability().any()

    def empirical(self) -> np.ndarray:
        """A kernel estimate on the same grid, from the rows that are neither tied nor censored.

        It is reflected at the lower edges, where these densities are highest, and binned well beyond the upper ones.
        """
        from scipy.ndimage import gaussian_filter

        sample, pair = self.fitted.sample, self.pair
        if not sample.is_plain:
            raise OptionError(
                "Rows with entry points, intervals, limits or gaps have no empirical density. Use density()."
            )
        rows, kept = sample.values[:, pair], ~sample.flags[:, pair].any(axis=1)
        if self.has_ties and (line := _guide_line(self.fitted)):
            first, second = ((rows - line[0][pair]) / line[1][pair]).T
            kept &= ~np.isclose(first, second, rtol=1e-9, atol=0)
        steps = self.edges[1] - self.edges[0]
        cells = (rows[kept] - self.edges[0]) / steps
        counts = np.histogramdd(np.where(cells > -1, np.abs(cells), -1), [np.arange(2 * _GRID + 1)] * 2)[0]
        width = np.maximum(_GRID / 4 * len(rows) ** (-1 / 6), sample.steps[pair] / steps / 2)
        return gaussian_filter(counts, width, mode="reflect")[:_GRID, :_GRID].T / (len(rows) * steps.prod())

    def draw(self, ax: Any, surface: bool, empirical: bool = False) -> Axes:
        from matplotlib import colormaps

        title, shown = ("Empirical density", self.empirical()) if empirical else ("Density", self.model)
        ax, model = style.axes(ax, "3d" if surface else None), self.model
        if surface:  # Burr III's density can be unbounded at the location.
            top = min(max(model.max(), shown.max()), 3 * np.quantile(model, 0.99))
            look = {"cmap": "viridis", "vmin": 0, "vmax": top, "lw": 0, "rasterized": True}
            ax.plot_surface(*np.meshgrid(self.x, self.y), np.minimum(shown, top), **look)
            ax.set_zlim(0, top)
            ax.view_init(24, 35)
            ax.set_box_aspect(None, zoom=0.9)
            ax.locator_params(nbins=4)
            ax.xaxis.labelpad = ax.yaxis.labelpad = 10
            style.plain_ticks(ax.zaxis)
        else:
            top = np.quantile(model, 0.999)
            levels = np.geomspace(max(np.quantile(model, 0.02), top / 300), top, 9)
            colours = colormaps["Blues"](np.linspace(0.02, 0.7, 10))
            ax.figure.colorbar(ax.contourf(self.x, self.y, shown, levels, colors=colours, extend="both"), format="%.2g")
            style.hold(ax)
            _draw_rows(ax, self.fitted, self.pair)
        if self.has_ties:
            title += " off the tie line"
        first, second = (self.fitted.names[j] for j in self.pair)
        return style.finish(ax, self.fitted, title, first, second, None if surface else "below")


@style.plot
def density(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """Contours of the posterior mean density, over the bulk of the data.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> ax = bv.plots.density(law)
    """
    return _Density(idata, columns).draw(ax, False)


@style.plot
def surface(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """The posterior mean density as a surface.

    Parameters
    ----------
    ax
        Three-dimensional Matplotlib axes; by default those of a new figure. They are returned.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> ax = bv.plots.surface(law)
    """
    return _Density(idata, columns).draw(ax, True)


@style.plot
def densities(
    idata: Source, *, columns: "Columns | None" = None, surfaces: bool = False, ax: "Sequence[Axes] | None" = None
) -> tuple[Axes, Axes]:
    """The rows' own density beside the model's, on one scale.

    Parameters
    ----------
    surfaces
        Whether to draw surfaces in place of contours.
    ax
        A pair of Matplotlib axes; by default those of a new figure. They are returned.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> left, right = bv.plots.densities(law)
    """
    found = _Density(idata, columns)
    if ax is None:
        from matplotlib import pyplot

        kind = {"projection": "3d" if surfaces else None}
        ax = pyplot.subplots(1, 2, figsize=(10.4, 4.2), layout="constrained", subplot_kw=kind)[1]
    if not hasattr(ax, "__len__") or len(ax) != 2:
        raise OptionError("ax must be two Matplotlib axes: for the empirical density, and for the model's.")
    return found.draw(ax[0], surfaces, empirical=True), found.draw(ax[1], surfaces)
