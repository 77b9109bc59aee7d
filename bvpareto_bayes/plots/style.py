"""What the plots share: their colours, their axes, and labels that show any name as it is."""

from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.fitted import Basis, Fitted, evenly
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.docstrings import Function, documented
from bvpareto_bayes.support.threads import Progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes as MatplotlibAxes

Axes: TypeAlias = "MatplotlibAxes"

DATA, MODEL, ACCENT = "#3d4550", "#0072b2", "#d55e00"
SERIES = (MODEL, ACCENT, "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
MOST_POINTS = 5000
CENTRES = {"posterior": "posterior median", "prior": "prior median", "estimate": "estimate", "fixed": "distribution"}

_describe = documented(
    data="A table or a vector, to look at before any fit; or a result, an estimate or a `distribution`.",
    column="A column or group, by name or position; by default the first.",
    columns="Two columns, by name or position; by default the first two.",
    rate="The rows in a year, in place of the fit's own: a number, or the counts of some years.",
    ax="The Matplotlib axes to draw on; by default those of a new figure. They are returned.",
)
GUIDE: dict[str, Any] = {"color": ACCENT, "ls": "--", "lw": 1}
"""Of a line to judge the others by."""


def plot(function: Function) -> Function:
    """Decorates a public plot. It checks ``prob``; and a curve may overflow where it leaves the axes."""

    @wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if "prob" in options:
            options["prob"] = probability("prob", options["prob"])
        with np.errstate(all="ignore"), Progress("Plotting"):
            return function(*args, **options)

    return _describe(cast(Function, checked))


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


def height_for(count: int) -> float:
    """In inches, of a figure that has a line for each of so many things."""
    return max(3.9, 1.2 + 0.19 * count)


def plain_ticks(axis: Any) -> None:
    """Label an axis with short numbers, such as 250k, unless it has dates or labels of its own."""
    from matplotlib import ticker

    if axis.have_units() or not axis.isDefault_majfmt:
        return
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        if high / low < 300:
            axis.set_major_locator(ticker.MaxNLocator(5) if high / low < 5 else ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_minor_formatter(ticker.NullFormatter())
    short = ticker.EngFormatter(sep="", useMathText=False, usetex=False)
    axis.set_major_formatter(lambda value, _: short(value) if 1e4 <= abs(value) < 1e12 else f"{value:.8g}")


def scale_for(values: ArrayLike, ratio: float = 30) -> str:
    """A logarithmic scale is for positive sizes that are far apart."""
    finite = np.extract(np.isfinite(values), values)
    return "log" if len(finite) and 0 < ratio * finite.min() < finite.max() else "linear"


def hold(ax: Axes) -> None:
    """Keep the present limits, whatever is drawn next."""
    ax.autoscale_view()
    ax.autoscale(False)


def finish(ax: Axes, fitted: Fitted | None, title: str, x: str = "", y: str = "", legend: str | None = None) -> Axes:
    """Label the axes. The title says if the draws are not to be trusted as the posterior's."""
    flags = list(fitted.doubts) if fitted else []
    if fitted and fitted.setting:
        flags.insert(0, f"at {fitted.setting}")
    if fitted and fitted.basis == "fixed" and legend:
        flags.append("simulated rows")
    ax.set_title(literal(f"{title} ({', '.join(flags)})" if flags else title), loc="left", fontsize="medium", wrap=True)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    ax.spines[["top", "right"]].set_visible(False)
    if legend == "below":
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.2, ncols=3, fontsize=8, frameon=False)
    elif legend:
        ax.legend(loc=legend, fontsize=8, frameon=False)
    return ax


def band(draws: np.ndarray, prob: float, basis: Basis = "posterior") -> np.ndarray:
    """The lower end, the median (or the value at an estimate) and the upper end over the first axis."""
    found = np.quantile(draws, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0, method="inverted_cdf")
    return np.array([found[0], draws[0], found[2]]) if basis == "estimate" else found


def quantiles(draws: np.ndarray, prob: float, basis: Basis = "posterior") -> np.ndarray:
    """The `band`, with the quartiles on either side of its middle."""
    return np.insert(band(draws, prob, basis), [1, 2], band(draws, 0.5)[::2], axis=0)


def draw_band(ax: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, label: str, colour: str = MODEL) -> None:
    ax.fill_between(x, lower, upper, color=colour, alpha=0.17, lw=0, label=label)


def draw_model(ax: Axes, fitted: Fitted, x: np.ndarray, draws: np.ndarray, prob: float) -> None:
    """A curve, from its values by draw."""
    lower, middle, upper = band(draws, prob, fitted.basis)
    ax.plot(x, middle, color=MODEL, label=CENTRES[fitted.basis])
    if fitted.basis != "fixed":
        draw_band(ax, x, lower, upper, f"{100 * prob:g}% band")


def draw_points(ax: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    many = x.size > 1000
    ax.scatter(x, y, 5 if many else 10, DATA, alpha=0.6, lw=0, label=label, rasterized=many)


def draw_bars(ax: Axes, names: list[str], ends: np.ndarray, label: str = "") -> None:
    """A line for each name: thin between the outer two of its five `quantiles`, and thick between the inner two."""
    y, (lowest, lower, middle, upper, highest) = range(len(names)), ends
    ax.hlines(y, lowest, highest, color=MODEL, lw=1.2)
    ax.hlines(y, lower, upper, color=MODEL, lw=4, label=label)
    ax.scatter(middle, y, 20, "white", edgecolors=MODEL, zorder=3)
    ax.set_yticks(y, list(map(literal, names)), fontsize="small")
    ax.set_ylim(len(names) - 0.3, -0.7)


def toward_the_tail(count: int) -> np.ndarray:
    """Indices into ``count`` sorted values: all of a few, or a choice that keeps both ends in full."""
    if count <= 400:
        return np.arange(count)
    ends = np.geomspace(1, count, 60).round().astype(int)
    return np.unique(np.r_[ends - 1, count - ends, evenly(count, 30)])
