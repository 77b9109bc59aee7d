"""An answer at every pooled group: on a map, and beside each group's own estimate."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import Setting, every_group
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.parameters import answers_at
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.risk.answer import Answer
from bvpareto_bayes.support.types import Posterior

_NAMED = 30


def _settings(fitted: Fitted, at: "Setting | None") -> pd.DataFrame:
    return every_group(fitted).assign(**dict({} if at is None else at))


@style.plot
def site_map(
    idata: "Posterior | Fitted",
    question: Callable[..., Answer],
    *args: Any,
    show: Literal["median", "uncertainty"] = "median",
    at: "Setting | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **kwargs: Any,
) -> Axes:
    """Any answer at each site, at the coordinates of the formula's ``gp``.

    Parameters
    ----------
    question, *args, **kwargs
        A function of `bvpareto_bayes.risk` and its arguments, such as ``bv.risk.return_level, "flow", 100``.
    show
        The answer's median; or its ``"uncertainty"``, which is its interval's length over its median.
    at
        Covariates that are the same for all sites, such as the year.

    Examples
    --------
    >>> formula = "(1 | site) + gp(east, north) + log(area)"
    >>> idata = bv.fit("rivers", columns="flow", time="year", covariates=formula, random_seed=1)
    >>> ax = bv.plots.site_map(idata, bv.risk.return_level, "flow", 100)
    """
    fitted = Fitted.of(idata)
    if len(fitted.model.terms.pooled.place) != 2:
        raise OptionError("A map needs the sites' places. Fit with gp(east, north) in the formula.")
    one_of("show", show, ("median", "uncertainty"))
    settings = _settings(fitted, at)
    ends, label = answers_at(fitted, settings, prob, question, args, kwargs)
    shown = ends[:, 0] if show == "median" else (ends[:, 2] - ends[:, 1]) / np.abs(ends[:, 0])
    ax, (east, north) = style.axes(ax), settings.columns[1:3]
    size, scale = 400 / np.sqrt(len(shown)), style.scale_for(shown, 20)
    dots = ax.scatter(settings[east], settings[north], size, shown, norm=scale, lw=0)
    ax.figure.colorbar(dots, ax=ax, label=style.literal(label) if show == "median" else "interval's length / median")
    ax.set_aspect("equal", "datalim")
    return style.finish(ax, fitted, "Median" if show == "median" else f"Width of the {prob:.0%} interval", east, north)


@style.plot
def pooling(
    idata: "Posterior | Fitted",
    question: Callable[..., Answer],
    *args: Any,
    at: "Setting | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **kwargs: Any,
) -> Axes:
    """Any answer at each group, in order: the pooled median and interval, beside the estimate from its own rows.

    That estimate is the group's likeliest law under a very weak prior. Any yearly rate is the pooled one in both.

    Parameters
    ----------
    question, *args, **kwargs, at
        As in `site_map`.

    Examples
    --------
    >>> idata = bv.fit("rivers", columns="flow", time="year", covariates="(1 | site) + log(area)", random_seed=1)
    >>> ax = bv.plots.pooling(idata, bv.risk.return_level, "flow", 100)
    """
    from bvpareto_bayes.models.pooling.likelihood import Likelihood

    fitted = Fitted.of(idata)
    settings, one = _settings(fitted, at), fitted.at_draws(np.array([fitted.central]))
    ends, label = answers_at(fitted, settings, prob, question, args, kwargs)
    likelihood = Likelihood(fitted.model, {name: one.values[name][0] for name in fitted.model.parameters})
    with np.errstate(all="ignore"):
        effects = likelihood.own_effects(np.zeros(likelihood.size), 32, 5.0)
    own = answers_at(one.with_groups(effects[None]), settings, prob, question, args, kwargs)[0][:, 0]
    ax, order, x = style.axes(ax), np.argsort(ends[:, 0]), np.arange(len(own))
    ax.vlines(x, *ends[order, 1:].T, color=style.MODEL, alpha=0.35, label=f"pooled {prob:.0%} interval")
    ax.plot(x, ends[order, 0], "_", color=style.MODEL, label="pooled median")
    ax.plot(x, own[order], ".", color=style.DATA, ms=4, label="own estimate")
    ax.set_yscale(style.scale_for(np.c_[ends, own]))
    style.finish(ax, fitted, "Pooled and own estimates", f"{settings.columns[0]}, in order", label, "best")
    if len(x) <= _NAMED:
        ax.set_xticks(x, list(map(style.literal, settings.iloc[order, 0])), rotation=90, fontsize="x-small")
    return ax
