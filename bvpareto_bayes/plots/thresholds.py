"""The plots by which to choose a threshold, or to judge one."""

from itertools import cycle, zip_longest

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Result, Source, generator, is_source
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import DataError, collected, one_of
from bvpareto_bayes.inference.fitting import solve
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.margins import FEWEST, Shown, draw_estimate, normal_band
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records import thresholds
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import Column, Columns, Seed, Table

_MOST_EXCESSES = 3000


def _tried(data: "Source | Table", column: "Column | None", ax: Axes) -> tuple[Shown, np.ndarray, float]:
    """A column on one scale, the thresholds to try on it, and where any fit's model starts, which is marked."""
    shown, start = Shown.of(alike(Fitted.of(data)) if is_source(data) else data, column, 1), np.inf
    rows, seen = len(shown.values), shown.values[~shown.censored]
    shares = np.geomspace(min(0.6, _MOST_EXCESSES / rows), 1.5 * FEWEST / rows, 12)
    levels = [x for x in thresholds.levels_leaving(shown.values[:, 0], shares) if np.sum(seen > x) >= FEWEST]
    if len(levels) < 2:
        raise DataError(f"{shown.names[0]} has too few distinct, uncensored large values to try thresholds on.")
    if shown.fitted:
        start = np.median(shown.fitted.law.origin[:, shown.margins])
        if shown.fitted.sample.floor is not None:
            ax.axvline(start, label="threshold of the fit", **style.GUIDE)
    return shown, np.array(levels), start


@style.plot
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
    ax = style.axes(ax)
    shown, levels, start = _tried(data, column, ax)
    over = (shown.values[shown.values > level] - level for level in levels)
    means, errors = np.transpose([(x.mean(), x.std(ddof=1) / np.sqrt(len(x))) for x in over])
    draw_estimate(
        ax, levels, normal_band(means, errors, prob), prob, "data, as censored" if shown.censored.any() else "data"
    )
    if shown.fitted and len(above := levels[levels >= start]):
        law, (j,) = shown.fitted.thinned(200), shown.margins
        totals = [total for _, total in law.totals([j])]
        paid = np.transpose([np.concatenate([total.cost(level, np.inf) for total in totals]) for level in above])
        means = np.nan_to_num(paid / law[:, None].marginal(j).sf(above))
        means[law.tail_index([j]) <= 1] = np.inf
        style.hold(ax)
        style.draw_model(ax, shown.fitted, above, np.minimum(means, 10 * ax.get_ylim()[1]), prob)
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
    labels = {"xi": "shape xi", "sigma": "modified scale"}
    one_of("parameter", parameter, labels)

    def stable(level: np.ndarray, sigma: np.ndarray, xi: np.ndarray) -> np.ndarray:
        return xi if parameter == "xi" else sigma - xi * level

    ax = style.axes(ax)
    shown, levels, start = _tried(data, column, ax)
    found = [stable(x, *thresholds.bootstrap_fits(shown.values[:, 0], shown.censored[:, 0], x)[-2:]) for x in levels]
    draw_estimate(ax, levels, style.band(np.transpose(found), prob, "estimate"), prob)
    if shown.fitted:
        margin, start = shown.fitted.thinned(1000)[:, None].marginal(*shown.margins), max(start, levels[0])
        if hasattr(margin, "scale_and_shape"):
            x = start + np.geomspace(1e-3, 1, 200) * (levels[-1] - start)
            style.draw_model(ax, shown.fitted, x, stable(x, *margin.scale_and_shape(x)), prob)
    ax.set_xscale(style.scale_for(ax.dataLim.intervalx, 10))
    return shown.finish(ax, "Parameter stability", f"threshold of {shown.names[0]}", labels[parameter])


def _refit(model: Model, rng: np.random.Generator) -> Fitted:
    with collected():  # The plot marks a fit that has not converged.
        return Fitted.of(solve(model, Settings.of(tune=500, cores=1, random_seed=rng, progressbar=False)))


