"""Whether the tail index holds steady as the threshold rises."""

from typing import NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, Result, generator
from bvpareto_bayes.analysis.settings import alike
from bvpareto_bayes.errors import collected
from bvpareto_bayes.inference.fitting import solve
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.extremes import parameter_stability
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records import thresholds
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.arguments import probability, whole_number
from bvpareto_bayes.support.types import Columns, Seed

_MOST_SERIES = len(style.SERIES)


class _Stage(NamedTuple):
    """The rows above a higher threshold as a model of their own, and the place in it of the margin in question."""

    level: float
    model: Model
    margin: int


def _stages(fitted: Fitted, margins: list[int], steps: int, rng: np.random.Generator) -> list[list[_Stage]]:
    """For each margin, the models of the rows above ever higher thresholds."""
    model = fitted.model
    joint = None if model.terms else model.above_thresholds(fitted.law, steps, rng)
    if joint is None:
        return [_excesses(model.sample, j, steps, rng) for j in margins]
    return [[_Stage(levels[j], above, j) for levels, above in joint] for j in margins]


def _excesses(sample: Sample, margin: int, steps: int, rng: np.random.Generator) -> list[_Stage]:
    """One column's excesses over rising levels, as Lomax samples."""
    column, found = sample.margin(margin), []
    ended = column.ended(0)
    for share in thresholds.shares(len(ended), steps):
        level = np.quantile(ended, 1 - share, method="lower") + sample.step(margin) / 2
        above = column.take(thresholds.some((column.values > level)[:, 0] & ~column.absent[:, 0], rng))
        if np.sum(~above.flags) < thresholds.FEWEST / 2:
            break
        if thresholds.straddled(column, level):
            continue
        moved = {name: above.mark(name) - level for name in ("upper", "truncated")}
        excesses = Sample(above.values - level, ("time",), above.censored, group=np.zeros(above.rows, int), **moved)
        model = registry.model_class("lomax").restore(excesses, {}, {"groups": ["all"], "stop_after": None})
        found.append(_Stage(level, model.with_priors(), 0))
    return found


def _refit(model: Model, rng: np.random.Generator) -> Fitted:
    with collected():  # The plot marks a fit that has not converged.
        return Fitted.of(solve(model, Settings.of(tune=500, cores=1, random_seed=rng, progressbar=False)))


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
    fitted, prob, steps = alike(Fitted.of(idata)), probability("prob", prob), whole_number("steps", steps, 2, 50)
    margins, rng = fitted.indices(columns), generator(random_seed)
    margins, lowest = margins[:_MOST_SERIES] if columns is None else margins, np.median(fitted.law.origin, axis=0)
    if not fitted.model.power_tails:
        return parameter_stability(idata, margins[0], prob=prob, ax=ax)
    stages = _stages(fitted, margins, steps, rng)
    refits = {raised: _refit(raised, rng) for raised in dict.fromkeys(stage.model for each in stages for stage in each)}
    series = [[(stage.level, refits[stage.model], stage.margin) for stage in each] for each in stages]
    levels = [[lowest[j], *(level for level, _, _ in later)] for j, later in zip(margins, series, strict=True)]

    ax, doubtful = style.axes(ax), False
    for place, (margin, later) in enumerate(zip(margins, series, strict=True)):
        points, colour = [(lowest[margin], fitted, margin), *later], style.SERIES[place % _MOST_SERIES]
        x = np.arange(len(points)) + 0.08 * (place - (len(margins) - 1) / 2)
        lower, middle, upper = np.transpose([style.band(f.law.tail_index([j]), prob) for _, f, j in points])
        label = f"index of {style.literal(fitted.names[margin])}"
        ax.errorbar(x, middle, [middle - lower, upper - middle], fmt="o-", ms=4, lw=1.1, color=colour, label=label)
        poor = np.array(["not converged" in refit.doubts for _, refit, _ in points])
        if poor.any():
            ax.scatter(
                x[poor],
                middle[poor],
                45,
                "black",
                marker="x",
                lw=1,
                zorder=3,
                label=None if doubtful else "not converged",
            )
            doubtful = True
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** (0.07 * (len(margins) + doubtful)))
    style.plain_ticks(ax.yaxis)
    named = range(min(len(margins), 2))
    ticks = [
        [style.short(levels[i][stage], 3) if stage < len(levels[i]) else "" for i in named] for stage in range(steps)
    ]
    every = -(-steps // 7)
    ax.set_xticks(range(0, steps, every), ["\n".join(tick) for tick in ticks[::every]], fontsize="small")
    label = f"threshold of {', and of '.join(fitted.names[margins[i]] for i in named)}"
    return style.finish(
        ax, fitted, "Threshold stability", label, f"tail index, with {100 * prob:g}% interval", "upper left"
    )
