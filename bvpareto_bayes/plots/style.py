"""What the plots share: their colours, their axes, and labels that show any name as it is."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bvpareto_bayes.analysis.fitted import Basis, Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.docstrings import documented

if TYPE_CHECKING:
    from matplotlib.axes import Axes as MatplotlibAxes

Axes: TypeAlias = "MatplotlibAxes"

DATA, MODEL, ACCENT = "#3d4550", "#0072b2", "#d55e00"
SERIES = (MODEL, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MOST_POINTS = 5000

plot = documented(
    data="A table or a vector, to look at before any fit; or a result, an estimate or a `distribution`.",
    column="A column or group, by name or position; by default the first.",
    columns="Two columns, by name or position; by default the first two.",
    rate="The rows in a year, in place of the fit's own: a number, or the counts of some years.",
    ax="The Matplotlib axes to draw on; by default those of a new figure. They are returned.",
)
"""Decorates a public plot."""


def literal(name: str) -> str:
    """Text that Matplotlib draws as it is, rather than as mathematics."""
    return "".join(letter if letter.isprintable() else " " for letter in name).replace("$", r"\$")


def axes(ax: Any, projection: str | None = None, height: float = 4.2) -> Any:
    """``ax``, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=(5.6 + (height > 4.2), height), layout="constrained").add_subplot(
            projection=projection
        )
    if not hasattr(ax, "plot") or (ax.name == "3d") != (projection == "3d"):
        wanted = "3D axes, from add_subplot(projection='3d')" if projection else "one two-dimensional Matplotlib axes"
        raise OptionError(f"ax must be {wanted}, not a {type(ax).__name__}.")
    return ax


def short(value: float, digits: int = 8) -> str:
    """A number for a tick, such as 250k."""
    value = float(f"{value:.{digits}g}")
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if max(size, 1e4) <= abs(value) < 1e3 * size:
            return f"{value / size:.{digits}g}{suffix}"
    return f"{value:.8g}".replace("e+", "e").replace("e-0", "e-")


def plain_ticks(*some: Any) -> None:
    """Label ticks with `short` numbers, on a linear or a logarithmic axis."""
    from matplotlib import ticker

    for axis in some:
        if axis.get_scale() == "log":
            low, high = sorted(axis.get_view_interval())
            if high / low < 5:
                axis.set_major_locator(ticker.MaxNLocator(5))
            elif high / low < 300:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 40 else (1, 3)))
            axis.set_minor_formatter(ticker.NullFormatter())
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: short(value)))


def finish(ax: Axes, fitted: Fitted | None, title: str, x: str, y: str, legend: str | None) -> Axes:
    """Label the axes. The title says if the draws are not to be trusted as the posterior's."""
    flags = [*[f"at {fitted.setting}"] * bool(fitted.setting), *fitted.doubts] if fitted else []
    flags += ["simulated rows"] * bool(fitted and fitted.basis == "fixed" and legend)
    ax.set_title(literal(title + (f" ({', '.join(flags)})" if flags else "")), loc="left", fontsize="medium")
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
    if legend == "below":
        from matplotlib.transforms import offset_copy

        under = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        ax.legend(**place, ncols=2, fontsize="small", frameon=False)
    elif legend:
        ax.legend(loc=legend, fontsize="small", frameon=False)
    return ax


def centre_label(fitted: Fitted) -> str:
    return {"posterior": "posterior median", "estimate": "estimate", "fixed": "distribution"}[fitted.basis]


def band(draws: np.ndarray, prob: float, basis: Basis = "posterior") -> np.ndarray:
    """The lower end, the median (or the value at an estimate) and the upper end over the first axis."""
    found = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0, method="inverted_cdf")
    return np.array([found[0], draws[0], found[2]]) if basis == "estimate" else found


def toward_the_tail(count: int, most: int = 400) -> np.ndarray:
    """Indices into ``count`` sorted values: all of them, or a choice that keeps both ends in full."""
    if count <= most:
        return np.arange(count)
    ends = np.geomspace(1, count, most // 3).round().astype(int)
    return np.unique(np.r_[ends - 1, count - ends, np.linspace(0, count - 1, most // 3).astype(int)])
