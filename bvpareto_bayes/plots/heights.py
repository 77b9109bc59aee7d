"""The density of two columns: the model's, and the rows' own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Source
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.joint import GRID, averaged, draw_rows, draw_tie_line, guide_line, opened
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.support.types import Columns


def _density(fitted: Fitted, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grid points over the bulk of the data, and the posterior mean density off the tie line, by ``y`` and ``x``."""
    lows, columns = np.median(fitted.law.origin, axis=0), {j: fitted.column(j)[0] for j in pair}
    tops = {j: np.quantile(np.maximum(x[x >= min(lows[j], x.max())], lows[j]), 0.85) for j, x in columns.items()}
    edges = [np.linspace(lows[j], tops[j], GRID + 1) for j in pair]
    edges = [e if e[-1] > e[0] else np.linspace(e[0], e[0] + 1, GRID + 1) for e in edges]
    x, y = (e[:-1] + np.diff(e) / 2 for e in edges)
    return x, y, averaged(fitted, lambda law: law.pair_density(pair, *edges)).T


def _empirical(fitted: Fitted, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A kernel estimate on the same grid, from the rows that are neither tied nor censored.

    It is reflected at the lower edges, where these densities are highest, and binned well beyond the upper ones.
    """
    from scipy.ndimage import gaussian_filter

    if not fitted.sample.is_plain:
        raise OptionError("Rows with entry points, intervals, limits or gaps have no empirical density. Use density().")
    rows, kept = fitted.sample.values[:, pair], ~fitted.sample.flags[:, pair].any(axis=1)
    line = guide_line(fitted)
    if line is not None and _has_ties(fitted):
        z = (rows - line[0][list(pair)]) / line[1][list(pair)]
        kept &= ~np.isclose(z[:, 0], z[:, 1], rtol=1e-9, atol=0)
    steps = np.array([x[1] - x[0], y[1] - y[0]])
    cells = (rows[kept] - [x[0], y[0]]) / steps + 0.5
    counts = np.histogramdd(np.where(cells > -1, np.abs(cells), -1), [np.arange(2 * GRID + 1)] * 2)[0]
    width = np.maximum(GRID / 4 * len(rows) ** (-1 / 6), [fitted.sample.step(j) for j in pair] / steps / 2)
    return gaussian_filter(counts, width, mode="reflect")[:GRID, :GRID].T / (len(rows) * steps.prod())


def _has_ties(fitted: Fitted) -> bool:
    return bool(fitted.thinned(1).tie_probability().any())


class _Heights(NamedTuple):
    """A density to draw, and the model's, which sets the scale."""

    fitted: Fitted
    pair: tuple[int, int]
    x: np.ndarray
    y: np.ndarray
    shown: np.ndarray
    model: np.ndarray
    title: str

    @classmethod
    def of(cls, idata: Source, columns: "Columns | None") -> "_Heights":
        fitted, pair = opened(idata, columns)
        x, y, heights = _density(fitted, pair)
        return cls(fitted, pair, x, y, heights, heights, "Density" + " off the tie line" * _has_ties(fitted))

    def contours(self, ax: Axes) -> Axes:
        from matplotlib import colormaps, ticker

        top = np.quantile(self.model, 0.999)
        levels = np.geomspace(max(np.quantile(self.model, 0.02), top / 300), top, 9)
        colours = colormaps["Blues"](np.linspace(0.02, 0.7, len(levels) + 1))
        filled = ax.contourf(self.x, self.y, self.shown, levels, colors=colours, extend="both")
        ax.figure.colorbar(filled, ax=ax, format=ticker.FuncFormatter(lambda value, _: style.short(value, 2)))
        ax.set(xlim=self.x[[0, -1]], ylim=self.y[[0, -1]])
        draw_rows(ax, self.fitted, self.pair)
        draw_tie_line(ax, self.fitted, self.pair)
        style.plain_ticks(ax.xaxis, ax.yaxis)
        return self._finished(ax, "below")

    def surface(self, ax: Any) -> Axes:
        # Burr III's density can be unbounded at the location.
        top = min(max(self.model.max(), self.shown.max()), 3 * np.quantile(self.model, 0.99))
        look = {"cmap": "viridis", "vmin": 0, "vmax": top, "rcount": 45, "ccount": 45, "lw": 0, "rasterized": True}
        ax.plot_surface(*np.meshgrid(self.x, self.y), np.minimum(self.shown, top), **look)
        ax.set_zlim(0, top)
        ax.view_init(24, 35)
        ax.set_box_aspect(None, zoom=0.9)
        ax.locator_params(nbins=4)
        ax.xaxis.labelpad = ax.yaxis.labelpad = 10
        style.plain_ticks(ax.xaxis, ax.yaxis, ax.zaxis)
        return self._finished(ax, None)

    def _finished(self, ax: Axes, legend: str | None) -> Axes:
        first, second = (self.fitted.names[j] for j in self.pair)
        return style.finish(ax, self.fitted, self.title, first, second, legend)


@style.plot
def density(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """Contours of the posterior mean density, over the bulk of the data.

    Parameters
    ----------
    ax
        Three-dimensional Matplotlib axes; by default those of a new figure. They are returned.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> ax = bv.plots.density(law)
    """
    return _Heights.of(idata, columns).contours(style.axes(ax))


@style.plot
def surface(idata: Source, *, columns: "Columns | None" = None, ax: "Axes | None" = None) -> Axes:
    """The posterior mean density as a surface.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> ax = bv.plots.surface(law)
    """
    return _Heights.of(idata, columns).surface(style.axes(ax, "3d"))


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
    model, projection = _Heights.of(idata, columns), "3d" if surfaces else None
    own = model._replace(shown=_empirical(*model[:4]), title=f"Empirical {model.title.lower()}")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, 2, figsize=(10.4, 4.2), layout="constrained", subplot_kw={"projection": projection})[1]
    if not hasattr(ax, "__len__") or len(ax) != 2:
        raise OptionError("ax must be two Matplotlib axes: for the empirical density, and for the model's.")
    draw = _Heights.surface if surfaces else _Heights.contours
    return draw(own, style.axes(ax[0], projection)), draw(model, style.axes(ax[1], projection))