def _as_lomax(column: Sample, steps: int, rng: np.random.Generator) -> list[tuple[float, Fitted, int]]:
    """Rising levels, each with a Lomax fit of the column's excesses, and the column's place in that."""
    ended, found = column.ended(0), []
    for share in thresholds.shares(len(ended), steps):
        level = np.quantile(ended, 1 - share, method="lower") + column.step(0) / 2
        above = column.take(thresholds.some((column.values > level) & ~column.absent, rng))
        if np.sum(~above.flags) < thresholds.FEWEST / 2:
            break
        if not column.across(level).any():
            moved = {name: above.mark(name) - level for name in ("upper", "truncated")}
            times = Sample(above.values - level, ("time",), above.censored, group=np.zeros(above.rows, int), **moved)
            model = registry.model_class("lomax").restore(
                times, {}, {"groups": ["all"], "stop_after": None, "withdrawals": []}
            )
            found.append((level, _refit(model.with_priors(), rng), 0))
    return found


@style.plot
def threshold_stability(
    idata: Result,
    *,
    columns: "Columns | None" = None,
    steps: int = 6,
    prob: float = 0.95,
    random_seed: Seed = None,
    ax: "Axes | None" = None,
) -> Axes:
    """Each column's tail index, fitted again above higher and higher thresholds.

    If the model holds, the index stays level while its interval widens. A Pareto family is fitted again to the rows
    beyond points on its line. For Burr III and Lomax results, each column's excesses are fitted as a Lomax sample.
    The first point is the result itself; the others use the default priors, and at most 5,000 rows. For a tail
    family, whose index may be infinite, this is `parameter_stability` of the first of the ``columns``.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`, at the lowest threshold that is in question.
    columns
        The columns or groups to show; by default the first six.
    steps
        The number of thresholds.

    Examples
    --------
    >>> x = bv.distribution("marshall-olkin", alpha=[1, 2, 2]).rvs(1000, random_state=1)
    >>> ax = bv.plots.threshold_stability(bv.fit(x, "marshall-olkin", loc=0, random_seed=1), steps=3)
    """
    fitted, steps, rng = alike(Fitted.of(idata)), whole_number("steps", steps, 2, 50), generator(random_seed)
    model, margins = fitted.model, fitted.indices(columns)[: len(style.SERIES) if columns is None else None]
    if not model.power_tails:
        return parameter_stability(idata, margins[0], prob=prob, ax=ax)
    raised = None if model.terms else model.above_thresholds(fitted.law, steps, rng)
    refits = [(levels, _refit(above, rng)) for levels, above in raised or ()]
    ax, ticks, doubtful = style.axes(ax), [], []
    for place, (j, colour) in enumerate(zip(margins, cycle(style.SERIES))):
        points = [(np.median(fitted.law.origin[:, j]), fitted, j)]
        if raised is None:
            points += _as_lomax(model.sample.margin(j), steps, rng)
        else:
            points += [(levels[j], refit, j) for levels, refit in refits]
        x = np.arange(len(points)) + 0.08 * place
        lower, middle, upper = np.transpose([style.band(fit.law.tail_index([k]), prob) for _, fit, k in points])
        label = style.literal(f"index of {fitted.names[j]}")
        ax.errorbar(x, middle, [middle - lower, upper - middle], fmt="o-", ms=4, lw=1.1, color=colour, label=label)
        doubtful += [(x[i], middle[i]) for i, (_, fit, _) in enumerate(points) if "not converged" in fit.doubts]
        ticks.append([number(level, 3) for level, _, _ in points])
    if doubtful:
        ax.plot(*np.transpose(doubtful), "kx", ms=8, zorder=3, label="not converged")
    labels, every = list(map("\n".join, zip_longest(*ticks[:2], fillvalue=""))), -(-steps // 7)
    ax.set_xticks(range(0, len(labels), every), labels[::every], fontsize="small")
    ax.set(yscale="log", ymargin=0.2)
    label = f"threshold of {', and of '.join(fitted.names[j] for j in margins[:2])}"
    return style.finish(ax, fitted, "Threshold stability", label, f"tail index, with {100 * prob:g}% interval", "best")
