"""Whether the tail index holds steady as the threshold rises."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, generator, tail_index
from bvpareto_bayes.errors import ConvergenceWarning, DataError
from bvpareto_bayes.inference.fitting import solve
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.preparation import with_priors
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.models.shocks.tie_line import TieLine
from bvpareto_bayes.plots import style
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.arguments import probability, whole_number

_FEWEST = 15
_MOST_ROWS = 5000
_MOST_SERIES = len(style.SERIES)


class _Stage(NamedTuple):
    """The rows above one threshold, as a model of their own."""

    threshold: np.ndarray
    model: ShockProblem | LomaxProblem


def _shares(events: int, steps: int) -> np.ndarray:
    if events < 2 * _FEWEST:
        raise DataError(f"Raising the threshold needs at least {2 * _FEWEST} uncensored rows, and there are {events}.")
    return np.geomspace(1, max(_FEWEST / events, 0.02), steps)


def _some(kept: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    rows = np.flatnonzero(kept)
    return rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False)


def _along_line(fitted: Fitted, model: ShockProblem, steps: int, rng: np.random.Generator) -> Iterator[_Stage]:
    """The rows beyond points on the line. Shocks have no memory, so they follow the same family with the same rates."""
    sample, family = model.sample, model.family
    sigma = np.median(fitted.params.sigma, axis=0)
    line = model.fixed_line or TieLine(np.median(fitted.params.mu, axis=0), sigma / sigma[0])
    depths = line.position(sample.complete).min(axis=1)
    for share in _shares(len(depths), steps)[1:]:
        loc = line.at(np.quantile(depths, 1 - share, method="midpoint"))
        if sample.resolution is not None:
            step = np.where(sample.steps > 0, sample.steps, 1.0)
            loc = np.where(sample.steps > 0, sample.ceiling + np.round((loc - sample.ceiling) / step) * step, loc)
        kept = (sample.values > loc + 1e-9 * model.spread).all(axis=1)
        rows = _some(kept, rng)
        flags = None if sample.censored is None else sample.censored[rows]
        above = replace(sample, values=sample.values[rows], censored=flags, threshold=loc)
        if len(above.complete) < _FEWEST / 2 or not np.ptp(above.values, axis=0).all():
            return
        if family.singular and sample.resolution is not None:
            # The corner of a cell is not on the line, so the location cannot be fixed there.
            raised = ShockProblem(above, family, None, None, hints=(TieLine(loc, line.direction),))
        else:
            exact = family.singular and model.fixed_line is not None
            raised = ShockProblem(above, family, loc, None, line=TieLine(loc, line.direction) if exact else None)
            raised = raised if exact else replace(raised, family=replace(family, singular=False))
        yield _Stage(loc, with_priors(raised))


def _of_column(fitted: Fitted, margin: int, steps: int, rng: np.random.Generator) -> Iterator[_Stage]:
    """One column's excesses over rising levels, as Lomax samples."""
    values, censored = fitted.column(margin)
    half = fitted.model.sample.steps[margin] / 2 if isinstance(fitted.model, ShockProblem) else 0.0
    for share in _shares(int((~censored).sum()), steps)[1:]:
        level = np.quantile(values[~censored], 1 - share, method="lower") + half
        rows = _some(values > level, rng)
        if np.sum(~censored[rows]) < _FEWEST / 2:
            return
        excesses = LomaxProblem(values[rows] - level, np.zeros(len(rows), dtype=int), censored[rows], ("all",))
        yield _Stage(np.array([level]), excesses.with_priors())


def _refit(model: ShockProblem | LomaxProblem, rng: np.random.Generator) -> Fitted:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # The plot marks such a fit.
        return Fitted.of(solve(model, Settings.of("auto", 1000, 500, 4, 1, rng, False)))


def threshold_stability(
    idata: Any, *, columns: Any = None, steps: int = 6, prob: float = 0.95, random_seed: Any = None, ax: Any = None
) -> Any:
    """Each column's tail index, fitted again above higher and higher thresholds.

    If the model holds, the index stays level while its interval widens. A Pareto family is fitted again to the rows
    beyond points on its line. For Burr III and Lomax results, each column's excesses are fitted as a Lomax sample.
    The first point is the result itself; the others use the default priors, and at most 5,000 rows.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`, at the lowest threshold that is in question.
    columns
        The columns or Lomax groups to show; by default the first six.
    steps
        The number of thresholds.
    prob
        The probability within each interval.
    random_seed
        As in `fit`.
    ax
        The Matplotlib axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fitted, prob, steps = Fitted.of(idata), probability("prob", prob), whole_number("steps", steps, 2, 50)
    margins, rng, model = fitted.indices(columns), generator(random_seed), fitted.model
    margins, lowest = margins[:_MOST_SERIES] if columns is None else margins, np.median(fitted.params.mu, axis=0)
    if isinstance(model, ShockProblem) and model.family.margin.increasing:
        refits = [(stage.threshold, _refit(stage.model, rng)) for stage in _along_line(fitted, model, steps, rng)]
        series = [[(threshold[j], refit, j) for threshold, refit in refits] for j in margins]
    else:
        stages = (_of_column(fitted, j, steps, rng) for j in margins)
        series = [[(stage.threshold[0], _refit(stage.model, rng), 0) for stage in each] for each in stages]
    levels = [[lowest[j], *(level for level, _, _ in later)] for j, later in zip(margins, series, strict=True)]

    ax, doubtful = style.axes(ax), False
    for place, (margin, later) in enumerate(zip(margins, series, strict=True)):
        points, colour = [(lowest[margin], fitted, margin), *later], style.SERIES[place % _MOST_SERIES]
        x = np.arange(len(points)) + 0.08 * (place - (len(margins) - 1) / 2)
        lower, middle, upper = np.transpose(
            [style.band(tail_index(f.family, f.params, [j]), prob) for _, f, j in points]
        )
        label = f"index of {style.literal(fitted.names[margin])}"
        ax.errorbar(x, middle, [middle - lower, upper - middle], fmt="o-", ms=4, lw=1.1, color=colour, label=label)
        poor = np.array([not refit.attrs["converged"] for _, refit, _ in points])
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
