"""The posterior of the parameters; an answer beside its prior, and against a covariate."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Result, Source, evenly
from bvpareto_bayes.analysis.settings import Setting, at_each, settings_in, with_terms
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models.parameters import flatten, labelled_components
from bvpareto_bayes.plots import style
from bvpareto_bayes.plots.style import Axes
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.risk.answer import Answer

_POINTS, _DRAWS = 25, 500


@style.plot
def intervals(
    idata: Source, parameters: str | Sequence[str] = "alpha", *, prob: float = 0.95, ax: "Axes | None" = None
) -> Axes:
    """Posterior medians, with equal-tailed intervals: a thick one of 50%, and a thin one of ``prob``.

    Parameters
    ----------
    parameters
        A name, or a list of names; for a tail family, the default stands for its shape ``xi``.
        They share one axis, which is logarithmic if their sizes are far apart.
    prob
        The probability within the thin interval.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns=["loss", "alae"], censored={"loss": "capped"}, random_seed=1)
    >>> ax = bv.plots.intervals(idata, ["xi", "tau"])
    """
    fitted = Fitted.of(idata)
    values, subject = fitted.values, fitted.subject
    names = np.atleast_1d("xi" if "xi" in values and np.array_equal(parameters, "alpha") else parameters).tolist()
    if not names:
        raise OptionError("Name at least one parameter, such as 'alpha'.")
    for name in names:
        one_of("estimated parameter", name, values)
    labels = list(labelled_components({name: subject.dims[name] for name in names}, subject.coords))
    ends = style.quantiles(flatten({name: values[name] for name in names}, (fitted.count,)), prob, fitted.basis)
    ax = style.axes(ax, height=style.height_for(len(labels)))
    style.draw_bars(ax, labels, ends)
    ax.set_xscale(style.scale_for(ends))
    title = f"{'Estimate' if fitted.basis == 'estimate' else 'Median'}, 50% and {100 * prob:g}% intervals"
    return style.finish(ax, fitted, "Parameters" if fitted.basis == "fixed" else title)


@style.plot
def prior_and_posterior(prior: Answer, posterior: Answer, *, ax: "Axes | None" = None) -> Axes:
    """An answer under the prior beside the same under the posterior: the probability that it is at most each value.

    Parameters
    ----------
    prior, posterior
        The answers to one question, from `sample_prior` and from `fit`.

    Examples
    --------
    >>> both = (draw("loss_alae", "tail", columns="alae", random_seed=1) for draw in (bv.sample_prior, bv.fit))
    >>> ax = bv.plots.prior_and_posterior(*(bv.risk.quantile(each, "alae", 0.999) for each in both))
    """
    if not (isinstance(prior, Answer) and isinstance(posterior, Answer)):
        raise OptionError("This plot takes two answers, such as those of bv.risk.quantile for a prior and for a fit.")
    ax, shares = style.axes(ax), np.linspace(0.01, 0.99, 197)
    curves = np.array([np.quantile(each.draws, shares, method="inverted_cdf") for each in (prior, posterior)])
    ax.plot(curves[0], shares, label=prior.basis, **style.GUIDE)
    ax.plot(curves[1], shares, label=posterior.basis, color=style.MODEL)
    ax.set_xscale(style.scale_for(curves))
    return style.finish(ax, None, "Prior and posterior", fill(posterior.name, 60), "cumulative probability", "best")


def answers_at(
    fitted: Fitted, settings: pd.DataFrame, prob: float, question: Callable[..., Answer], args: tuple, kwargs: dict
) -> tuple[np.ndarray, str]:
    """At each setting an answer's median and its interval's ends, from some of the draws; and a label for them."""
    if not callable(question):
        raise OptionError(f"question is a function of bv.risk, such as bv.risk.layer_cost, not {question!r:.60}.")
    ends = []
    for each in at_each(fitted.at_draws(evenly(fitted.count, _DRAWS)), settings):
        answer = question(each, *args, **kwargs)
        ends.append([answer.median, *answer.interval(prob)])
    return np.array(ends), fill(answer.name.removesuffix(f" at {each.setting}"), 45)


@style.plot
def effect(
    idata: Result,
    covariate: str,
    question: Callable[..., Answer],
    *args: Any,
    at: "Setting | None" = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
    **kwargs: Any,
) -> Axes:
    """Any answer against one covariate, over its fitted range, with its band.

    Parameters
    ----------
    idata
        A posterior or an estimate, fitted with ``covariates``.
    covariate
        A column that a formula names.
    question, *args, **kwargs
        A function of `bvpareto_bayes.risk` and its arguments, such as ``bv.risk.quantile, "loss", 0.99``.
    at
        The other covariates. One that is left out is at its median, or its commonest level.

    Examples
    --------
    >>> idata = bv.fit("abalone", "tail", columns="shell_weight", covariates="rings", resolution=0, random_seed=1)
    >>> ax = bv.plots.effect(idata, "rings", bv.risk.quantile, "shell_weight", 0.99)
    """
    fitted = Fitted.of(idata)
    model, sample = with_terms(fitted, "This plot")[0], fitted.sample
    assert sample.covariates is not None
    columns = {kind.name: (kind, x) for kind, x in zip(sample.kinds, sample.covariates.T, strict=True)}
    given = {} if at is None else settings_in(at).iloc[0].to_dict()
    for name in (covariate, *given):
        one_of("covariate", name, columns)
    kind, seen = columns.pop(covariate)
    grid = np.unique(seen)
    stepped = kind.levels or any(covariate in design.state["levels"] for design in model.terms.designs.values())
    if smooth := len(grid) > (_POINTS if kind.kind == "integer" else 2) and not stepped:
        even = np.linspace(grid[0], grid[-1], _POINTS)  # Half are even, and half lie where the rows do.
        grid = np.union1d(grid[grid.searchsorted(even[::2])], subsample(np.sort(seen), _POINTS // 2))
    settings, held = pd.DataFrame({covariate: kind.written(grid)}), []
    pool = model.terms.pool
    if pool and (group := sample.kinds[pool.group].name) in (covariate, *given):  # It fixes its own descriptors.
        for j in pool.descriptors:
            columns.pop(sample.kinds[j].name, None)
    elif pool:
        del columns[group]
        settings[group], held = None, [f"{group} = new"]
    for name, (other, x) in columns.items():
        usual = np.bincount(x.astype(int)).argmax() if other.levels else np.quantile(x, 0.5, method="lower")
        settings[name] = given.get(name, other.written(np.full(len(grid), usual)))
        held.append(f"{name} = {given.get(name, other.shown(usual))}")

    ends, label = answers_at(fitted, settings, prob, question, args, kwargs)
    highest = ends.max(where=np.isfinite(ends), initial=0)
    middle, lower, upper = np.nan_to_num(ends, nan=np.nan, posinf=10 * highest).T

    ax, share = style.axes(ax), f"{100 * prob:g}%"
    x = grid if kind.levels else kind.written(grid)
    ax.plot(x, middle, "-" if smooth else "o", color=style.MODEL, label=style.CENTRES[fitted.basis])
    if smooth:
        style.draw_band(ax, x, lower, upper, f"{share} band")
        rug = kind.written(subsample(np.sort(seen), 200))
        ax.plot(rug, np.zeros(len(rug)), "|", color=style.DATA, alpha=0.4, transform=ax.get_xaxis_transform())
    else:
        ax.vlines(x, lower, upper, color=style.MODEL, lw=1.2, label=f"{share} interval")
        ax.set_xticks(x, [style.literal(kind.shown(value)) for value in grid])
        ax.margins(x=0.15)
    ax.set_yscale(style.scale_for(ends))
    if upper.max() > highest:
        ax.set_ylim(top=1.1 * highest)
    return style.finish(
        ax, replace(fitted, setting=", ".join(held)), f"Effect of {covariate}", covariate, label, "best"
    )
